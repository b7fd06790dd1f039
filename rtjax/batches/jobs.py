"""One fit of a batch: what a worker is sent, what it sends back, and how a finished fit is recognised."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import rtjax
from rtjax.data.observations import Observations
from rtjax.errors import InputError
from rtjax.planning.plans import Plan, unwrapped
from rtjax.results import folders, storage
from rtjax.results.estimates import ALL
from rtjax.results.text import json_bytes
from rtjax.workflow.many import Task
from rtjax.workflow.result import Fit, record_of

_TRACE_DAYS = 60


class Wanted(NamedTuple):
    """The optional files of each fit."""

    report: bool
    draws: bool
    forecasts: bool

    def names(self) -> set[str]:
        optional = {storage.REPORT: self.report, storage.DRAWS: self.draws, storage.FORECASTS: self.forecasts}
        return {storage.ESTIMATES, *(name for name, wanted in optional.items() if wanted)}


class Job(NamedTuple):
    """All that a worker needs. It reads no file, and writes none but the checkpoints that it is offered."""

    series: str
    run: str
    plan: Plan
    observations: Observations
    wanted: Wanted
    checkpoints: Path | None = None

    def key(self, settings: dict[str, object] | None = None) -> str:
        """A hash of everything that the result depends on, with ``settings`` in the place of the plan's, if given."""
        data = self.observations
        code = [_own_code(part) for part in (unwrapped(self.plan.model), self.plan.engine)]
        code += map(_own_code, getattr(self.plan.model, "own_parts", ()))
        inputs = [rtjax.__version__, settings or self.plan.to_plain(), code, data.digest(), data.calendar.dated]
        inputs += [] if data.calendar.counts_days else [data.calendar]
        inputs += data.further_digests()
        return hashlib.sha256(json_bytes(inputs)).hexdigest()


def task_of(job: Job) -> Task:
    return Task(job.plan, job.observations, job.checkpoints)


def files_of(job: Job, fit: Fit) -> storage.Output:
    """Those of the fit's folder, in memory."""
    return rendered(job.run, job.wanted, job.series, fit)


def rendered(run: str, wanted: Wanted, series: str, fit: Fit) -> storage.Output:
    record, forecasts = record_of(fit), fit.forecasts(location=series) if wanted.forecasts else None
    files, manifest = storage.render(record, report=wanted.report, keep_draws=wanted.draws, forecasts=forecasts)
    rt = record.estimates.query(f"variable == 'rt' and group == '{ALL}' and kind != 'forecast'")
    entry = {
        "series": series,
        "run": run,
        "sizes": {name: len(content) for name, content in files.items()},
        "recent_rt": rt["median"].tail(_TRACE_DAYS).round(2).tolist(),
    }
    return storage.Output(files, manifest | {"batch": entry})


def keep(folder: Path, output: storage.Output, key: str) -> None:
    """Save what a worker sent."""
    manifest = output.manifest | {"batch": output.manifest["batch"] | {"key": key}}
    folders.publish(folder, output.files, manifest, claim=True)


def is_finished(folder: Path, job: Job, key: str) -> bool:
    """Whether the folder holds this job's result, with every file that is asked for, whole."""
    manifest = folders.read_manifest(folder) or {}
    try:
        sizes = manifest["batch"]["sizes"]
        whole = manifest["complete"] and all((folder / name).stat().st_size == sizes[name] for name in sizes)
        same = manifest["batch"]["key"] == key or _before_newer_settings(manifest, job)
        return whole and same and job.wanted.names() <= set(sizes)
    except (OSError, LookupError, TypeError):
        return False


def _before_newer_settings(manifest: dict[str, Any], job: Job) -> bool:
    """Whether it is this job's result, saved before some settings existed that the job leaves at their defaults."""
    saved = manifest["settings"]
    if manifest["batch"]["key"] != job.key(saved):
        return False
    try:
        return json_bytes(Plan.from_plain(saved).to_plain()) == json_bytes(job.plan.to_plain())
    except InputError:
        return False


def _own_code(thing: object) -> str:
    """What a user's own model or engine holds besides settings, so that editing it redoes its fits."""
    if thing is None or type(thing).__module__.startswith("rtjax."):
        return ""
    if source := getattr(type(thing), "_rtjax_source", None):  # the whole file that the command line named
        return source + repr(getattr(thing, "__dict__", ""))
    with suppress(OSError, TypeError):
        return inspect.getsource(type(thing)) + repr(getattr(thing, "__dict__", ""))
    methods = [value.__code__ for value in vars(type(thing)).values() if inspect.isfunction(value)]
    return repr([(code.co_code, code.co_consts, code.co_names) for code in methods]) + repr(
        getattr(thing, "__dict__", "")
    )

"""Plans a batch, skips what is finished, runs the rest and keeps each result as it comes."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from rtjax import devices
from rtjax.batches import jobs, outcome
from rtjax.batches.execution import Failure, attempt, check_cluster, run_all
from rtjax.batches.naming import folder_name
from rtjax.batches.outcome import Batch, Entry
from rtjax.batches.runs import BatchRun, Config, batch_runs, for_series, require_taken
from rtjax.batches.series import observations_of, settings_by_series, split
from rtjax.errors import InputError
from rtjax.plans import Plan
from rtjax.progress import progress_bars
from rtjax.protocols import Progress
from rtjax.results import folders
from rtjax.results.storage import CHECKPOINTS

FITS = "fits"

_LOCK = ".rtjax-lock"


def batch(
    data: Any,
    model: Any = None,
    *,
    by: str | None = None,
    wide: bool = False,
    out: str | os.PathLike[str] = "rtjax-batch",
    config: Config | Sequence[Config] | None = None,
    settings_table: Any = None,
    workers: int | None = None,
    scheduler: Any = None,
    reports: bool = False,
    draws: bool = True,
    forecasts: bool = False,
    progress: bool | Progress = True,
    **options: Any,
) -> Batch:
    """Fit every series of a file, and save all to the folder ``out``. Fits that are finished there are not redone.

    A series that fails does not raise: see the result's ``status``.

    Args:
        data: A file or a DataFrame.
        model: As for ``rtjax.fit``.
        by: The column that names each row's series.
        wide: In the place of ``by``: each column but the date is a series.
        out: The folder.
        config: A run file, or several. With several, each series is fitted under each, and gets Bayes factors.
        settings_table: A file or DataFrame with a row for each series, and a column for each setting.
        workers: Start this many Dask workers on this machine.
        scheduler: The address of a Dask scheduler, or a ``Client``.
        reports: Whether each fit gets its ``summary.png`` and ``report.html``.
        draws: Whether each fit keeps its ``draws.nc``, which takes most of the space and which ``rtjax.load`` needs.
        forecasts: Whether to write ``forecasts.csv``, in the hubverse format. ``weekly`` implies it.
        progress: As for ``rtjax.fit``.
        **options: The other arguments of ``rtjax.fit``. Each series' seed is made from ``seed`` and its name.
    """
    out = Path(out).expanduser()
    check_cluster(workers, scheduler)
    folders.check_writable(out, outcome.FILES, kind="batch")
    runs = batch_runs(config, {"model": model, **options})
    own = None if settings_table is None else settings_by_series(settings_table, by)
    require_taken(runs, {key for row in (own or {}).values() for key in row}, "In the settings table, the column")
    if options.get("device") is not None and scheduler is None:
        devices.find(options["device"])

    wanted = jobs.Wanted(reports, draws, forecasts)
    with progress_bars(progress) as show:
        planned: dict[Entry, jobs.Job | Failure] = {}
        for run in runs:
            pieces = split(data, by, run.reading, wide=wide)
            planned |= _planned(run, pieces, own, show, wide=wide, wanted=wanted)
        entries = sorted(planned, key=lambda entry: entry.series)
        with _alone_in(out):
            failures, reused = _run(out, {entry: planned[entry] for entry in entries}, workers, scheduler, show)
            exported = [e for e in entries if isinstance(job := planned[e], jobs.Job) and job.wanted.forecasts]
            return outcome.gather(out, entries, failures, reused, exported)


def _planned(
    run: BatchRun,
    pieces: Mapping[str, Any],
    own: Mapping[str, Any] | None,
    show: Progress,
    *,
    wide: bool,
    wanted: jobs.Wanted,
) -> dict[Entry, jobs.Job | Failure]:
    """Each series read and checked. If all are refused, the fault is in the call, and nothing is written."""
    common = run.plan({}) if own is None else None

    def plan_of(series: str) -> Plan:
        if own is not None and series not in own:
            raise InputError(f"The settings table has no row for {series!r}. Add one; its cells may be empty.")
        return common or run.plan((own or {})[series])

    def job_of(series: str) -> jobs.Job:
        plan = for_series(plan_of(series), series)
        observations = observations_of(series, pieces[series], plan, wide=wide)
        return jobs.Job(
            series, run.name, plan, observations, wanted._replace(forecasts=wanted.forecasts or plan.weekly)
        )

    planned = {}
    for series in pieces:
        entry = Entry(series, run.name, run.model_name, f"{FITS}/{run.folder}/{folder_name(series)}")
        planned[entry] = attempt(job_of, series)
        show(f"Reading for {run.name}", len(planned), len(pieces))
    if all(isinstance(job, Failure) for job in planned.values()):
        entry, failure = next(iter(planned.items()))
        raise InputError(f"No series can be fitted under {run.name}. The first is {entry.series!r}: {failure[0]}")
    return planned


def _run(
    out: Path, planned: Mapping[Entry, jobs.Job | Failure], workers: int | None, scheduler: Any, show: Progress
) -> tuple[dict[Entry, Failure], int]:
    """Returns the failures, and the number of fits that were finished already."""
    failures = {entry: job for entry, job in planned.items() if isinstance(job, Failure)}
    wanted = {entry: job for entry, job in planned.items() if not isinstance(job, Failure)}
    keys = {entry: job.key() for entry, job in wanted.items()}
    due = {entry: job for entry, job in wanted.items() if not jobs.is_finished(out / entry.folder, job, keys[entry])}
    if scheduler is None:  # only then do the workers have this disk
        due = {
            entry: job._replace(checkpoints=(out / entry.folder / CHECKPOINTS).absolute()) for entry, job in due.items()
        }
    advance = partial(show, "Fitting")
    if due:
        advance(0, len(due))
    with closing(run_all(jobs.run_job, due.items(), workers=workers, scheduler=scheduler)) as results:
        for done, (entry, result) in enumerate(results, start=1):
            if done == 1:  # The combined files of an earlier batch no longer describe this folder.
                folders.publish(out, {}, {"complete": False}, kind="batch")
            if isinstance(result, Failure):
                failures[entry] = result
            else:
                jobs.keep(out / entry.folder, result, keys[entry])
                shutil.rmtree(out / entry.folder / CHECKPOINTS, ignore_errors=True)
            advance(done, len(due))
    return failures, len(wanted) - len(due)


@contextmanager
def _alone_in(out: Path) -> Iterator[None]:
    """The system drops the lock when its process dies, so a killed batch leaves none behind."""
    import filelock

    lock = filelock.FileLock(out / _LOCK)
    with folders.writing(out):
        out.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"Another batch is writing to {out}. Let it end, or choose another --out.") from None
    try:
        yield
    finally:
        lock.release()

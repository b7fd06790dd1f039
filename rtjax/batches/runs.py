"""The runs of a batch: one for each run file, with a plan for each series."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from rtjax.batches.naming import series_seed
from rtjax.core import registry
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError, suggest
from rtjax.planning.plans import DEFAULT_MODEL, Plan, by_table, make_plan, read_options
from rtjax.planning.run_files import read_run_file

Config = str | os.PathLike[str]


@dataclass(frozen=True)
class BatchRun:
    """One run file under the batch's own arguments."""

    name: str
    options: dict[str, Any]
    """Arguments of ``make_plan``."""
    model_name: str
    model_settings: tuple[str, ...]
    is_baseline: bool

    @property
    def folder(self) -> str:
        return re.sub(r"[^a-z0-9_]+", "-", self.name.lower())[:80].strip("-") or "run"

    @property
    def reading(self) -> ReadOptions:
        return read_options(**self.options)

    def takes(self, key: str) -> bool:
        """Whether a key, as typed after ``--set``, is for this run's model, or else not for a model at all."""
        return set(by_table({key: None})["model"]) <= set(self.model_settings)

    def plan(self, own: Mapping[str, object]) -> Plan:
        """The plan for a series with settings of its own, which override all others."""
        options = dict(self.options)
        flags = {key: value for key in ("generation_time", "delay") if (value := options.pop(key, None)) is not None}
        settings = {**(options.pop("settings", None) or {}), **flags, **{k: v for k, v in own.items() if self.takes(k)}}
        return make_plan(**options, settings=settings)


def for_series(plan: Plan, series: str) -> Plan:
    return replace(plan, seed=series_seed(plan.seed, series), title=plan.title and f"{plan.title}: {series}")


def batch_runs(config: Config | Sequence[Config] | None, options: Mapping[str, Any]) -> list[BatchRun]:
    """A run for each run file, named after it; with none, one run named after the model."""
    configs = [config] if isinstance(config, str | os.PathLike) else config or ()
    runs = [_run(path, options) for path in configs] or [_run(None, options)]
    folders = [run.folder for run in runs]
    if twice := [run.name for run in runs if folders.count(run.folder) > 1]:
        raise InputError(f"The run files {' and '.join(twice)} have like names. Runs go by them, so rename one.")
    if len(runs) == 1:
        return runs
    shared = dict(options.get("settings") or {})
    shared |= {key: options[key] for key in ("generation_time", "delay") if options.get(key) is not None}
    require_taken(runs, shared, "The setting")
    # Runs of different models share the flags; each takes those that it has a use for.
    cleared = {"generation_time": None, "delay": None}
    return [
        replace(run, options=run.options | cleared | {"settings": {k: v for k, v in shared.items() if run.takes(k)}})
        for run in runs
    ]


def require_taken(runs: Sequence[BatchRun], keys: Iterable[str], what: str) -> None:
    """Refuse a key that the model of no run has."""
    for key in keys:
        if not any(run.takes(key) for run in runs):
            known = dict.fromkeys(name for run in runs for name in run.model_settings)
            models = " or ".join(dict.fromkeys(run.model_name for run in runs))
            raise InputError(f"{what} {key!r} is not a setting of {models}. {suggest(key, known)}")


def _run(config: Config | None, options: Mapping[str, Any]) -> BatchRun:
    model = options.get("model")
    if model is None:
        model = DEFAULT_MODEL if config is None else read_run_file(config).model.get("name", DEFAULT_MODEL)
    cls, name = (
        (registry.model_class(model), model) if isinstance(model, str) else (type(model), registry.name_of(model))
    )
    settings = tuple(field.name for field in fields(cls)) if hasattr(cls, "__dataclass_fields__") else ()
    called = name if config is None else Path(config).stem
    return BatchRun(called, {**options, "config": config}, name, settings, hasattr(cls, "estimate"))

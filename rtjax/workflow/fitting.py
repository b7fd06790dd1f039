"""From data and settings to a ``Fit``."""

import os
import time
from collections.abc import Mapping
from pathlib import Path

from rtjax.contracts.arguments import EngineChoice, ModelChoice
from rtjax.contracts.components import Progress, Run
from rtjax.core import devices, loaded_code
from rtjax.data import wording
from rtjax.data.files.sources import DataSource, in_memory
from rtjax.data.observations import Observations
from rtjax.data.reading import read
from rtjax.planning.plans import Plan, make_plan
from rtjax.workflow.conclusion import conclude, finished
from rtjax.workflow.progress import progress_bars
from rtjax.workflow.result import Fit


def fit(
    data: DataSource,
    model: ModelChoice = None,
    *,
    engine: EngineChoice = None,
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, object] | None = None,
    priors: Mapping[str, object] | None = None,
    disease: str | None = None,
    generation_time: object = None,
    delay: object = None,
    clean: bool | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    weekly: bool | None = None,
    device: str | None = None,
    title: str | None = None,
    progress: bool | Progress = True,
    checkpoints: str | os.PathLike[str] | None = None,
    **reading: object,
) -> Fit:
    """Estimate Rt from ``data``, and forecast. Arguments override the run file.

    Args:
        data: A file of any kind in docs/input.md, a data frame of pandas, polars or Arrow, a Series or an array.
        model: A name such as ``"renewal"`` (the default), an object from ``rtjax.models`` or ``rtjax.baselines``, or
            your own object with the methods ``prior``, ``initial``, ``transition`` and ``observe``.
        engine: A name, or an object from ``rtjax.inference``. Each model has a default.
        config: A run file.
        settings: Keys as after ``--set``: ``{"population": 5e6, "engine.particles": 2000}``.
        priors: Other priors for named parameters: NumPyro distributions, text such as ``"gamma:5,2"``, or numbers
            at which to fix them.
        disease: A name from ``rtjax diseases``, such as ``"measles"``. It gives the times that you leave out.
        generation_time: The model's setting of that name, such as ``"gamma:4.7,2.9"``.
        delay: The model's setting of that name: the time from infection to report.
        clean: The model's setting of that name. ``False`` fits every row as it stands.
        horizon: Days to forecast, or steps if those of your own model are no days; 14 by default.
        seed: The same seed gives the same result; 0 by default.
        weekly: Whether ``Fit.forecasts`` gives totals of weeks, Sunday to Saturday.
        device: ``"cpu"`` or ``"gpu"``; JAX's own choice by default.
        title: The heading of the figures and the report.
        progress: Whether to show bars in a terminal and plain lines in a log, or a function of (task, done, total).
        checkpoints: A folder where a long run keeps what it needs to resume.
        **reading: How to read the data: ``start``, ``end``, ``columns``, ``where``, ``cumulative``, and the other keys
            of a run file's ``[data]``.

    Raises:
        InputError: The data or the settings are wrong.
        InferenceError: The engine found no usable answer. A doubtful one is returned, with ``reliable`` false.
    """
    plan = make_plan(
        model,
        engine=engine,
        config=config,
        settings=settings,
        priors=priors,
        generation_time=generation_time,
        delay=delay,
        clean=clean,
        horizon=horizon,
        seed=seed,
        weekly=weekly,
        device=device,
        disease=disease,
        title=title,
        **reading,
    )
    return fit_plan(plan, data, progress=progress, checkpoints=checkpoints)


def fit_plan(
    plan: Plan,
    data: DataSource,
    *,
    progress: bool | Progress = False,
    checkpoints: str | os.PathLike[str] | None = None,
) -> Fit:
    """``fit``, for settings that are already merged and checked."""
    observations = read(data, plan.model.needs, plan.reading)
    with wording.python_errors(in_memory(data)):
        return fit_observations(
            plan, observations, progress=progress, checkpoints=checkpoints, for_python=in_memory(data)
        )


def fit_observations(
    plan: Plan,
    observations: Observations,
    *,
    progress: bool | Progress = False,
    checkpoints: str | os.PathLike[str] | None = None,
    for_python: bool = False,
) -> Fit:
    """``fit_plan``, for data that are already read. Notices name flags, or else arguments ``for_python``."""
    loaded_code.make_room()
    started, cpu = time.perf_counter(), time.process_time()
    with devices.using(plan.device), progress_bars(progress) as show:
        run = Run(plan.seed, show, None if checkpoints is None else Path(checkpoints))
        if plan.engine is None:
            posterior = plan.model.estimate(observations, plan.horizon, run)
        else:
            problem = plan.bind(observations).for_run()
            posterior = finished(problem, plan.engine.run(problem, run))
    timings = {"fit": time.perf_counter() - started, "fit_cpu": time.process_time() - cpu}
    return Fit(conclude(plan, observations, posterior, timings, for_python=for_python), plan)

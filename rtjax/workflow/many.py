"""Many fits, in the way that suits the device: stacked on an accelerator, and one to a core on a CPU."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import count, groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from rtjax.contracts.arguments import ModelChoice
from rtjax.contracts.components import Progress, Run
from rtjax.core import devices, loaded_code
from rtjax.data import wording
from rtjax.data.files.sources import DataSource, in_memory
from rtjax.data.observations import Observations
from rtjax.data.reading import read
from rtjax.errors import InputError, Notice, RtjaxError
from rtjax.planning.plans import Plan, make_plan
from rtjax.workflow.conclusion import conclude, finished
from rtjax.workflow.fitting import fit_observations
from rtjax.workflow.progress import progress_bars
from rtjax.workflow.result import Fit

if TYPE_CHECKING:
    from rtjax.statespace.protocol import Problem

Key = TypeVar("Key")
Result = TypeVar("Result")


class FailedFit:
    """In the list of ``fit_many``, for data that gave no fit. Any use but of these attributes raises its ``error``."""

    reliable = False

    def __init__(self, error: Exception) -> None:
        self.error, self.notices = error, (Notice("fit-failed", str(error), "unreliable"),)

    def __repr__(self) -> str:
        return f"No fit: {self.error}"

    def __getattr__(self, name: str) -> Any:
        raise self.error if hasattr(Fit, name) and not name.startswith("_") else AttributeError(name)


def fit_many(
    datasets: Iterable[DataSource],
    model: ModelChoice = None,
    *,
    progress: bool | Progress = True,
    checkpoints: str | os.PathLike[str] | None = None,
    **options: Any,
) -> list[Fit | FailedFit]:
    """Fit each of several data sets, and give the fits in order. None depends on the others.

    On a GPU they run side by side under ``vmap``, in chunks that fit its memory. On a CPU they share out the cores.
    A data set that gives no fit does not stop the others: its place has a ``FailedFit``, whose ``reliable`` is false.

    Args:
        datasets: A list, each as the ``data`` of ``rtjax.fit``.
        model: As for ``rtjax.fit``.
        progress: As for ``rtjax.fit``.
        checkpoints: As for ``rtjax.fit``.
        **options: The other arguments of ``rtjax.fit``. All data sets get the same ``seed``.

    Raises:
        InputError: The settings are wrong. If no data set gives a fit, the first one's error is raised.

    Warns:
        UserWarning: Some data sets gave no fit.
    """
    if (
        isinstance(datasets, str | bytes | os.PathLike | dict)
        or hasattr(datasets, "columns")
        or not isinstance(datasets, Iterable)
    ):
        raise InputError(
            "fit_many takes a list of data sets. For one, use rtjax.fit; for a table of many, rtjax.batch."
        )
    plan, sources = make_plan(model, **options), list(datasets)
    folder = None if checkpoints is None else Path(checkpoints)
    results: dict[int, Fit | Exception] = {}

    def tasks() -> Iterator[tuple[int, Task]]:
        for index, data in enumerate(sources):
            if isinstance(observations := _attempt(partial(read, data, plan.model.needs, plan.reading)), Exception):
                results[index] = observations
            else:
                yield index, Task(plan, observations, folder, in_memory(data))

    with progress_bars(progress) as show, closing(fit_all(tasks())) as done:
        for index, result in done:
            results[index] = result
            show("Fitting", len(results), len(sources))
    errors = {index: result for index, result in sorted(results.items()) if isinstance(result, Exception)}
    if errors:
        index, first = next(iter(errors.items()))
        if len(errors) == len(sources):
            raise first
        warnings.warn(f"{len(errors)} of {len(sources)} data sets gave no fit. At index {index}: {first}", stacklevel=2)
    return [FailedFit(own) if isinstance(own := results[index], Exception) else own for index in range(len(sources))]


class Task(NamedTuple):
    plan: Plan
    observations: Observations
    checkpoints: Path | None = None
    for_python: bool = False
    """Whether notices name arguments, and not flags."""


def fit_all(
    tasks: Iterable[tuple[Key, Task]], *, stacked: bool | None = None
) -> Generator[tuple[Key, Fit | Exception], None, None]:
    """Each task's key with its fit or its error, as they end. ``tasks`` is drawn on only as there is room.

    ``stacked`` says whether to use ``vmap``; by default, unless the device is a CPU.
    """
    for (device, baseline), group in groupby(tasks, lambda pair: (pair[1].plan.device, pair[1].plan.engine is None)):
        if baseline:  # which need no JAX
            yield from ((key, _attempt(partial(_alone, task))) for key, task in group)
            continue
        from rtjax.inference import parallel

        with devices.using(device):
            side_by_side = not parallel.on_cpu() if stacked is None else stacked
        yield from (_stacked if side_by_side else _on_cores)(group, device)


def _attempt(work: Callable[[], Result]) -> Result | Exception:
    try:
        return work()
    except Exception as error:
        return error


def _alone(task: Task) -> Fit:
    with wording.python_errors(task.for_python):
        return fit_observations(task.plan, task.observations, checkpoints=task.checkpoints, for_python=task.for_python)


def _bound(task: Task) -> "Problem":
    loaded_code.make_room()
    with wording.python_errors(task.for_python):
        return replace(task.plan.bind(task.observations).for_run(), engine=task.plan.engine)


def _concluded(task: Task, problem: "Problem", outcome: Any, timings: dict[str, float]) -> Fit:
    with wording.python_errors(task.for_python), devices.using(task.plan.device):
        posterior = finished(problem, problem.engine.posterior(problem, outcome, task.plan.seed))
        return Fit(conclude(task.plan, task.observations, posterior, timings, for_python=task.for_python), task.plan)


def _stacked(tasks: Iterator[tuple[Key, Task]], device: str | None) -> Iterator[tuple[Key, Fit | Exception]]:
    from rtjax.inference import batching

    while window := list(islice(tasks, batching.MOST_AT_ONCE)):
        ready, started, cpu = [], time.perf_counter(), time.process_time()
        for key, task in window:
            if not batching.can_stack(task.plan.engine):
                yield key, _attempt(partial(_alone, task))
            elif isinstance(problem := _attempt(partial(_bound, task)), Exception):
                yield key, problem
            else:
                ready.append((key, task, problem))
        found = batching.outcomes([problem for *_, problem in ready], [task.plan.seed for _, task, _ in ready])
        for _ in ready:
            with devices.using(device):
                index, outcome = next(found)
            key, task, problem = ready[index]
            shares = {
                "fit": (time.perf_counter() - started) / len(ready),
                "fit_cpu": (time.process_time() - cpu) / len(ready),
            }
            yield (
                key,
                _attempt(
                    partial(_alone, task) if outcome is None else partial(_concluded, task, problem, outcome, shares)
                ),
            )


def _on_cores(tasks: Iterator[tuple[Key, Task]], device: str | None) -> Iterator[tuple[Key, Fit | Exception]]:
    """An engine with a method ``outcome`` runs that on a thread. The others use the cores by themselves.

    All else stays on this thread, and takes turns with the threads' tracing, as NumPyro needs.
    """
    from rtjax.inference import parallel

    with devices.using(device):
        threads, found = parallel.workers(os.cpu_count() or 1), devices.available()
    places, stop = count(), threading.Event()
    running: dict[Future, tuple[Key, Task, Problem]] = {}

    def heed(*_: object) -> None:
        if stop.is_set():
            raise RtjaxError("The fit was stopped.")

    def work(task: Task, problem: "Problem", place: int) -> tuple[Any, dict[str, float]]:
        started, cpu = time.perf_counter(), time.process_time()
        with devices.using(device), devices.on(found, place), wording.python_errors(task.for_python):
            outcome = problem.engine.outcome(problem, Run(task.plan.seed, heed, task.checkpoints))
        return outcome, {"fit": time.perf_counter() - started, "fit_cpu": (time.process_time() - cpu) / threads}

    def ended(room: int) -> Iterator[tuple[Key, Fit | Exception]]:
        while len(running) > room:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, task, problem = running.pop(future)
                if isinstance(found := _attempt(future.result), Exception):
                    yield key, found
                else:
                    yield key, _attempt(parallel.in_turn(partial(_concluded, task, problem, *found)))

    pool = ThreadPoolExecutor(threads)
    try:
        for key, task in tasks:
            if threads == 1 or not hasattr(task.plan.engine, "outcome"):
                yield from ended(0)
                yield key, _attempt(partial(_alone, task))
            elif isinstance(problem := _attempt(parallel.in_turn(partial(_bound, task))), Exception):
                yield key, problem
            else:
                running[pool.submit(work, task, problem, next(places))] = key, task, problem
                yield from ended(threads)
        yield from ended(0)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)

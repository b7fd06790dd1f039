"""Runs a backtest's fits, singly or pooled, but for those that an earlier run has finished."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import cache, partial
from itertools import groupby
from pathlib import Path

from rtjax.batches.execution import Failure, connected, run_fits
from rtjax.contracts.arguments import Scheduler
from rtjax.errors import InputError
from rtjax.evaluation.checkpoints import Checkpoints, Results
from rtjax.evaluation.refits import Refit, RefitJob, plan_of, scored, scored_as, task_of

Key = tuple[str, int]
"""A series and an origin."""
_Placed = tuple[Key, Path | None]


def singly(
    jobs: Iterable[RefitJob], kept: Checkpoints, *, workers: int | None, scheduler: Scheduler
) -> Generator[tuple[Key, Refit | Failure], None, None]:
    """Each job's result, as it ends."""
    finished: deque[tuple[_Placed, RefitJob]] = deque()
    damaged: list[tuple[_Placed, RefitJob]] = []

    def due() -> Iterator[tuple[_Placed, RefitJob]]:
        for job in jobs:
            placed = (job.series, job.origin), (place := kept.place([job]))
            if place is not None and place.is_file():
                finished.append((placed, job))  # loaded only in its turn, so that memory stays flat
            else:
                yield placed, job

    def earlier() -> Iterator[tuple[Key, Refit | Failure]]:
        while finished:
            (key, place), job = finished.popleft()
            if results := kept.load(place):
                yield key, results[job.series]
            else:
                damaged.append(((key, place), job))

    for pending in (due(), damaged):
        with closing(run_fits(task_of, scored, pending, workers=workers, scheduler=scheduler)) as done:
            for (key, place), result in done:
                kept.save(place, {key[0]: result})
                yield from earlier()
                yield key, result
        yield from earlier()


def pooled(
    jobs: Iterable[RefitJob], kept: Checkpoints, *, workers: int | None, scheduler: Scheduler
) -> Generator[tuple[Key, Refit | Failure], None, None]:
    """As ``singly``, but with the series of each origin fitted together, and kept together."""
    with ExitStack() as stack:
        client = cache(lambda: stack.enter_context(connected(workers, scheduler)))
        for origin, of_origin in groupby(jobs, key=lambda job: job.origin):
            together = list(of_origin)
            if (results := kept.load(place := kept.place(together))) is None:
                kept.save(place, results := _together(together, client()))
            yield from (((series, origin), result) for series, result in results.items())


def _together(jobs: list[RefitJob], client: Scheduler) -> Results:
    from rtjax.batches.pool import Pool
    from rtjax.pooling.regions import Region, check_plan

    results: dict[str, Refit | Failure] = {}
    regions = []
    for job in jobs:
        check_plan(job.plan)
        if isinstance(job.piece, str):
            results[job.series] = Failure(job.piece, InputError.exit_status)
        else:
            regions.append(Region(job.series, plan_of(job, job.piece), job.piece))
    if regions:
        deliver = partial(scored_as, jobs[-1]._replace(piece=""))
        results |= dict(Pool(regions, deliver, regions[0].plan.seed, client).results())
    return results

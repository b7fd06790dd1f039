"""Plans a batch, skips what is finished, runs the rest and keeps each result as it comes."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from rtjax.batches import jobs, outcome, submitting
from rtjax.batches.execution import Failure, attempt, check_cluster, run_fits
from rtjax.batches.naming import folder_name
from rtjax.batches.outcome import Batch, Entry, Tally
from rtjax.batches.runs import BatchRun, Config, batch_runs, for_series, require_taken
from rtjax.batches.series import observations_of, settings_by_series, split
from rtjax.batches.workers import check_memory
from rtjax.contracts.arguments import ModelChoice, Scheduler
from rtjax.contracts.components import Progress
from rtjax.core import devices
from rtjax.data.files.sources import DataSource
from rtjax.errors import InputError
from rtjax.hubs.hub import Hub
from rtjax.planning.plans import Plan
from rtjax.results import folders
from rtjax.results.storage import CHECKPOINTS
from rtjax.workflow.progress import progress_bars

FITS = "fits"

_LOCK = ".rtjax-lock"


def batch(
    data: DataSource,
    model: ModelChoice = None,
    *,
    by: str | None = None,
    wide: bool = False,
    pool: bool = False,
    out: str | os.PathLike[str] = "rtjax-batch",
    config: Config | Sequence[Config] | None = None,
    settings_table: DataSource | None = None,
    workers: int | None = None,
    scheduler: Scheduler = None,
    report: bool = False,
    draws: bool = True,
    forecasts: bool = False,
    hub: Hub | None = None,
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
        pool: Fit the series together, so that each borrows from the others. ``Batch.pooled`` then has their total.
        out: The folder.
        config: A run file, or several. With several, each series is fitted under each, and gets Bayes factors.
        settings_table: A file or DataFrame with a row for each series, and a column for each setting.
        workers: Start this many Dask workers on this machine.
        scheduler: The address of a Dask scheduler, or a ``Client``.
        report: Whether each fit gets its ``summary.png`` and ``report.html``.
        draws: Whether each fit keeps its ``draws.nc``, which takes most of the space and which ``rtjax.load`` needs.
        forecasts: Whether to write ``forecasts.csv``, in the hubverse format. ``weekly`` implies it.
        hub: A forecast hub for which to write a submission, in ``out/hub``. It sets the default ``horizon``.
        progress: As for ``rtjax.fit``.
        **options: The other arguments of ``rtjax.fit``. Each series' seed is made from ``seed`` and its name.
    """
    out = Path(out).expanduser()
    check_cluster(workers, scheduler)
    folders.check_writable(out, outcome.FILES, kind="batch")
    if hub is not None and not draws:
        raise InputError("A submission to a hub is made from the fits' draws. Leave out --no-draws.")
    options["horizon"] = submitting.horizon_for(hub, options.get("horizon"), config)
    runs = batch_runs(config, {"model": model, **options})
    check_memory(workers, baselines_only=all(run.is_baseline for run in runs))
    own = None if settings_table is None else settings_by_series(settings_table, by)
    require_taken(runs, {key for row in (own or {}).values() for key in row}, "In the settings table, the column")
    if options.get("device") is not None and scheduler is None:
        devices.find(options["device"])

    wanted = jobs.Wanted(report, draws, forecasts)
    makers: dict[Entry, Callable[[], jobs.Job | Failure]] = {}
    for run in runs:
        makers |= _job_makers(run, split(data, by, run.reading, wide=wide), own, wanted, wide=wide, pool=pool)
    title, assumed = _about(runs, own)
    makers = dict(sorted(makers.items(), key=lambda item: item[0].series))
    with _alone_in(out), progress_bars(progress) as show:
        if pool:
            from rtjax.batches.pooled_runs import run_pooled  # it imports JAX, which a batch of baselines does not

            tally = run_pooled(out, runs, makers, workers, scheduler, show)
        else:
            tally = _run(out, makers, workers, scheduler, show)
        tally.title, tally.assumed = title, assumed
        return submitting.submitted(outcome.gather(out, list(makers), tally), hub, tally)


def _about(runs: Sequence[BatchRun], own: Mapping[str, Any] | None) -> tuple[str | None, tuple[str, ...]]:
    """The title, and what a disease's name was taken to mean, for each run's first series that has a plan."""
    plans: list[Plan] = []
    for run in runs:
        tried = (attempt(run.plan, row) for row in (own or {"": {}}).values())
        plans += islice((plan for plan in tried if not isinstance(plan, Failure)), 1)
    notes = (notice.message for plan in plans for notice in plan.notices if notice.code == "disease-assumed")
    return next((plan.title for plan in plans if plan.title), None), tuple(dict.fromkeys(notes))


def _job_makers(
    run: BatchRun,
    pieces: Mapping[str, Any],
    own: Mapping[str, Any] | None,
    wanted: jobs.Wanted,
    *,
    wide: bool,
    pool: bool,
) -> dict[Entry, Callable[[], jobs.Job | Failure]]:
    """For each series, a function that reads and checks it. Reading waits, so that it overlaps the workers' fits."""
    common = run.plan({}) if own is None else None

    def job_of(series: str) -> jobs.Job:
        if own is not None and series not in own:
            raise InputError(f"The settings table has no row for {series!r}. Add one; its cells may be empty.")
        plan = for_series(common or run.plan((own or {})[series]), series)
        observations = observations_of(series, pieces[series], plan, wide=wide, pooled=pool)
        return jobs.Job(
            series, run.name, plan, observations, wanted._replace(forecasts=wanted.forecasts or plan.weekly)
        )

    # If every series is refused, the fault is in the call, and an earlier batch in the folder must not be touched.
    first, *others = pieces
    if isinstance(refusal := attempt(job_of, first), Failure) and all(
        isinstance(attempt(job_of, series), Failure) for series in others
    ):
        raise InputError(f"No series can be fitted under {run.name}. The first is {first!r}: {refusal.reason}")
    return {
        Entry(series, run.name, run.model_name, f"{FITS}/{run.folder}/{folder_name(series)}"): partial(
            attempt, job_of, series
        )
        for series in pieces
    }


def _run(
    out: Path,
    makers: Mapping[Entry, Callable[[], jobs.Job | Failure]],
    workers: int | None,
    scheduler: Scheduler,
    show: Progress,
) -> Tally:
    """Fit whatever is not finished already."""
    tally, done, left = Tally(), 0, len(makers)

    def due() -> Iterator[tuple[tuple[Entry, str], jobs.Job]]:
        nonlocal left
        for entry, make in makers.items():
            job, folder = make(), out / entry.folder
            if isinstance(job, Failure):
                tally.failures[entry] = job
            else:
                tally.count(entry, job)
                if not jobs.is_finished(folder, job, key := job.key()):
                    # The workers of another's cluster may not have this disk.
                    checkpoints = (folder / CHECKPOINTS).absolute() if scheduler is None else None
                    yield (entry, key), job._replace(checkpoints=checkpoints)
                    continue
                tally.reused += 1
            left -= 1
            show("Fitting", done, left)

    show("Fitting", done, left)
    with closing(run_fits(jobs.task_of, jobs.files_of, due(), workers=workers, scheduler=scheduler)) as results:
        for (entry, key), result in results:
            if not done:  # The combined files of an earlier batch no longer describe this folder.
                folders.publish(out, {}, {"complete": False}, kind="batch")
            if isinstance(result, Failure):
                tally.failures[entry] = result
            else:
                jobs.keep(out / entry.folder, result, key)
                shutil.rmtree(out / entry.folder / CHECKPOINTS, ignore_errors=True)
            done += 1
            show("Fitting", done, left)
    return tally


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

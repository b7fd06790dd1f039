"""A batch under ``--pool``. A run's fits all depend on each other, so either all are finished or all are redone."""

import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from rtjax.batches import jobs
from rtjax.batches.execution import Failure, connected
from rtjax.batches.outcome import POOLED, TOTAL, Entry, Tally
from rtjax.batches.pool import Pool
from rtjax.batches.runs import BatchRun
from rtjax.contracts.arguments import Scheduler
from rtjax.contracts.components import Progress
from rtjax.pooling.overview import has_forecast
from rtjax.pooling.regions import Region, check_plan
from rtjax.results import folders
from rtjax.results.text import json_bytes


def run_pooled(
    out: Path,
    runs: list[BatchRun],
    makers: Mapping[Entry, Callable[[], jobs.Job | Failure]],
    workers: int | None,
    scheduler: Scheduler,
    show: Progress,
) -> Tally:
    tally, made = Tally(), {entry: make() for entry, make in makers.items()}
    tally.failures = {entry: job for entry, job in made.items() if isinstance(job, Failure)}
    due = {entry: job for entry, job in made.items() if not isinstance(job, Failure)}
    for entry, job in due.items():
        check_plan(job.plan)
        tally.count(entry, job)
    for run in runs:
        own, folder = {entry: job for entry, job in due.items() if entry.run == run.name}, f"{POOLED}/{run.folder}"
        key = hashlib.sha256(json_bytes([POOLED, *((job.series, job.key()) for job in own.values())])).hexdigest()
        if _is_finished(out, folder, own, key, tally):
            tally.pooled[run.name] = folder
            continue
        folders.publish(out, {}, {"complete": False}, kind="batch")
        entries, first = {job.series: entry for entry, job in own.items()}, next(iter(own.values()))
        regions = [Region(job.series, job.plan, job.observations) for job in own.values()]
        failed = {}
        with connected(workers, scheduler) as client:
            pool = Pool(regions, partial(jobs.rendered, run.name, first.wanted), first.plan.seed, client, show)
            for series, result in pool.results():
                if isinstance(result, Failure):
                    tally.failures[entries[series]] = failed[series] = result
                else:
                    jobs.keep(out / entries[series].folder, result, key)
        if pool.whole is not None:
            wanted = first.wanted._replace(report=True, forecasts=first.wanted.forecasts and has_forecast(pool.whole))
            output = jobs.rendered(run.name, wanted, TOTAL, pool.whole)
            output.manifest["batch"]["failed"] = failed
            jobs.keep(out / folder, output, key)
            tally.pooled[run.name] = folder
    return tally


def _is_finished(out: Path, folder: str, own: Mapping[Entry, jobs.Job], key: str, tally: Tally) -> bool:
    """If so, the tally gets the earlier failures of bad input, which would only happen again."""
    first = next(iter(own.values()))
    if not jobs.is_finished(out / folder, first._replace(wanted=first.wanted._replace(forecasts=False)), key):
        return False
    failed = {
        name: Failure(*reason)
        for name, reason in (folders.read_manifest(out / folder) or {})["batch"]["failed"].items()
    }
    kept = [entry for entry in own if entry.series not in failed]
    if any(failure.exit_status != 2 for failure in failed.values()) or not all(
        jobs.is_finished(out / entry.folder, own[entry], key) for entry in kept
    ):
        return False
    tally.failures |= {entry: failed[entry.series] for entry in own if entry.series in failed}
    tally.reused += len(kept)
    return True

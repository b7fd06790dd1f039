"""Runs independent jobs, in this process or on Dask. Batches and backtests both go through here."""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from importlib import import_module
from itertools import chain, islice
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from rtjax.batches.workers import Watch
from rtjax.contracts.arguments import Scheduler
from rtjax.core.compile_cache import replace_damaged_entries
from rtjax.errors import InputError, RtjaxError
from rtjax.planning.plans import whole_number
from rtjax.workflow.many import Task, fit_all
from rtjax.workflow.result import Fit

if TYPE_CHECKING:
    from distributed import Client

Key = TypeVar("Key")
Job = TypeVar("Job")
Result = TypeVar("Result")

MOST_WORKERS = 1024

_JOBS_PER_THREAD = 3
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120
_LOST_SECONDS = 60
_LOCAL_CONFIG = {
    # Dask's default makes glibc hand every large array back to the system, and a fit allocates thousands.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # A fit's memory is not Dask's to spill, so a paused worker would never go on. One at 95% is started afresh.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    # These sample the worker's threads many times a second, for a dashboard that is not there.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


class Failure(NamedTuple):
    """Why a job gave no result."""

    reason: str
    exit_status: int = 1
    """2 for bad input, 1 for anything else."""


def run_all(
    function: Callable[[Job], Result],
    jobs: Iterable[tuple[Key, Job]],
    *,
    workers: int | None = None,
    scheduler: Scheduler = None,
) -> Generator[tuple[Key, Result | Failure], None, None]:
    """Yield each job's key and result as it finishes. A job that fails never stops the others.

    ``workers`` starts that many processes on loopback; ``scheduler`` is the address of a Dask scheduler, or a
    ``Client``; with neither, the jobs run here. ``jobs`` is drawn on only as workers fall free, so memory stays flat.
    """
    check_cluster(workers, scheduler)
    pending = iter(jobs)
    if workers is None and scheduler is None:
        yield from ((key, attempt(function, job)) for key, job in pending)
    elif first := list(islice(pending, 1)):  # with nothing to do, no cluster is started
        with _client(workers, scheduler) as client:
            yield from _on_dask(client, function, first, pending)


def run_fits(
    task_of: Callable[[Job], Task],
    deliver: Callable[[Job, Fit], Result],
    jobs: Iterable[tuple[Key, Job]],
    *,
    workers: int | None = None,
    scheduler: Scheduler = None,
) -> Generator[tuple[Key, Result | Failure], None, None]:
    """``run_all`` of a fit and what is made of it. In this process they run as those of ``rtjax.fit_many`` do."""
    if workers is not None or scheduler is not None:
        yield from run_all(partial(_one_fit, task_of, deliver), jobs, workers=workers, scheduler=scheduler)
        return
    refused: list[tuple[Key, Failure]] = []

    def tasks() -> Iterator[tuple[tuple[Key, Job], Task]]:
        for key, job in jobs:
            if isinstance(task := attempt(task_of, job), Failure):
                refused.append((key, task))
            else:
                yield (key, job), task

    with closing(fit_all(tasks())) as fits:
        for (key, job), fit in fits:
            yield key, _failure(fit) if isinstance(fit, Exception) else attempt(partial(deliver, job), fit)
    yield from refused


def _one_fit(task_of: Callable[[Job], Task], deliver: Callable[[Job, Fit], Result], job: Job) -> Result | Failure:
    ((_, result),) = run_fits(task_of, deliver, [(None, job)])
    return result


def connected(workers: int | None, scheduler: Scheduler) -> AbstractContextManager[Scheduler]:
    """A ``scheduler`` for several calls of ``run_all``, so that its workers keep what they have compiled."""
    return nullcontext() if workers is None and scheduler is None else _client(workers, scheduler)


def check_cluster(workers: int | None, scheduler: Scheduler) -> None:
    """Refuse options that cannot work, before anything is read or written."""
    if workers is not None and scheduler is not None:
        raise InputError("Give either --workers, for a cluster on this machine, or --scheduler, but not both.")
    if workers is not None:
        whole_number("workers", workers, 1, MOST_WORKERS)
    if workers is not None or scheduler is not None:
        _distributed()


def attempt(function: Callable[[Job], Result], job: Job) -> Result | Failure:
    """The result of one job, or the reason why it has none."""
    try:
        return function(job)
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> Failure:
    if isinstance(error, RtjaxError):
        return Failure(str(error), error.exit_status)
    return Failure(f"Unexpected {type(error).__name__}: {error!s:.500}")


def _on_dask(client: "Client", function: Any, first: list[Any], pending: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
    distributed = _distributed()
    keys: dict[Any, tuple[object, object]] = {}
    running = distributed.as_completed(loop=client.loop)

    def submit(jobs: Iterable[tuple[object, object]]) -> None:
        for key, job in jobs:
            # Dask searches lists, tuples and dataclasses for futures, and rebuilds them; it leaves a _Sealed alone.
            future = client.submit(_Sealed(function, job), pure=False)
            keys[future] = key, job
            running.add(future)

    def top_up() -> None:
        room = _JOBS_PER_THREAD * max(1, sum(client.nthreads().values())) - len(keys)
        submit(islice(pending, max(0, room)))

    try:
        watch, looked = Watch(client, _LOST_SECONDS), time.monotonic()
        submit(first)
        top_up()
        while keys:
            if not running.has_ready():
                time.sleep(0.005)
                if (now := time.monotonic()) - looked < 1:
                    continue
                stuck, looked = watch.look(now), now
                if watch.hopeless is not None:
                    yield from ((key, Failure(watch.hopeless)) for key, _ in chain(keys.values(), pending))
                    return
                for future in [future for future in keys if future.key in stuck]:
                    future.cancel()
                    submit([keys.pop(future)])
                continue
            if (future := next(running)) not in keys:  # it was taken from a paused worker
                continue
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = Failure("Each worker that ran this job died. It may need more memory than a worker has.")
            except Exception as error:
                if future.cancelled() or client.status != "running":
                    raise
                result = Failure(f"A worker could not run the job ({error!r:.300}). Is the same rtjax installed on it?")
            key, _ = keys.pop(future)
            future.release()
            yield key, result
            top_up()
    except (OSError, distributed.CancelledError) as error:
        raise RtjaxError(f"The connection to the Dask scheduler was lost ({error!r:.200}). Run again.") from None
    finally:
        for future in keys:
            future.release()


class _Sealed:
    """A job with its function, as one task."""

    def __init__(self, function: Any, job: Any) -> None:
        self.function, self.job, self.__name__ = function, job, "rtjax"

    def __call__(self) -> Any:
        replace_damaged_entries()
        return attempt(self.function, self.job)


@contextmanager
def _client(workers: int | None, scheduler: Scheduler) -> Iterator[object]:
    distributed = _distributed()
    with ExitStack() as stack:
        if workers is not None:
            stack.enter_context(import_module("dask.config").set(_LOCAL_CONFIG))
            with _deaf_to_ctrl_c():
                cluster = stack.enter_context(_local_cluster(workers))
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        elif isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            try:
                client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler}: {error}. Give the address that `dask scheduler` "
                    "prints, such as tcp://127.0.0.1:8786, or use --workers for a cluster on this machine."
                ) from None
            stack.enter_context(client)
        _wait_for_a_worker(client)
        if workers is not None:
            _share_out_cores(client)
        yield client


def _wait_for_a_worker(client: "Client") -> None:
    """Dask's own wait overlooks a worker that has paused, of which the user must be told something else."""
    deadline = time.monotonic() + _WORKER_SECONDS
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise InputError(
                f"No worker joined the Dask scheduler in {_WORKER_SECONDS} s. Start some with `dask worker ADDRESS`."
            )
        time.sleep(0.1)


def _local_cluster(workers: int) -> Any:
    """Every port is on loopback, and there is no dashboard."""
    return _distributed().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        # Workers share any GPU, so none may claim most of its memory at the start.
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")},
    )


def _share_out_cores(client: "Client") -> None:
    """XLA starts a thread for each core that it may use, and those of several workers would get in each other's way."""
    if sys.platform == "linux":
        cores, addresses = sorted(os.sched_getaffinity(0)), sorted(client.nthreads())
        for index, address in enumerate(addresses if len(addresses) <= len(cores) else ()):
            client.run(os.sched_setaffinity, 0, cores[index :: len(addresses)], workers=[address])


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes started here inherit a blocked SIGINT: the driver alone hears Ctrl-C, and stops them."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--workers and --scheduler need Dask. Install it with pip install ".[cluster]" in the rtjax checkout, '
            "or leave them out to run in this process."
        ) from None
    return distributed

"""Whether Dask's workers can work: whether the memory holds them, and whether any is left that takes jobs."""

import logging
from typing import TYPE_CHECKING

from rtjax.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_GB = 2**30
# One process peaked at 1.06 GB in a first fit of renewal to two weekly signals, and at 0.18 GB in a fit of cori.
_MODEL_BYTES, _BASELINE_BYTES = 1.25 * _GB, 0.25 * _GB
_MORE_MEMORY = "Start workers with a higher --memory-limit, or fewer of them"

_log = logging.getLogger("rtjax")


def check_memory(workers: int | None, *, baselines_only: bool) -> None:
    """Refuse more workers than this machine's memory, or the limit that is set on this process, can hold."""
    if workers is None:
        return
    from distributed import system

    each, total = _BASELINE_BYTES if baselines_only else _MODEL_BYTES, system.memory_limit()
    if workers > (most := max(int((total - _BASELINE_BYTES) // each), 1)):  # the driver reads and saves
        raise InputError(
            f"--workers {workers} is more than the memory can hold. Each needs about {each / _GB:g} GB, and there are "
            f"{total / _GB:.1f} GB in all. Give --workers {most} or fewer, or use a cluster with --scheduler."
        )


class Watch:
    """Dask waits for ever, and says nothing, if its workers are gone or have paused for lack of memory."""

    def __init__(self, client: "Client", patience: float) -> None:
        self.client, self.patience = client, patience
        self.hopeless: str | None = None
        """Why no job will end, once no worker could take one for ``patience`` seconds."""
        self._known: set[str] = set(client.nthreads())
        self._reported: set[str] = set()
        self._stalled_since: float | None = None

    def look(self, now: float) -> set[str]:
        """Say what has changed. Gives the keys of jobs that wait on a paused worker while another could run them."""
        workers = self.client.sync(self.client.scheduler.identity)["workers"]
        paused = {address for address, about in workers.items() if about["status"] == "paused"}
        # A paused worker ends the job that it has begun, and that may free its memory.
        idle = {address for address in paused if not workers[address]["metrics"]["task_counts"].get("executing")}
        for address in sorted(paused - self._reported):
            _log.warning("The Dask worker %s is short of memory, and has paused.", address)
        for address in sorted(self._known - set(workers)):
            _log.warning("The Dask worker %s was lost, perhaps for lack of memory. Its jobs will run again.", address)
        self._known, self._reported = set(workers), self._reported | paused
        if len(idle) < len(workers):
            self._stalled_since = None
        elif self._stalled_since is None:
            self._stalled_since = now
            state = "takes jobs" if workers else "is left"
            _log.warning("No Dask worker %s. Waiting up to %s s for one.", state, self.patience)
        elif now - self._stalled_since > self.patience:
            self.hopeless = (
                f"Every Dask worker has paused for lack of memory. {_MORE_MEMORY}, and run again."
                if workers
                else f"Every Dask worker was lost, and none came within {self.patience} s. Run again."
            )
        if not idle or len(paused) == len(workers):
            return set()
        return {key for keys in self.client.processing(sorted(idle)).values() for key in keys}

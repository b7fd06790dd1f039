"""Many series under one or several run files, in this process or on Dask."""

from rtjax.batches.driver import batch
from rtjax.batches.outcome import Batch

__all__ = ["Batch", "batch"]

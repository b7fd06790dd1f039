"""A backtest's finished fits, kept on disk so that it resumes. A file holds only JSON and arrays of numbers."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtjax.batches import jobs
from rtjax.batches.execution import Failure
from rtjax.errors import InputError, Notice
from rtjax.evaluation.refits import Refit, RefitJob
from rtjax.hubs.doubts import Outline
from rtjax.hubs.hub import Hub
from rtjax.hubs.rows import Entry, SeriesRows
from rtjax.hubs.tasks import Target
from rtjax.results import folders
from rtjax.results.forecasts import Forecast
from rtjax.results.text import json_bytes

Results = Mapping[str, Refit | Failure]
"""By series, of fits that were made together."""

_RECORDS = {kind.__name__: kind for kind in (Refit, Failure, Forecast, SeriesRows, Entry, Outline)}
_DAMAGE = (OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Checkpoints:
    """Each file is named by a hash of all that its results depend on. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None, hub: Hub | None, *, pool: bool) -> None:
        self.folder, self.reused = folder, 0
        choices = hub and [hub.variable, hub.samples, hub.shift, hub.unit, hub.locations, hub.chosen]
        self._common = [pool, hub and hub.rules.model_dump_json(), choices]

    def place(self, together: Sequence[RefitJob]) -> Path | None:
        if self.folder is None:
            return None
        digest = hashlib.sha256(json_bytes([self._common, *map(_inputs, together)])).hexdigest()
        return self.folder / f"backtest-{digest}.npz"

    def load(self, place: Path | None) -> Results | None:
        """``None`` if the file is absent or damaged."""
        if place is None:
            return None
        try:
            with place.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                results = {series: _restored(plain, arrays) for series, plain in json.loads(bytes(arrays["index"]))}
        except _DAMAGE:
            return None
        self.reused += sum(isinstance(result, Refit) for result in results.values())
        return results

    def save(self, place: Path | None, results: Results) -> None:
        """Not if a fit failed for another cause than its input, such as a lost worker: it may pass the next time."""
        failures = [result for result in results.values() if isinstance(result, Failure)]
        if place is None or any(failure.exit_status != InputError.exit_status for failure in failures):
            return
        arrays: dict[str, Any] = {}
        index = json.dumps([(series, _plain(result, arrays)) for series, result in results.items()])
        np.savez_compressed(content := io.BytesIO(), index=np.frombuffer(index.encode(), np.uint8), **arrays)
        folders.write_file(place, content.getvalue())


def _inputs(job: RefitJob) -> list[object]:
    about: list[object] = [job.series, job.origin, job.variable, job.alone]
    if isinstance(job.piece, str):
        return [*about, job.piece]
    fit = jobs.Job(job.series, "", job.plan, job.piece, jobs.Wanted(False, False, False))
    return [*about, fit.key(), [notice.code for notice in job.piece.notices]]


def _plain(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON, in which all but text and numbers is a pair of its kind and its content. Arrays go to ``arrays``."""
    match value:
        case np.ndarray():
            arrays[name := f"array_{len(arrays)}"] = value
            return "array", name
        case pd.DataFrame():
            return "table", value.to_dict("list")
        case Target():
            return "target", value.model_dump()
        case Notice():
            return "notice", asdict(value)
        case dict():
            return "dict", value
        case list() | tuple():
            return type(value).__name__, [_plain(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restored(plain: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match plain:
        case ["array", name]:
            return arrays[name]
        case ["table", columns]:
            return pd.DataFrame(columns)
        case ["target", fields]:
            return Target(**fields)
        case ["notice", fields]:
            return Notice(**fields)
        case ["dict", content]:
            return content
        case [kind, content]:
            items = [_restored(item, arrays) for item in content]
            return items if kind == "list" else tuple(items) if kind == "tuple" else _RECORDS[kind](*items)
    return plain

"""Public data sets in the standard columns, from a local folder or by a cached download."""

import os
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import pandas as pd

from rtjax.data.files.sources import read_table
from rtjax.data.options import ReadOptions
from rtjax.datasets import fetching
from rtjax.datasets.sources import Source
from rtjax.errors import InputError, suggest

__all__ = ["available", "load"]


def available() -> pd.DataFrame:
    """The data sets, with the columns ``name``, ``description``, ``credit`` and ``licence``."""
    rows = [(source.name, source.description, source.credit, source.licence) for source in _sources().values()]
    return pd.DataFrame(rows, columns=["name", "description", "credit", "licence"])


def load(
    name: str, folder: str | os.PathLike[str] | None = None, *, where: Mapping[str, str | tuple[str, ...]] | None = None
) -> pd.DataFrame:
    """A data set, ready for ``rtjax.fit``. Its ``attrs`` hold the credit and the licence.

    Args:
        name: One of ``available()``.
        folder: Where the published files are. The default is ``RTJAX_DATA`` if that is set, and else a download.
        where: Keep only the rows with these values, such as ``{"state": "Ohio"}``.
    """
    sources = _sources()
    if name not in sources:
        raise InputError(f"There is no data set called {name!r}. {suggest(name, sources)}")
    source = sources[name]
    folder = folder or os.environ.get("RTJAX_DATA")
    paths = [
        fetching.in_folder(f, Path(folder).expanduser()) if folder else fetching.downloaded(f) for f in source.files
    ]
    try:
        frame = source.convert(*paths).reset_index(drop=True)
    except (ValueError, LookupError) as error:
        if not folder:
            for path in paths:
                path.unlink(missing_ok=True)  # or a proxy's error page would stay in the cache for good
        files = ", ".join(map(str, paths) if folder else (file.url for file in source.files))
        raise InputError(f"{files} is not laid out as {name} is published: {error}") from None
    if where:
        frame = frame.iloc[read_table(frame).select(ReadOptions(where={**where}).where).cells.index - 1]
    frame = frame.reset_index(drop=True)
    frame.attrs = {"credit": source.credit, "licence": source.licence}
    return frame


def _sources() -> dict[str, Source]:
    modules = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    found = {source.name: source for module in modules for source in getattr(module, "SOURCES", ())}
    return dict(sorted(found.items()))

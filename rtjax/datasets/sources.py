"""What a public data source is. Each module of this package that has a ``SOURCES`` tuple adds some."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import pandas as pd

from rtjax.data.files import containers, limits
from rtjax.data.files.frames import r_objects
from rtjax.data.files.sources import read_table
from rtjax.data.meaning.columns import dates_of, numbers_of

Unpack = Callable[[Path], bytes]


@dataclass(frozen=True)
class File:
    """One published file."""

    path: str
    """Its place in a local folder of data."""
    url: str
    unpack: Unpack | None = None
    """Turns the download into the file, where that is published inside an archive or as an R object."""


@dataclass(frozen=True)
class Source:
    """Published files, and how to turn them into the standard columns."""

    name: str
    description: str
    credit: str
    licence: str
    files: tuple[File, ...]
    convert: Callable[..., pd.DataFrame]
    """Takes the path of each of ``files``, in order."""


def github(repository: str, commit: str, path: str) -> str:
    """The address of a file at one commit, which never changes."""
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{quote(path)}"


def renamed(path: Path, **columns: str) -> pd.DataFrame:
    """For a source that needs only new names: ``renamed(path, date="dates", cases="I")``."""
    table = read_table(path)

    def values(name: str, column: str) -> object:
        if name in ("date", "report_date"):
            return dates_of(table, column)
        return table.text(column) if name == "group" or table.kind(column) == "text" else numbers_of(table, column)

    return pd.DataFrame({name: values(name, column) for name, column in columns.items()})


def zip_member(name: str) -> Unpack:
    """The file of this name, in any folder of a ZIP archive."""

    def unpack(path: Path) -> bytes:
        with zipfile.ZipFile(path) as archive:
            member = {PurePosixPath(each.filename).name: each for each in archive.infolist()}[name]
            limits.check_bytes(name, member.file_size, unpacked=True)
            return archive.read(member)

    return unpack


def r_table(*keys: str) -> Unpack:
    """The data frame that these names lead to in an R data file, as CSV with ISO dates."""

    def unpack(path: Path) -> bytes:
        found = r_objects(containers.unpacked(path.read_bytes(), path.name, None)[0], path.name)
        for key in keys:
            found = found[key]
        return found.to_csv(index=False).encode()

    return unpack

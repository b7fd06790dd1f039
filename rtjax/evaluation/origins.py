"""The dates from which a backtest forecasts, and the data as they stood on each."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.files.cells import key_of
from rtjax.data.files.sources import DataSource, read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning import revisions, roles, timeline
from rtjax.data.meaning.columns import read_days
from rtjax.data.observations import Calendar, Needs
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError

MOST_ORIGINS = 2000

_RANGE = re.compile(r"(.+?)(?::|\.\.)(.+?)(?:[:/]\s*(-?\d+)\s*d?)?")
_FORMS = "Write dates with commas between them, or FIRST:LAST:STEP with the step in days, like 2024-03-02:2024-05-25:7."
_OLDEST = 6


class Dated(NamedTuple):
    """A table of all versions, and the day of each row's."""

    table: Table
    days: np.ndarray


class Version(NamedTuple):
    """The data as they stood on one date."""

    name: str
    source: Path | Table
    day: int
    archive: "Mapping[int, Path] | Dated"
    """All versions, the later ones too."""


def parse_origins(origins: object, calendar: Calendar) -> list[int]:
    """Days in order, from text, a date, or a list of either. A range without a step has one of 7 days."""
    items = origins if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    parts = [part for item in items for part in (item.split(",") if isinstance(item, str) else [item])]
    days: set[int] = set()
    for part in parts:
        if isinstance(part, str) and not part.strip():
            continue
        try:
            if isinstance(part, str) and (match := _RANGE.fullmatch(part.strip())):
                first, last, step = calendar.day(match[1]), calendar.day(match[2]), int(match[3] or 7)
                if step < 1 or last < first:
                    raise InputError(f"{part.strip()} does not run forwards.")
                days.update(range(first, last + 1, step)[: MOST_ORIGINS + 1])
            else:
                days.add(calendar.day(part))
        except InputError as error:
            raise InputError(f"--origins: {error} {_FORMS}") from None
    if not 1 <= len(days) <= MOST_ORIGINS:
        raise InputError(f"--origins needs from 1 to {MOST_ORIGINS:,} dates. {_FORMS}")
    return sorted(days)


def snapshots(
    source: DataSource, origins: list[int], calendar: Calendar, reading: ReadOptions, by: str | None
) -> dict[int, Version]:
    """Each origin's version, from a folder with a file for each, or from one table of them all."""
    if isinstance(source, str | os.PathLike):
        if (path := Path(source).expanduser()).is_dir():
            return _from_folder(path, origins, calendar)
        if not path.exists():
            raise InputError(
                f"--as-of: there is no {path}. Name a folder with a file for each date, like 2024-03-31.csv, or a "
                "table with a column as_of."
            )
    return _from_table(read_table(source, reading), origins, calendar, reading, by)


def _nearest(origin: int) -> tuple[int, ...]:
    """That day, else the morning after, else the latest of the week before."""
    return origin, origin + 1, *range(origin - 1, origin - _OLDEST - 1, -1)


def _from_table(
    table: Table, origins: list[int], calendar: Calendar, reading: ReadOptions, by: str | None
) -> dict[int, Version]:
    """A hub publishes a week's data some days after it ends, so a version that ends on the origin comes early."""
    column = revisions.version_column(table) or revisions.version_column(table, {revisions.ROUND})
    if column is None:
        raise InputError(
            f"--as-of: {table.name} has no column as_of with the date of each row's version. Add one, or name a folder "
            "with a file for each date, like 2024-03-31.csv."
        )
    version = read_days(table, column)[0]
    table = replace(table, cells=table.cells.drop(columns=column))
    dated = timeline.with_date_from_parts(table, reading)
    columns = roles.assign(dated, Needs(required=(), optional=("group",)), reading)[0]
    day = timeline.times_of(dated, columns["date"], reading).day
    reach = pd.Series(day).groupby(version).max()
    # A version may list only the rows that changed, so each series and date keeps its latest row.
    labels = [*reading.where, *([by] if by else []), *([columns["group"]] if "group" in columns else [])]
    series = [day, *(table.distinct(label)[0] for label in labels)]
    chosen = {}
    for origin in origins:
        ending = [v for v in reach.index[reach == origin] if origin <= v <= origin + _OLDEST + 1]
        own = [] if key_of(column) == revisions.ROUND else _nearest(origin)[:2]  # a round's date lies after its data
        found = [v for v in (*own, *ending, *_nearest(origin)) if v in reach.index]
        if not found:
            raise InputError(
                f"{table.name} has no data as they stood on {calendar.label(origin)}. "
                f"It has versions of {calendar.labels(reach.index)}."
            )
        rows = table.take(revisions.as_it_stood(version, found[0], series))
        chosen[origin] = Version(
            f"{table.name} as of {calendar.label(found[0])}", replace(rows, whole=None), found[0], Dated(table, version)
        )
    return chosen


def _from_folder(folder: Path, origins: list[int], calendar: Calendar) -> dict[int, Version]:
    pattern = r"(?<!\d)(\d{4})-?(\d\d)-?(\d\d)(?!\d)" if calendar.dated else r"(\d+)\D*$"
    files: dict[int, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith((".", "~")) and (match := re.search(pattern, path.name)):
            try:
                files.setdefault(calendar.day("-".join(match.groups())), []).append(path)
            except InputError:
                continue  # digits that are no date
    chosen, archive = {}, {day: paths[0] for day, paths in files.items() if len(paths) == 1}
    for origin in origins:
        dated = [day for day in _nearest(origin) if day in files]
        if not dated:
            has = f"It has files for {calendar.labels(files)}." if files else "No file there has a date in its name."
            raise InputError(f"{folder} has no data as they stood on {calendar.label(origin)}. {has}")
        if len(paths := files[dated[0]]) > 1:
            raise InputError(f"{folder} has two files for one date: {paths[0].name} and {paths[1].name}. Keep one.")
        chosen[origin] = Version(paths[0].name, paths[0], dated[0], archive)
    return chosen

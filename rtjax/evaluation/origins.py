"""The dates from which a backtest forecasts, and the data as they stood on each."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rtjax.data.observations import Calendar
from rtjax.errors import InputError

MOST_ORIGINS = 2000

_RANGE = re.compile(r"(.+?)(?::|\.\.)(.+?)(?:[:/]\s*(-?\d+)\s*d?)?")
_FORMS = "Write dates with commas between them, or FIRST:LAST:STEP with the step in days, like 2024-03-02:2024-05-25:7."
_OLDEST = 6


def parse_origins(origins: Any, calendar: Calendar) -> list[int]:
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


def snapshots(folder: str | os.PathLike[str], origins: list[int], calendar: Calendar) -> dict[int, Path]:
    """Each origin's file: the one dated that day, else the morning after, else the latest of the week before."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"--as-of: {folder} is not a folder. It must hold a file for each date, like 2024-03-31.csv.")
    pattern = r"(?<!\d)(\d{4})-?(\d\d)-?(\d\d)(?!\d)" if calendar.dated else r"(\d+)\D*$"
    files: dict[int, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith((".", "~")) and (match := re.search(pattern, path.name)):
            try:
                files.setdefault(calendar.day("-".join(match.groups())), []).append(path)
            except InputError:
                continue  # digits that are no date
    chosen = {}
    for origin in origins:
        dated = [day for day in (origin, origin + 1, *range(origin - 1, origin - _OLDEST - 1, -1)) if day in files]
        if not dated:
            has = f"It has files for {calendar.labels(files)}." if files else "No file there has a date in its name."
            raise InputError(f"{folder} has no data as they stood on {calendar.label(origin)}. {has}")
        if len(paths := files[dated[0]]) > 1:
            raise InputError(f"{folder} has two files for one date: {paths[0].name} and {paths[1].name}. Keep one.")
        chosen[origin] = paths[0]
    return chosen

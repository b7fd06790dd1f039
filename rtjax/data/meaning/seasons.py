"""Weeks and months that run on into January under the year, or the season, in which they began."""

import re
from typing import NamedTuple

import numpy as np

from rtjax.data.files.cells import key_of

_NAME = re.compile(r"(\w+_)?(season|saison|temporada|stagione|seizoen|sasong|saeson|sesong|sezon|kausi|epoca)(_year)?")
_TWO_YEARS = re.compile(r"\D*((?:19|20)?\d\d)\s?[-/–_]?\s?((?:19|20)?\d\d)\D*")
_IN_YEAR = {"week": 52, "month": 12}
_SLACK = {"week": 6, "month": 2}  # rows that may be absent at the turn of the year, or within a season


class Numbered(NamedTuple):
    """The weeks or months of a file's rows, in its own order."""

    year: np.ndarray
    number: np.ndarray
    unit: str


def is_named(column: str) -> bool:
    return bool(_NAME.fullmatch(key_of(column)))


def first_year(text: str) -> int | None:
    """Of a season such as ``2024/25``, ``2024-2025`` or ``24/25``."""
    match = _TWO_YEARS.fullmatch(text)
    if not match or re.fullmatch(r"\D*\d{4}\D*", text) or (int(match[2]) - int(match[1])) % 100 != 1:
        return None
    year = int(match[1])
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def start_by_order(rows: Numbered) -> int | None:
    """The number at which seasons begin, if the rows' order shows that lower ones are of the next year."""
    year, number, unit = rows
    new = np.append(True, (np.diff(year) != 0) | (np.diff(number) != 0))[: len(year)]
    year, number, length = year[new], number[new], _IN_YEAR[unit]
    if not np.any((np.diff(year) == 0) & (np.abs(np.diff(number)) >= length - _SLACK[unit])):
        return None

    def disorder(start: int) -> tuple[int, int]:
        steps = np.diff((year + (number < start)) * (length + 1) + number)
        return int(min(np.sum(steps < 0), np.sum(steps > 0))), int(np.abs(steps).sum())

    best = min(map(int, np.unique(number)), key=disorder)
    return best if disorder(best)[0] < min(disorder(0)[0], 0.2 * len(number)) else None


def start_by_gap(rows: Numbered) -> int | None:
    """The number that follows a break in the middle of the year, in rows that may be in any order."""
    present, half = np.unique(rows.number), _IN_YEAR[rows.unit] / 2
    if len(present) and (present[0] > half or present[-1] <= half):
        return int(half) + 1
    gaps = np.diff(present)
    return int(present[np.argmax(gaps) + 1]) if len(gaps) and gaps.max() > _SLACK[rows.unit] else None


def could_be_seasons(rows: Numbered) -> bool:
    """Whether every year has rows at both its ends and a break between. Calendar years would seldom start so."""
    for year in np.unique(rows.year):
        own = np.unique(rows.number[rows.year == year])
        if own[0] > 1 or own[-1] < _IN_YEAR[rows.unit] or np.diff(own).max() <= 2 * _SLACK[rows.unit]:
            return False
    return True


def stale_year(day: np.ndarray) -> int | None:
    """The row at which dates in order go from December back to January of the same year, if they do."""
    back = np.flatnonzero(np.diff(day) < 0)
    if len(back) != 1 or back[0] < 1 or day[back[0] + 1 :].max() >= day[0]:
        return None
    december, january = day[back[0] : back[0] + 2].astype("datetime64[D]").astype("datetime64[M]").astype(int)
    return int(back[0]) + 1 if december % 12 == 11 and january == december - 11 else None

"""Counts that an agency withholds because they are small: ``<5``, a mark such as ``*``, or a code such as -99."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.files import numerals
from rtjax.data.files.cells import plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning.columns import read_numbers
from rtjax.errors import Notice

_CODES = {-77, -88, -97, -98, -99, -777, -888, -997, -998, -999, -7777, -8888, -9998, -9999, -99999, -999999}
_HIGHEST_THRESHOLD = 20  # agencies suppress below 3, 5, 10, 11, 16 or 20


class Bounds(NamedTuple):
    """Arrays (row,). They are equal for an exact count, and NaN for an empty cell.

    A count that is withheld and could be anything has NaN for ``least`` and infinity for ``most``.
    """

    least: np.ndarray
    most: np.ndarray


def read_counts(
    table: Table, column: str, used: np.ndarray, below: int | None, *, one_series: bool
) -> tuple[Bounds, list[Notice]]:
    """A column of counts in order of date. ``below`` is what the user said that a mark or a code stands for."""
    written = np.full((len(table), 2), np.nan)
    marked = np.zeros(len(table), bool)
    if not pd.api.types.is_any_real_numeric_dtype(table.cells[column]):
        codes, distinct = table.distinct(column)
        texts = [text if isinstance(text := plain(cell), str) else "" for cell in distinct]
        written = np.array([numerals.bounds(text) or (np.nan, np.nan) for text in texts], float)[codes]
        marked = np.array([numerals.is_mark(text) for text in texts], bool)[codes]
    ranged = ~np.isnan(written[:, 0])
    value, notices = read_numbers(table, column, counts=True, used=used & ~ranged & ~marked)
    marked |= _coded(value, below, one_series)
    value = np.where(marked, np.nan, value)
    least, most = (np.where(ranged, written[:, end], value) for end in (0, 1))
    if marked.any():
        threshold = _threshold(value, marked, one_series) if below is None else below
        least[marked], most[marked] = (0, threshold - 1) if threshold else (np.nan, np.inf)
        if (marked & used).any() and below is None:
            notices.append(_about_marks(table, column, marked & used, threshold))
    if np.any(value == 0):  # a file that shows its zeros hides none
        least[(ranged | marked) & (least == 0) & (most > 0)] = 1
    return Bounds(least, most), notices


def _coded(value: np.ndarray, below: int | None, one_series: bool) -> np.ndarray:
    """The negative numbers that are codes. Corrections of earlier reports come in all sizes, and are seldom huge."""
    negatives, times = np.unique(value[value < 0], return_counts=True)
    coded = np.zeros(len(value), bool)
    alone = len(set(negatives) - _CODES) <= 1
    for number, seen in zip(negatives, times, strict=True) if alone else ():
        rows = value == number
        if number in _CODES:
            is_code = seen > 1 or -number > _level_around(value, rows, np.fmax)
        else:
            is_code = (seen > 2 or number == -9) and _threshold(value, rows, one_series) > 2
        coded |= rows & (is_code or (below is not None and len(negatives) == 1))
    return coded


def _level_around(value: np.ndarray, rows: np.ndarray, pick: np.ufunc) -> float:
    """The usual size of the counts that are shown before and after these rows."""
    shown = pd.Series(np.where(value >= 0, value, np.nan))
    around = pick(shown.ffill().to_numpy()[rows], shown.bfill().to_numpy()[rows])
    return float(np.median(around))


def _threshold(value: np.ndarray, rows: np.ndarray, one_series: bool) -> int:
    """The smallest count that is shown, if the hidden rows can be taken to lie below it. Otherwise 0."""
    smallest = np.min(value[value > 0], initial=np.inf)
    if not 2 <= smallest <= _HIGHEST_THRESHOLD:
        return 0
    return 0 if one_series and _level_around(value, rows, np.fmin) > 2 * smallest + 2 else int(smallest)


def _about_marks(table: Table, column: str, rows: np.ndarray, threshold: int) -> Notice:
    mark = text_of(table.cells[column].iloc[int(np.argmax(rows))])
    start = f"{table.name}: column {column!r} has a code such as {mark} in the place of {rows.sum()} of its counts."
    if threshold:
        return Notice(
            "suppression-assumed",
            f"{start} They were read as counts below {threshold}, the smallest that it shows. Give the agency's own "
            "threshold with --set data.suppressed_below=N, or 0 if they are unknown.",
        )
    return Notice(
        "suppressed-unknown",
        f"{start} They were read as unknown, as nothing shows them to be small. If they are counts below some "
        "threshold, give it with --set data.suppressed_below=N.",
    )

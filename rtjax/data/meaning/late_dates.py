"""A few last rows after a silence, as a mistyped month or day leaves them. They would move the end of the data."""

from typing import NamedTuple

import numpy as np

from rtjax.data.files import limits
from rtjax.data.files.tables import Table
from rtjax.data.observations import Calendar
from rtjax.errors import InputError, Notice

# These are judgements, not fitted. They were checked on the Ebola list of Sierra Leone, by district and fortnight.
_RECENT = 28  # days before the silence that show the file's usual gaps
_IMPOSSIBLE = 20.0  # rows that the silence should have held
_DOUBTFUL, _DOUBTFUL_DAYS = 4.0, 14


class Tail(NamedTuple):
    """What lies after the day ``settled``."""

    settled: int
    silence: int
    """Days from ``settled`` to the next row."""
    impossible: bool
    """Whether so many rows came just before that they cannot have stopped by chance."""


def tail_of(days: np.ndarray, rows: np.ndarray) -> Tail | None:
    """From the distinct ``days`` in order, and the number of ``rows`` on each."""
    found, few = [], max(limits.MOST_STRAYS, 0.005 * rows.sum())
    for at in range(len(days) - 2, limits.LEAST_ROWS - 2, -1):
        if (after := rows[at + 1 :].sum()) > few:
            break
        age, silence = days[at] - days[: at + 1], int(days[at + 1] - days[at])
        gaps = np.diff(days[: at + 1])
        usual = int(gaps[age[1:] < _RECENT].max())
        if silence <= 2 * usual:
            continue
        step = int(np.median(gaps[-5:]))
        rate = min(rows[: at + 1][age < length].sum() / length for length in (3 * step, 7 * step))
        lacking = rate * (silence - usual)
        impossible = bool(lacking >= max(_IMPOSSIBLE, 5 * after))
        if impossible or (lacking >= max(_DOUBTFUL, 2 * after) and silence >= _DOUBTFUL_DAYS):
            found.append(Tail(int(days[at]), silence, impossible))
    return min(found, key=lambda tail: (not tail.impossible, tail.settled), default=None)


def check(
    table: Table, column: str, day: np.ndarray, calendar: Calendar, tail: Tail | None, *, refuse: bool
) -> list[Notice]:
    """Name the first row whose ``day`` is in the ``tail``. With ``refuse``, an impossible one is an error."""
    if tail is None or not (late := day > tail.settled).any():
        return []
    at = int(np.argmax(late))
    message = (
        f"{table.place(at)}: {calendar.label(day[at])} in column {column!r} stands alone, after {tail.silence - 1} "
        f"days without a row. It moves the end of the data. If it is mistyped, correct it, or leave it out with --end "
        f"{calendar.text(tail.settled)}. If it is right, give the last date up to which the file is complete as --end."
    )
    if refuse and tail.impossible:
        raise InputError(message)
    return [Notice("lone-last-date", message)]


def among(day: np.ndarray) -> Tail | None:
    """The tail of rows that are dated by ``day``, (row,)."""
    return tail_of(*np.unique(day, return_counts=True))

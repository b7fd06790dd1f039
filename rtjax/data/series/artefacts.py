"""Rules that recognise corrections and backlogs. Each asks for much more than chance or growth would give.

``renewal`` weighs backlogs in its likelihood. The rule here serves the estimators that cannot.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtjax.data.observations import Counts


class Edit(NamedTuple):
    """Join the rows from ``first`` to ``last`` into one, or leave them out. ``days`` are named to the user."""

    code: str
    first: int
    last: int
    join: bool
    days: np.ndarray


def corrections(counts: Counts) -> list[Edit]:
    """Negative counts. One that cancels an excess in the row before or after is joined with it."""
    day, span, value = counts
    usual = _running_median(np.maximum(value, 0) / span) * span
    edits, taken = [], set()
    for row in np.flatnonzero(value < 0).tolist():
        edit = Edit("negative-count", row, row, False, day[row : row + 1])
        for other in (row - 1, row + 1):
            first, last = min(row, other), max(row, other)
            if first >= 0 and last < len(day) and other not in taken and _touching(counts, first, last):
                total, expected = value[row] + value[other], usual[row] + usual[other]
                if value[other] > 1.5 * usual[other] and 0.6 * expected <= total <= 1.6 * expected + 2:
                    edit = edit._replace(first=first, last=last, join=True)
                    taken.add(other)
                    break
        edits.append(edit)
    return edits


def backlogs(counts: Counts) -> list[Edit]:
    """Rows far above their neighbours. One that makes up for the low days just before it is joined with them."""
    day, span, value = counts
    rate = value / span
    usual = _running_median(rate)
    edits = []
    for row in np.flatnonzero((value > 15) & (rate > 1.5 * usual)).tolist():
        if not _stands_out(counts, row, usual):
            continue
        first = row
        while first > max(row - 6, 0) and rate[first - 1] < 0.6 * usual[row] and _touching(counts, first - 1, row):
            first -= 1
        if first < row and value[first : row + 1].sum() < 1.5 * usual[row] * span[first : row + 1].sum():
            edits.append(Edit("catch-up", first, row, True, day[first:row]))
        else:
            edits.append(Edit("backlog", row, row, False, day[row : row + 1]))
    return edits


def _stands_out(counts: Counts, row: int, usual: np.ndarray) -> bool:
    """Whether a row is more than the trend, the weekday and the series' own noise can explain."""
    day, span, value = counts
    rate, distance, later = value / span, day - day[row], len(day) - 1 - row

    def above(ceiling: float, ratio: float) -> bool:
        return bool(value[row] > ratio * ceiling * span[row] + 4 * np.sqrt(ceiling * span[row]) + 15)

    if np.median(span[max(row - 3, 0) : row + 4]) >= 4:  # a whole wave can pass within a few weekly rows
        return bool(row and later) and above(max(rate[row - 1], rate[row + 1]), 3.0)
    near = (np.abs(distance) <= (7 if min(row, later) >= 7 else 14)) & (distance != 0)
    if near.sum() < 6 or (later < 2 and np.median(rate[near]) < 5):  # the start of an outbreak looks the same
        return False

    season = (np.abs(distance) <= 42) & (distance != 0)
    excess = np.log((rate + 1) / (usual + 1))
    weekdays = [excess[season & (distance % 7 == offset)] for offset in range(7)]
    effect = np.array([np.median(own) if len(own) >= 3 else 0.0 for own in weekdays])
    logs = np.log1p(rate) - effect[distance % 7] + effect[0]  # as if each day were this row's weekday
    noise = 1.2 * np.median(np.abs(np.diff(logs[season]))) + 0.03
    early, late = np.array_split(np.flatnonzero(near), 2)
    slope = (np.median(logs[late]) - np.median(logs[early])) / (day[late].mean() - day[early].mean())
    moved = logs - slope * np.clip(distance, -14, 14)
    ceiling = np.sort(moved[near])[-2]  # the highest may be a backlog too
    if len(weekdays[0]) < 3:
        ceiling = max(ceiling, moved[np.abs(distance) == 7].max(initial=0.0) - 0.3)
    if later < 2:  # only the next days can tell a backlog from a surge
        growth = np.clip(logs[row - 1] - logs[row - 2], 0, 0.7)
        ceiling = max(ceiling + 0.15, logs[row - 1] + growth - 0.3, logs[row + 1 :].max(initial=0.0))
    elif row < 2:
        ceiling = max(ceiling, logs[row + 1])
    rise, highest = logs[row] - np.median(moved[near]), float(np.expm1(max(ceiling, 0.0)))
    if rise > max(5 * noise, np.log(2)) and above(highest, 1.5):
        return True
    return (rise > 3.5 * noise and above(highest, 2.5)) or above(highest, 5.0)


def _touching(counts: Counts, first: int, last: int) -> bool:
    """Whether no day is missing between two rows."""
    return bool(counts.day[last] - counts.day[first] == counts.span[first + 1 : last + 1].sum())


def _running_median(rate: np.ndarray) -> np.ndarray:
    """Over the seven rows around each, or the first or last seven."""
    if len(rate) <= 7:
        return np.full(len(rate), np.median(rate))
    return np.pad(np.median(sliding_window_view(rate, 7), axis=1), 3, mode="edge")

"""The rules by which ``clean`` recognises an artefact. Each asks for much more than chance or growth would give."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtjax.data.observations import Counts

_IMPLAUSIBLE = 20.0  # a negative binomial of this mean and size 4 is zero less than once in a thousand times
_NEXT_TO_NONE = 0.03


class Edit(NamedTuple):
    """Join the rows from ``first`` to ``last`` into one, or leave them out. ``days`` are named to the user."""

    code: str
    first: int
    last: int
    join: bool
    days: np.ndarray


def silences(counts: Counts) -> list[Edit]:
    """Runs of zeros that the counts around them make implausible."""
    day, span, value = counts
    rate = np.maximum(value, 0) / span
    quiet = (value >= 0) & (rate <= _NEXT_TO_NONE * _running_median(rate))
    closed = _closed_days(counts, quiet)
    edits = []
    for first, stop in np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2):
        length = span[first:stop].sum()
        weekly = closed[first:stop].any() and length <= 13
        before = _level(counts, first - 1, -1) if first else 0.0
        expected = min(length, 7 * span[first]) * before
        if stop == len(day):
            if weekly or min(length, 3 * span[first]) * before >= _IMPLAUSIBLE:
                edits.append(
                    Edit("closed-days" if weekly else "not-yet-reported", first, stop - 1, False, day[first:stop])
                )
            continue
        touching = _touching(counts, first, stop)
        if weekly:
            edits.append(
                Edit("closed-days" if touching else "no-report", first, stop - 1 + touching, touching, day[first:stop])
            )
            continue
        after = _level(counts, stop + 1, 1) if stop + 3 < len(day) else max(before, rate[stop]) * (first > 0)
        if not first and after * span[stop] >= 2 * _IMPLAUSIBLE and rate[stop] > after / 3:
            edits.append(Edit("no-report", first, stop - 1, False, day[first:stop]))  # reporting had not begun
            continue
        through = slice(first, stop + 3)
        after = max(after, min(before, np.maximum(value[through], 0).sum() / span[through].sum()))
        if min(expected, length * after) >= _IMPLAUSIBLE:
            last = _catch_up(counts, first, stop, np.sqrt(before * after) if stop + 3 < len(day) else before)
            code = "no-report" if last is None else "catch-up"
            edits.append(Edit(code, first, stop - 1 if last is None else last, last is not None, day[first:stop]))
    return edits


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


def _closed_days(counts: Counts, quiet: np.ndarray) -> np.ndarray:
    """Quiet rows on a weekday that is quiet for three weeks running or more, while cases go on on other days."""
    day, span, value = counts
    totals, covered = np.append(0, np.cumsum(np.maximum(value, 0))), np.append(0, np.cumsum(span))

    def mean(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        low, high = np.searchsorted(day, first), np.searchsorted(day, last, side="right")
        return (totals[high] - totals[low]) / np.maximum(covered[high] - covered[low], 1)

    before, after = mean(day - 6, day), mean(day, day + 6)
    expected = np.minimum(np.where(day - 6 < day[0], after, before), np.where(day + 6 > day[-1], before, after))
    closed = np.zeros(len(day), bool)
    for weekday in range(7):
        rows = np.flatnonzero((day % 7 == weekday) & (span == 1))
        for first, stop in np.flatnonzero(np.diff(quiet[rows], prepend=False, append=False)).reshape(-1, 2):
            chain = rows[first:stop]
            # No single week may carry the verdict: an outbreak's one busy week says nothing of the calendar.
            if len(chain) >= 3 and np.minimum(expected[chain], _IMPLAUSIBLE / 2).sum() >= _IMPLAUSIBLE:
                closed[chain] = expected[chain] > 0
    return closed


def _level(counts: Counts, row: int, direction: int) -> float:
    """A cautious daily rate from ``row`` outwards: over a week, unless the nearest rows are much lower."""
    day, span, value = counts
    rows = np.arange(row, row + 7 * direction, direction)
    rows = rows[(rows >= 0) & (rows < len(day))]
    rows = rows[np.abs(day[rows] - day[row]) < max(7, 2 * span[row])]
    rate = np.maximum(value[rows], 0) / span[rows]
    typical = np.sort(rate)[:-1].mean() if len(rate) > 2 else rate.min()
    return float(min(1.15 * typical, 1.2 * rate[:2].mean()))


def _catch_up(counts: Counts, first: int, stop: int, level: float) -> int | None:
    """The row, of the three after a silence, by which the reports that it held back have come in."""
    _, span, value = counts
    owed = level * span[first:stop].sum()
    for last in range(stop, min(stop + 3, len(value))):
        if not _touching(counts, first, last):
            break
        paid = value[first : last + 1].sum() - level * span[stop : last + 1].sum()
        if paid > 0.4 * owed:
            return last if paid < 3 * owed + level * span[last] else None
    return None


def _touching(counts: Counts, first: int, last: int) -> bool:
    """Whether no day is missing between two rows."""
    return bool(counts.day[last] - counts.day[first] == counts.span[first + 1 : last + 1].sum())


def _running_median(rate: np.ndarray) -> np.ndarray:
    """Over the seven rows around each, or the first or last seven."""
    if len(rate) <= 7:
        return np.full(len(rate), np.median(rate))
    return np.pad(np.median(sliding_window_view(rate, 7), axis=1), 3, mode="edge")

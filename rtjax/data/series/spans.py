"""How many days each row covers."""

from typing import NamedTuple

import numpy as np

# These are judgements, not fitted. They were checked on The New York Times' daily cases by state.
_SURE = 4.0  # the log likelihood ratio at which one row alone is a sum: about 50 to 1
_NEIGHBOURS = 14
_BEND = 0.03  # the sd by which the log rate leaves its trend, for each day


class Spans(NamedTuple):
    """Arrays of shape (row,)."""

    days: np.ndarray
    guessed: np.ndarray
    """Rows off the file's usual step that were taken for sums."""
    doubtful: np.ndarray
    """Rows after a gap that were not taken for sums, though their size leaves that open."""


def infer(day: np.ndarray, value: np.ndarray, gaps: str | None) -> Spans:
    """The spans of rows dated by their last day, in order of ``day``.

    Most files have a usual step. A gap of two steps or more is missing data, unless the counts show that the next
    row makes up for it. In a file without a usual step each row is a sum, unless the counts show that it is not.
    """
    none = np.zeros(len(day), bool)
    if len(day) < 2:
        return Spans(np.ones(len(day), int), none, none)
    gap = np.diff(day)
    lengths, frequency = np.unique(gap, return_counts=True)
    step = int(lengths[np.argmax(frequency)])
    regular = frequency.max() > 0.5 * len(gap) or bool(np.all(gap % step == 0))
    if not regular and gaps != "sums" and lengths[0] == 1:
        step = 1
    first = min(gap[0], step) if regular else int(np.median(gap[:3]))
    sums = np.append(first, gap)
    holes = sums >= max(2 * step - 1, 2) if regular or step == 1 else none
    apart = np.where(holes, step, sums)
    if gaps is not None:
        return Spans(sums if gaps == "sums" else apart, none, none)

    summed, doubtful = none.copy(), none.copy()
    if not regular:
        if _evidence(value, apart, sums, holes) < 2.5:
            summed = holes
    else:
        # A file may change from daily to weekly rows. Such a stretch is judged apart from the lone gaps.
        edges = np.flatnonzero(np.diff(holes, prepend=False, append=False)).reshape(-1, 2)
        lone = holes.copy()
        for start, stop in edges[edges[:, 1] - edges[:, 0] >= 3]:
            stretch = (np.arange(len(day)) >= start) & (np.arange(len(day)) < stop)
            if _continues(value, np.where(stretch, sums, apart), apart, start, stop):
                summed |= stretch
                lone &= ~stretch
        if lone.sum() >= 3 and _evidence(value, sums, np.where(summed, sums, apart), lone) > 2.5:
            summed |= lone
        single = ~holes
        single[0] = not holes[1]
        for row in np.flatnonzero(holes & ~summed):
            odds = _log_odds_of_sum(day, value, single, int(row), step)
            least = -1.0 if row == len(day) - 1 and sums[row] >= 7 * step else 0.0  # there it matters most
            summed[row], doubtful[row] = odds > _SURE, least < odds <= _SURE
    spans = np.where(summed, sums, apart)
    if len(usual := np.unique(spans[1:4])) > 1 or summed[1]:  # nothing says where the first row begins but its size
        size = (max(value[0], 0) + 0.5) * spans[1:4].sum() / (np.maximum(value[1:4], 0).sum() + 0.5)
        usual = usual if regular else np.unique(spans[1:])
        if (np.mean(spans[1:5] != step) > 0.4 or spans[1] >= 7 * step) and abs(np.log(size / spans[0])) > 0.2:
            spans[0] = usual[np.argmin(np.abs(np.log(usual / size)))]
    return Spans(spans, summed | (spans != step), doubtful)


def _log_odds_of_sum(day: np.ndarray, value: np.ndarray, single: np.ndarray, row: int, step: int) -> float:
    """The log likelihood ratio for a row holding the gap before it, by the trend of the nearest ``single`` steps."""
    near = np.flatnonzero(single)
    near = near[np.argsort(np.abs(day[near] - day[row]), kind="stable")[: _NEIGHBOURS if step < 7 else 6]]
    if len(near) < 4 or value[row] <= 0:
        return -np.inf
    time, logs = (day[near] - day[row]).astype(float), np.log(np.maximum(value[near], 0) + 0.5)
    slope, level = np.polyfit(time, logs, 1)
    noise = np.sum((logs - level - slope * time) ** 2) / (len(near) - 2)
    leverage = 1 / len(near) + time.mean() ** 2 / np.sum((time - time.mean()) ** 2)
    variance = noise * (1 + leverage) + 1 / (value[row] + 0.5) + (_BEND * np.abs(time).min()) ** 2 + 0.1**2
    gain = np.logaddexp.reduce(slope * np.arange(0, day[row - 1] - day[row], -step))
    excess = np.log(value[row] + 0.5) - level
    return float((excess**2 - (excess - gain) ** 2) / (2 * variance))


def _evidence(value: np.ndarray, spans: np.ndarray, others: np.ndarray, rows: np.ndarray) -> float:
    """A t statistic for daily rates being smoother around ``rows`` with ``spans`` than with ``others``."""
    jumps = [np.abs(np.diff(np.log((np.maximum(value, 0) + 0.5) / each))) for each in (spans, others)]
    gain = (jumps[1] - jumps[0])[rows[1:] | rows[:-1]]
    return float(gain.mean() * np.sqrt(len(gain)) / (gain.std() + 0.05)) if len(gain) > 1 else 0.0


def _continues(value: np.ndarray, sums: np.ndarray, apart: np.ndarray, start: int, stop: int) -> bool:
    """Whether a stretch of spaced rows joins its neighbours better as sums than as single steps."""

    def rate(spans: np.ndarray, rows: slice) -> float:
        return float(np.log((np.maximum(value[rows], 0).sum() + 0.5) / spans[rows].sum()))

    joins = [(slice(max(start - 7, 0), start), slice(start, start + 2))] if start > 1 else []
    if stop < len(value):
        joins.append((slice(stop, stop + 7), slice(stop - 2, stop)))
    misfit = [sum(abs(rate(spans, a) - rate(spans, b)) for a, b in joins) for spans in (sums, apart)]
    steady = len(set(sums[start:stop])) <= 2
    return misfit[0] < misfit[1] and (steady or stop - start >= 6)

"""How many days each row covers."""

from typing import NamedTuple

import numpy as np


class Spans(NamedTuple):
    """Arrays of shape (row,)."""

    days: np.ndarray
    guessed: np.ndarray
    """Rows off the file's usual step that were taken for sums."""


def infer(day: np.ndarray, value: np.ndarray, gaps: str | None) -> Spans:
    """The spans of rows dated by their last day, in order of ``day``.

    Most files have a usual step. A gap of two steps or more is missing data, unless the counts show that the next
    row makes up for it. In a file without a usual step each row is a sum, unless the counts show that it is not.
    """
    none = np.zeros(len(day), bool)
    if len(day) < 2:
        return Spans(np.ones(len(day), int), none)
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
        return Spans(sums if gaps == "sums" else apart, none)

    summed = none.copy()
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
    spans = np.where(summed, sums, apart)
    if len(usual := np.unique(spans[1:4])) > 1 or summed[1]:  # nothing says where the first row begins but its size
        size = (max(value[0], 0) + 0.5) * spans[1:4].sum() / (np.maximum(value[1:4], 0).sum() + 0.5)
        usual = usual if regular else np.unique(spans[1:])
        if np.mean(spans[1:5] != step) > 0.4 and abs(np.log(size / spans[0])) > 0.2:
            spans[0] = usual[np.argmin(np.abs(np.log(usual / size)))]
    return Spans(spans, summed | (spans != step))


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

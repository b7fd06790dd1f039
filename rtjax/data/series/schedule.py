"""On which days were reports made? A zero may be a day without cases, or a day without a report.

A hidden semi-Markov model decides. The daily rate wanders, and now and then jumps. The agency keeps to one of several
schedules (daily, closed on some weekdays, weekly, or at random), and now and then changes it. A *block* is some silent
rows and the report that ends them. That report holds all their cases, or else they were lost. The reading that is
returned is the most probable one, block by block from the end, with the rate and the schedule summed out.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from rtjax.core.negative_binomial import log_pmf, stray_pmf
from rtjax.data.observations import Counts
from rtjax.data.series.artefacts import Edit

_KINDS = ((1.0, 0.12), (4.0, 0.12), (20.0, 0.12), (3.0, 0.45), (20.0, 0.45))
"""Of series: the size of the negative binomial noise in a block's total, and the sd of a day's change in log rate."""
_JUMPS = ((0.035, 0.6), (0.005, 2.0))  # the chances and sds of larger changes
_LESS_NOISY = 0.04  # what each expected case adds to that size: large counts are never as patchy as small ones
_LEVEL_STEP = 0.25
_STRAY = 0.004  # the chance that a report is a backlog, or far off for another reason
_TRICKLE, _TRICKLING = 0.04, 0.1  # a silent row may hold this share of the report, and holds any with this chance
_OUTAGE = 0.002  # the chance that a silence begins, whatever the schedule
_LOST = 0.3  # the share of such silences that no report makes up for
_SWITCH = 0.001  # the chance of a new schedule, for each day
_KEPT, _BROKEN = 0.97, 0.01  # the chance of a report on a schedule's open days, and on its closed ones
_LONGEST = 120  # rows in a block
_EARLIER = ((0, 1), (1, 2), (2, 4), (4, 6), (6, 13))  # ranges of the days before the data that a report may cover


def _schedules() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance of a report by (schedule, weekday), each schedule's prior, and whether it follows the week."""
    closed = [(0,), (0, 1), (0, 1, 2), (0, 1, 3, 5), (0, 1, 2, 4, 5), (0, 1, 2, 3, 4, 5)]
    patterns = [np.roll(np.isin(np.arange(7), days), shift) for days in closed for shift in range(7)]
    at_random = np.outer([0.6, 0.3, 0.12, 0.04], np.ones(7))
    chances = np.vstack([np.full(7, 1 - 1e-12), np.where(patterns, _BROKEN, _KEPT), at_random])
    prior = np.concatenate([[0.97], np.full(len(patterns), 0.026 / len(patterns)), np.full(4, 0.001)])
    return chances, prior, np.ptp(chances, axis=1) > 0


_CHANCES, _PRIOR, _BY_WEEKDAY = _schedules()


class _Block(NamedTuple):
    """One reading of the rows from ``first`` to ``last``."""

    first: int
    last: int
    reading: Literal["sum", "lost", "began-earlier", "unfinished"]
    schedules: np.ndarray  # its probability under each
    levels: np.ndarray  # (kind, level): its likelihood


def silences(counts: Counts) -> list[Edit]:
    """The rows on which no report was made, each joined with the report that holds its cases or else left out."""
    value = counts.value
    quiet = np.any(value[:-1] <= _TRICKLE * value[1:]) or value[-1] <= _TRICKLE * value[-15:].max()
    return _Reader(counts).edits() if quiet and value.any() else []


@lru_cache(maxsize=256)
def _wander(levels: int, days: int) -> np.ndarray:
    """(kind, level, level): where the rate is after so many days."""
    if days != 1:
        return np.linalg.matrix_power(_wander(levels, 1), days)
    distance = _LEVEL_STEP * np.subtract.outer(np.arange(levels), np.arange(levels))

    def normal(sd: float) -> np.ndarray:
        density = np.exp(-0.5 * np.minimum((distance / sd) ** 2, 100))
        return density / density.sum(axis=1, keepdims=True)

    jumps = sum(chance * normal(sd) for chance, sd in _JUMPS)
    return np.array([(1 - sum(chance for chance, _ in _JUMPS)) * normal(sd) + jumps for _, sd in _KINDS])


def _trickle(value: float, report: float) -> float:
    """The probability of a silent row's value: 0, or else spread evenly over the logarithms that it may have."""
    most = np.floor(_TRICKLE * report)
    if most < 1:
        return 1.0
    return _TRICKLING * np.log1p(1 / value) / np.log(most + 1) if value else 1 - _TRICKLING


def _weekday_factors(counts: Counts) -> np.ndarray:
    """From the weeks with a report on every day, and near 1 where those are few or their counts small."""
    if len(counts.day) < 21:
        return np.ones(7)
    days, spans, values = (np.lib.stride_tricks.sliding_window_view(column, 7) for column in counts)
    whole = (np.ptp(days, axis=1) == 6) & (spans.max(axis=1) == 1)
    whole &= values.min(axis=1) > np.maximum(_TRICKLE * values.max(axis=1), 5)
    ratios, weekdays = np.log(values[whole, 3] / values[whole].mean(axis=1)), days[whole, 3] % 7
    parts = [ratios[weekdays == weekday] for weekday in range(7)]
    factors = np.exp([np.median(own) * (len(own) - 1) / len(own) if len(own) else 0.0 for own in parts])
    return factors / factors.mean()


class _Reader:
    """Beliefs are arrays over (kind, schedule, level)."""

    def __init__(self, counts: Counts) -> None:
        self.day, self.span, self.value = day, span, value = counts
        self.rates = np.exp(np.arange(np.log(0.005), np.log(2 * np.max(value / span)) + 1, _LEVEL_STEP))
        self.touches = np.concatenate([[False], np.diff(day) == span[1:], [False]])  # the row before
        self.report = _CHANCES[:, day % 7].T.copy()  # (row, schedule)
        self.report[np.ix_(span > 1, _BY_WEEKDAY)] = 0.0
        self.log_silent = np.vstack([np.zeros(len(_PRIOR)), np.cumsum(np.log1p(-self.report), axis=0)])
        self.weight = np.where(span == 1, _weekday_factors(counts)[day % 7], span)  # in average days
        self.covered = np.append(0, np.cumsum(self.weight))

    def edits(self) -> list[Edit]:
        # Forwards, by row: the belief that a block starts there, and the log of its scale.
        beliefs = [np.broadcast_to(_PRIOR[:, None], (len(_KINDS), len(_PRIOR), len(self.rates)))]
        scales, options = [0.0], [self._blocks(last) for last in range(len(self.value))]
        for blocks in options:
            top = max(scales[block.first] for block in blocks)
            ended = 1e-300 + sum(self._through(beliefs[b.first], b) * np.exp(scales[b.first] - top) for b in blocks)
            beliefs.append(ended / np.sum(ended))
            scales.append(top + np.log(np.sum(ended)))

        edits, last, future = [], len(self.value) - 1, np.ones(beliefs[0].shape)
        while last >= 0:
            joints = [self._through(beliefs[block.first], block) * future for block in options[last]]
            scores = np.log([joint.sum() + 1e-300 for joint in joints]) + [scales[b.first] for b in options[last]]
            block, joint = options[last][np.argmax(scores)], joints[np.argmax(scores)]
            edits += self._edits_of(block, joint[:, _BY_WEEKDAY].sum() > joint.sum() / 2)
            future, last = self._back(future, block), block.first - 1
        return edits[::-1]

    def _passing(self, block: _Block) -> tuple[np.ndarray, np.ndarray | None, float]:
        """How the rate moves up to the middle of a block and from there on, and the chance of a new schedule."""
        start = self.day[block.first - 1] if block.first else self.day[0] - self.span[0]
        days, levels = min(int(self.day[block.last] - start), 60), len(self.rates)
        return _wander(levels, days - days // 2), _wander(levels, days // 2) if days > 1 else None, _SWITCH * days

    def _through(self, belief: np.ndarray, block: _Block) -> np.ndarray:
        before, after, switch = self._passing(block)
        belief = (1 - switch) * belief + switch * _PRIOR[:, None] * belief.sum(axis=1, keepdims=True)
        moved = belief @ before * block.levels[:, None] * block.schedules[:, None]
        return moved if after is None else moved @ after

    def _back(self, future: np.ndarray, block: _Block) -> np.ndarray:
        """The probability of this block and the later ones, up to a factor, given each state before it."""
        before, after, switch = self._passing(block)
        future = future if after is None else future @ after.mT
        future = future * block.levels[:, None] * block.schedules[:, None] @ before.mT
        future = (1 - switch) * future + switch * (_PRIOR @ future)[:, None]
        return future / (future.max() + 1e-300)

    def _likelihood(self, total: float, days: float) -> np.ndarray:
        mean = self.rates * days
        size = np.array(_KINDS)[:, :1] + _LESS_NOISY * np.minimum(mean, 100)
        ordinary = np.exp(log_pmf(total, size, size / (mean + 1e-200)))
        return (1 - _STRAY) * ordinary + _STRAY * (total > 0) * stray_pmf(total, 3 * mean)

    def _blocks(self, last: int) -> list[_Block]:
        """Every reading of a block that ends with this row. A report of no cases ends at most a week."""
        report, blocks = self.value[last], []
        own, trickle, total = self._likelihood(report, self.weight[last]), 1.0, report
        for first in range(last, max(last - (_LONGEST if report else 7), -1), -1):
            if silent := last - first:
                if not self.touches[first + 1] or self.value[first] > _TRICKLE * report:
                    break
                trickle, total = trickle * _trickle(self.value[first], report), total + self.value[first]
            days = self.covered[last + 1] - self.covered[first]
            planned = np.exp(self.log_silent[last] - self.log_silent[first]) * self.report[last] * trickle
            outage = _OUTAGE / silent**2 * trickle * self.report[last] if silent and report else 0.0
            summed = self._likelihood(total, days) if silent else own
            blocks.append(_Block(first, last, "sum", planned + (1 - _LOST) * outage, summed))
            if silent and report:
                blocks.append(_Block(first, last, "lost", _LOST * outage + 0.02 * planned * _BY_WEEKDAY, own))
            if report and not self.touches[first] and self.span[first] == 1:
                earlier = _CHANCES[:, (self.day[first] - np.arange(1, 15)) % 7].T
                chances = planned * np.cumprod(1 - earlier[:-1], axis=0) * earlier[1:]
                for low, high in _EARLIER:
                    longer = self._likelihood(total, days + (low + high + 1) / 2)
                    blocks.append(_Block(first, last, "began-earlier", chances[low:high].sum(axis=0), longer))
        return blocks if self.touches[last + 1] else blocks + self._unfinished(last)

    def _unfinished(self, last: int) -> list[_Block]:
        """The data, or a stretch of them, may end in a silence."""
        blocks, trickle, recent = [], 1.0, self.value[max(last - 14, 0) : last + 1].max()
        for first in range(last, 0, -1):
            if self.value[first] > _TRICKLE * recent or (first < last and not self.touches[first + 1]):
                break
            trickle *= _trickle(self.value[first], recent)
            chances = np.exp(self.log_silent[last + 1] - self.log_silent[first]) + _OUTAGE / (last + 1 - first)
            blocks.append(_Block(first, last, "unfinished", chances * trickle, np.ones((len(_KINDS), len(self.rates)))))
        return blocks

    def _edits_of(self, block: _Block, by_weekday: bool) -> list[Edit]:
        first, last, day = block.first, block.last, self.day
        if block.reading == "began-earlier":
            return [Edit("unknown-span", first, last, False, day[last : last + 1])]
        if block.reading == "unfinished":
            code = "not-yet-reported" if last == len(day) - 1 else "no-report"
            return [
                Edit(
                    "closed-days" if by_weekday and last - first < 6 else code,
                    first,
                    last,
                    False,
                    day[first : last + 1],
                )
            ]
        if first == last:
            return []
        # If nobody makes up for a closed day, the weekday effects learn that from the sums.
        if by_weekday and last - first < 14 and (block.reading == "sum" or first > 0):
            return [Edit("closed-days", first, last, True, day[first:last])]
        if block.reading == "lost":
            return [Edit("no-report", first, last - 1, False, day[first:last])]
        return [Edit("catch-up", first, last, True, day[first:last])]

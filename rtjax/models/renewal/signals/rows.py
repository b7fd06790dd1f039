"""One signal's rows, laid out day by day for the dynamics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rtjax.data.observations import Counts, Ranges
from rtjax.data.series.daily import by_day
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.signals.base import Context, Layout
from rtjax.models.renewal.signals.passing_fall import RowAge
from rtjax.models.renewal.signals.truncation import COMPLETE, Unreported
from rtjax.statespace.arrays import Either

_INDEPENDENT_DAYS = 7.0  # a longer sum is no more precise: what it holds depends on when it was made


class RowDay(NamedTuple):
    """What is known of one signal on one day."""

    continues: Float[Either, "*step"]  # 1 if the day belongs to the same row as the day before
    span: Float[Either, "*step"]  # the days in the row so far
    days: Float[Either, "*step"]  # how many of them have independent noise: the size of their sum is in proportion
    exposure: Float[Either, "*step"]  # people tested, for a survey; otherwise 1
    unreported_odds: Float[Either, "*step"]  # of the row's count, at the time of the data
    unreported_sd: Float[Either, "*step"]  # of the logarithm of those odds
    age: RowAge
    offsets: Float[Either, "*step value"] = None
    """If any count is suppressed: the values that the row may have, as in ``RangedReports``."""
    widths: Float[Either, "*step value"] = None


@dataclass(frozen=True, kw_only=True)
class Rows(Layout):
    inputs: RowDay
    shown: Bool[np.ndarray, " step"]
    """The days on which a predicted count means the same as a row of the file."""
    unit: float = 1.0
    """What a 1 in the file is in ``value``."""
    most: float = np.inf
    """That the file could hold."""


def lay_out(counts: Counts, context: Context, delay: Kernel, unreported: Unreported = COMPLETE) -> Rows:
    days, last = context.days, context.observations.last_day - int(context.days[0])
    value, seen, span, shown = by_day(counts, context.observations.calendar, days)
    odds, odds_sd = np.zeros((2, len(days)))
    recent = (last - np.arange(len(unreported.odds)))[: last + 1]
    odds[recent], odds_sd[recent] = unreported.odds[: len(recent)], unreported.sd[: len(recent)]
    if unreported.by_day:  # a row of several days is as complete as they are on average
        shares = 1 / (1 + odds)
        for step in np.flatnonzero((odds > 0) & (span > 1)):
            odds[step] = 1 / shares[step + 1 - int(span[step]) : step + 1].mean() - 1
    independent, age = np.minimum(span, _INDEPENDENT_DAYS), RowAge.of(seen, span)
    inputs = RowDay((span > 1).astype(float), span, independent, np.ones(len(days)), odds, odds_sd, age)
    lateness = np.diff(1 / (1 + unreported.odds), prepend=0.0, append=1.0) if odds.any() else None
    return Rows(inputs=inputs, value=value * seen, seen=seen, lag=delay.median(last, lateness), shown=shown)


def suppressed(ranges: Ranges, given: Counts, fitted: Counts, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each day: the values that its row may have, less the one that stands for them, and how many each covers."""
    middle = given.value[np.searchsorted(given.day, ranges.day)]
    cells = {}
    for day, span, value in zip(*fitted, strict=True):
        if (inside := (ranges.day > day - span) & (ranges.day <= day)).any():
            least, most = (value + np.sum((end - middle)[inside]) for end in (ranges.least, ranges.most))
            edges = [max(least, 0.0)]
            while edges[-1] <= most:  # a count's probability changes little within a part of its own sd
                edges.append(min(edges[-1] + max(np.floor(0.4 * np.sqrt(edges[-1])), 1), most + 1))
            cells[day - days[0]] = (np.add(edges[:-1], edges[1:]) - 1) / 2 - value, np.diff(edges)
    longest = max((len(widths) for _, widths in cells.values()), default=1)
    offsets, widths = np.zeros((2, len(days), -(-longest // 8) * 8))
    widths[:, 0] = 1
    for step, (own_offsets, own_widths) in cells.items():
        offsets[step, : len(own_widths)], widths[step, : len(own_widths)] = own_offsets, own_widths
    return offsets, widths

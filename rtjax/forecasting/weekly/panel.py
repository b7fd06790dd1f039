"""The weekly totals of all regions, and their smoothed levels and growth. No week's values depend on a later week."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from rtjax.forecasting.weekly import constants

Weeks = Float[np.ndarray, "week region"]
Known = Bool[np.ndarray, "week region"]


class Panel(NamedTuple):
    """NaN is missing. Every region has some counts."""

    counts: Weeks
    """With the reports that are still to come."""
    doubt: Weeks
    """The variance of the log of the factor by which they were scaled up for those."""
    visits: Weeks | None = None
    """Emergency visits, in any unit. They may begin earlier, and end one week later."""
    people: Float[np.ndarray, " region"] | None = None
    winter: int | None = None
    """If the turn of the year is taken to raise the counts: the day since 1970 on which the last week ends."""


class Growth(NamedTuple):
    common: Float[np.ndarray, "week 1"]
    own: Weeks
    """Beyond that."""


class Smoothed(NamedTuple):
    panel: Panel
    counted: Known
    known: Known
    """Also the weeks before a region's counts begin, in which its visits stand in for them."""
    logs: Weeks
    """Of 1 more than the count; where it is missing, the last one's."""
    precision: Weeks
    """From 0, for tiny counts, to 1."""
    level: Weeks
    """``logs`` without their noise, and with this ``variance``."""
    variance: Weeks
    growth: Growth
    visit_growth: Growth
    """Where there are no visits, the counts' common growth and none of their own."""
    log_visits: Weeks
    """On the scale of ``logs``, and NaN where they are missing."""

    @classmethod
    def of(cls, panel: Panel) -> "Smoothed":
        counted, visits = np.isfinite(panel.counts), _in_counts(panel)
        counts = np.where(np.cumsum(counted, axis=0) > 0, panel.counts, visits)
        known, logs, usual = np.isfinite(counts), np.log1p(_filled(counts)), faded(_filled(counts), 0.5)
        precision = usual / (usual + constants.HALF_PRECISE) + 1e-6
        weights = precision * in_a_row(known) / (1 + panel.doubt / constants.HALF_TRUSTED)
        growth, of_visits = common(change(logs), weights), change(np.log1p(_filled(visits)))
        weights = precision * in_a_row(np.isfinite(visits))
        visit_growth = np.where(weights.any(axis=1, keepdims=True), common(of_visits, weights), growth)
        growth = np.where(in_a_row(known).any(axis=1, keepdims=True), growth, visit_growth)
        by_visits = Growth(visit_growth, np.clip(of_visits - visit_growth, -0.7, 0.7) * weights)
        level, variance = _levels(logs, known, panel.doubt, growth, by_visits.own)
        by_counts = Growth(growth, change(level) - growth)
        return cls(panel, counted, known, logs, precision, level, variance, by_counts, by_visits, np.log1p(visits))

    def trend(self, growth: np.ndarray) -> np.ndarray:
        """The recent mean of a common growth, over the weeks that there are."""
        weeks, memory = np.cumsum(in_a_row(self.known).any(axis=1))[:, None], constants.TREND_MEMORY
        return faded(growth, memory) / (1 - memory ** np.maximum(weeks, 1))

    def outcome(self, ahead: int) -> tuple[Weeks, Known]:
        """The change from each week's level to the log count so many weeks later, and where that can be judged."""
        came, usable = np.zeros(self.logs.shape), self.known & (np.cumsum(self.known, axis=0) > 2)
        came[:-ahead] = self.logs[ahead:] - self.level[:-ahead]
        usable[:-ahead] &= self.known[ahead:]
        usable[-ahead:] = False
        return came, usable

    def recency(self, half_life: float) -> Float[np.ndarray, "week 1"]:
        return 0.5 ** (np.arange(len(self.logs))[::-1, None] / half_life)


def faded(values: np.ndarray, memory: float) -> np.ndarray:
    """An exponentially weighted mean along the first axis."""
    return pd.DataFrame(values).ewm(alpha=1 - memory, adjust=False).mean().to_numpy(copy=True)


def change(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=values[:1])


def in_a_row(known: Known) -> Known:
    """Whether the week before is known too."""
    return known & np.vstack([np.zeros_like(known[:1]), known[:-1]])


def common(values: Weeks, weights: Weeks) -> Float[np.ndarray, "week 1"]:
    """Each week's mean over the regions, in which one that is far from the others counts for little."""
    own = weights
    for _ in range(3):
        mean = np.sum(own * values, axis=1, keepdims=True) / (own.sum(axis=1, keepdims=True) + 1e-300)
        own = weights / np.hypot(1, (values - mean) / constants.OUTLYING_GROWTH)
    return mean


def _filled(values: Weeks) -> Weeks:
    return pd.DataFrame(values).ffill().bfill().fillna(0.0).to_numpy()


def _in_counts(panel: Panel) -> Weeks:
    """The visits, scaled to each region's counts."""
    if panel.visits is None:
        return np.full(panel.counts.shape, np.nan)
    both = np.isfinite(panel.counts + panel.visits)
    counts, visits = (np.sum(each, axis=0, where=both) for each in (panel.counts, panel.visits))
    return panel.visits * np.divide(counts, visits, out=np.full(len(counts), np.nan), where=counts * visits > 0)


def _levels(logs: Weeks, known: Known, doubt: Weeks, growth: np.ndarray, of_visits: Weeks) -> tuple[Weeks, Weeks]:
    """A Kalman filter: a region follows the common growth, and its own counts the less the noisier they are."""
    level, variance = logs.copy(), np.full(logs.shape, constants.FIRST_VARIANCE)
    started, tails = np.cumsum(known, axis=0) > known, constants.NOISE_TAILS
    for week in range(1, len(level)):
        expected = level[week - 1] + growth[week] + constants.FOLLOWS_VISITS * of_visits[week]
        prior = variance[week - 1] + constants.LEVEL_VARIANCE + constants.LEVEL_VARIANCE_OF_GROWTH * growth[week] ** 2
        noise = constants.NOISE_VARIANCE + 1 / (np.exp(np.maximum(expected, 0.0)) + 1) + doubt[week]
        noise *= np.maximum((tails + (logs[week] - expected) ** 2 / (prior + noise)) / (tails + 1), 1.0)
        gain = np.where(started[week], prior / (prior + noise) * known[week], 1.0)
        level[week] = expected + gain * (logs[week] - expected)
        variance[week] = np.where(started[week], prior * (1 - gain), constants.FIRST_VARIANCE)
    return np.maximum(level, 0.0), variance

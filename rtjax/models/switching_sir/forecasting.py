"""Algorithm 2 of Gaglione et al. (2020): an ensemble in which the infection rate keeps its recent trend."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special


class Trend(NamedTuple):
    """A line through the latest estimates of the infection rate (Appendix B)."""

    window: int  # L
    slope: float
    sd: float  # of the slope's estimate
    statistic: float  # equation 42: how far the last day's change lies from the slope


class Members(NamedTuple):
    """The ensemble: (member,) on one day, or (member, day)."""

    active: np.ndarray
    removed: np.ndarray
    infection_rate: np.ndarray
    recovery_rate: np.ndarray


def fitted_trend(estimates: np.ndarray) -> Trend:
    """The regression through all of ``estimates`` (day,), of which there must be three or more."""
    window = len(estimates) - 1
    lags = np.arange(window + 1) - window / 2
    slope = lags @ (estimates - estimates.mean()) / (lags @ lags)
    errors = np.diff(estimates) - slope
    variance = errors @ errors / (window - 1)
    statistic = errors[-1] ** 2 / variance if variance > 1e-24 else 0.0
    return Trend(window, float(slope), float(np.sqrt(variance / (lags @ lags))), float(statistic))


def adaptive_trend(estimates: np.ndarray, windows: tuple[int, int], false_alarm: float) -> Trend:
    """From the longest window down: the first that passes the test of a constant slope while the next one fails it.

    If there is no such window, the shortest.
    """
    longest = min(windows[1], len(estimates) - 1)
    if longest < 2:
        return Trend(0, 0.0, 0.0, 0.0)
    trends = [fitted_trend(estimates[-days - 1 :]) for days in range(longest, min(windows[0], longest) - 1, -1)]
    threshold = special.chdtri(1, false_alarm)
    return next(
        (one for one, shorter in pairwise(trends) if one.statistic < threshold <= shorter.statistic), trends[-1]
    )


def ensemble(now: Members, trend: Trend, population: float, horizon: int, rng: np.random.Generator) -> Members:
    """Each member's next days. The rates start from a Gaussian fitted to those of ``now``, and so leave the grid.

    The recovery rate is bent to a lognormal of the same mean and variance: Rt divides by it, so it must not reach 0.
    """
    rates = np.stack([now.infection_rate, now.recovery_rate])
    (_, mean), (_, sd) = rates.mean(axis=1), rates.std(axis=1, ddof=1)
    beta, gamma = rng.multivariate_normal(rates.mean(axis=1), np.cov(rates), rates.shape[1]).T
    if sd > 1e-6 * mean:
        spread = np.sqrt(np.log1p((sd / mean) ** 2))
        gamma = mean * np.exp(spread * (gamma - mean) / sd - spread**2 / 2)
    beta, gamma = np.maximum(beta, 0), np.maximum(gamma, 0)
    active, removed = np.maximum(now.active, 0), np.maximum(now.removed, 0)
    path = np.empty((len(now), len(active), horizon))
    for day in range(horizon):
        susceptible = np.maximum(population - active - removed, 0)
        means = np.stack([beta * susceptible * active / population, gamma * active])
        infections, removals = rng.normal(means, np.sqrt(means))
        infections = np.clip(infections, -active, susceptible)
        removals = np.clip(removals, -removed, active + infections)
        active, removed = np.maximum(active + infections - removals, 0), removed + removals
        beta = np.maximum(beta + rng.normal(trend.slope, trend.sd, len(beta)), 0)
        path[:, :, day] = active, removed, beta, gamma
    return Members(*path)

"""Algorithm 2 of Gaglione et al. (2020): an ensemble in which the infection rate keeps its recent trend."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from rtjax.data.series.compartments import Compartments
from rtjax.models.switching_sir.dynamics import Chain, Drift, Dynamics, Member, OffGrid
from rtjax.statespace import generative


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


def ensemble(
    model: Dynamics, now: Members, drift: Drift, horizon: int, rng: np.random.Generator
) -> tuple[Members, np.ndarray]:
    """Each member's next days, and its reports (2, member, day), by the model's own flows.

    The rates start from a Gaussian fitted to those of ``now``, and so leave the grid. The recovery rate is bent to a
    lognormal of the same mean and variance: Rt divides by it, so it must not reach 0.
    """
    if not horizon:
        nothing = np.zeros((2, len(now.active), 0))
        return Members(*nothing, *nothing), nothing
    rates = np.stack([now.infection_rate, now.recovery_rate])
    (_, mean), (_, sd) = rates.mean(axis=1), rates.std(axis=1, ddof=1)
    beta, gamma = rng.multivariate_normal(rates.mean(axis=1), np.cov(rates), rates.shape[1]).T
    if sd > 1e-6 * mean:
        spread = np.sqrt(np.log1p((sd / mean) ** 2))
        gamma = mean * np.exp(spread * (gamma - mean) / sd - spread**2 / 2)
    start = Member(*(np.maximum(x, 0.0, dtype=float) for x in (np.column_stack(now[:2]), beta, gamma)))
    drawn = generative.ensemble(OffGrid(model), drift, start, np.zeros(horizon), int(rng.integers(2**32)))
    later = Members(drawn["_active"], drawn["_removed"], drawn["infection_rate"], drawn["recovery_rate"])
    return later, np.stack([drawn["active"], drawn["removed"]])


def pace(chain: Chain, rates: np.ndarray) -> float:
    """The sd of a day's change in the log of a rate, that its chain has around these draws of it."""
    place = int(np.argmin(np.abs(chain.rates - rates.mean())))
    variance = chain.moves[place] @ (chain.rates - chain.rates[place]) ** 2
    return float(np.sqrt(variance) / max(chain.rates[place], chain.rates[1]))


def batchiness(data: Compartments) -> float:
    """``Drift.batches``, from how far the removals of the last four weeks scatter about one rate, beyond chance."""
    recent = data.days[1:] > data.days[-1] - 28
    removals, exposed = np.diff(data.removed)[recent], (data.active[:-1] * np.diff(data.days))[recent]
    expected = exposed * max(removals.sum(), 0) / max(exposed.sum(), 1)
    excess = np.sum((removals - expected) ** 2 - expected) / max(expected @ expected, 1)
    return float(np.sqrt(np.log1p(max(excess, 0))))

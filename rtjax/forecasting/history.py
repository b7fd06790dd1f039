"""What a series' own past says of how it will go on. Each measure has a prior, which a long series overrules."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from rtjax.forecasting import constants
from rtjax.forecasting.protocol import Past

_DRAWS = 400  # enough for a mean over the draws
_FEW = 0.1  # counts a day, added so that a ratio of two small ones is near 1
_HALF_TELLING, _WILDEST = 10.0, 3.0  # the weekly count whose roughness has half weight; the most that one week adds


class History(NamedTuple):
    correlation: float
    """Of log Rt about zero, between days that are several generations apart. It is near 1 if Rt has held steady."""
    change: float
    """The usual change of log Rt in a few generations."""
    endemic: float
    """From 0, for one outbreak, to 1, for a series of many generations."""
    young: float
    """From 0 to 1, if most of its infections are recent."""
    target: float
    """The log Rt that its level calls for."""
    roughness: float
    """The sd of the log of a week's total about its neighbours, beyond Poisson noise."""

    @classmethod
    def of(cls, past: Past) -> "History":
        generation, days = past.generation, len(past.log_rt)
        every = max(past.log_rt.shape[1] // _DRAWS, 1)
        informed = past.log_rt[: max(days - past.lag, 1), ::every]
        before, both, after, length = _moments(informed, constants.STEADY_LAG, generation)
        prior, weight = constants.CORRELATION
        correlation = (length * both / np.sqrt(before * after + 1e-30) + weight * prior) / (length + weight)
        before, both, after, length = _moments(informed, constants.CHANGE_LAG, generation)
        prior, weight = constants.CHANGE
        change = np.sqrt((before - 2 * both + after + weight * prior**2) / (length + weight))

        infections = np.median(past.infections[-days:, ::every], axis=1) + 1e-30
        recent = infections @ _fading(days, constants.RECENT * generation) / infections.sum()
        generations, (half, width) = len(past.counts) / generation, constants.ENDEMIC
        endemic = step(np.log(generations), np.log(half), width)
        target = _target(past.counts, endemic) * generations / (generations + constants.HALF_PULL_LENGTH)
        correlation = np.clip(correlation, 0.01, constants.HIGHEST_CORRELATION)
        return cls(correlation, change, endemic, step(recent, *constants.YOUNG), target, _roughness(past.counts))


def step(value: float, half: float, width: float) -> float:
    """From 0 to 1."""
    return float(expit((value - half) / width))


def _fading(count: int, memory: float) -> Float[np.ndarray, " count"]:
    """Weights, of which the last is 1."""
    return np.exp(-np.arange(count)[::-1] / memory)


def _moments(log_rt: Float[np.ndarray, "day draw"], lag: float, generation: float) -> list[float]:
    """Over pairs of days: the sums of the earlier one's square, their product, the later one's square, and 1."""
    days = max(round(lag * generation), 1)
    before, after = log_rt[:-days], log_rt[days:]
    weights = _fading(len(after), constants.MEMORY * generation) / generation
    products = (
        weights @ np.mean(one * other, axis=1) for one, other in ((before, before), (before, after), (after, after))
    )
    return [*products, weights.sum()]


def _target(counts: Float[np.ndarray, " day"], endemic: float) -> float:
    """Below 0 after a time of high counts and near an earlier peak, above 0 in a trough, and 0 in a flat series."""
    now, usual = counts[-7:].mean(), counts.mean()
    weights = _fading(len(counts), constants.USED_UP_DAYS)
    recent = counts[0] + (counts - counts[0]) @ weights / constants.USED_UP_DAYS
    used_up = np.sqrt((max(recent, 0.0) + _FEW) / (usual + _FEW)) - 1
    earlier = np.convolve(counts, np.ones(14) / 14)[: max(len(counts) - 28, 0)]
    height = (np.sqrt(now) - np.sqrt(usual)) / np.sqrt(max(earlier.max(initial=0.0), now / 2, usual) + _FEW)
    trough = max(-used_up, 0.0) * endemic * now / (now + constants.HALF_PULL_COUNT)
    down = constants.PULL_OF_USED_UP * max(used_up, 0.0) + constants.PULL_OF_HEIGHT * max(height, 0.0)
    return float(constants.PULL_OF_TROUGH * trough - down)


def _roughness(counts: Float[np.ndarray, " day"]) -> float:
    weeks, (prior, weight) = counts[len(counts) % 7 :].reshape(-1, 7).sum(axis=1), constants.ROUGHNESS
    if len(weeks) < 3:
        return prior
    excess = (np.diff(np.log1p(weeks), 2) ** 2 - np.convolve(1 / (weeks + 1), [1, 4, 1], "valid")) / 6
    around = np.convolve(weeks, np.ones(3) / 3, "valid")
    weights = _fading(len(excess), constants.ROUGHNESS_WEEKS) * around / (around + _HALF_TELLING)
    total = max(np.minimum(excess, _WILDEST) @ weights, 0.0)
    return float(np.sqrt((total + weight * prior**2) / (weights.sum() + weight)))

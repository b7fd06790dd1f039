"""A time whose mean and standard deviation are uncertain, as a weighted grid of exact ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from rtjax.epidemiology.durations import FAMILIES, Duration, censored
from rtjax.errors import InputError

_MEAN_SCORES, _SD_SCORES = np.linspace(-3, 3, 97), np.linspace(-2.4, 2.4, 7)
_TAIL = 1e-4


class Candidates(NamedTuple):
    pmf: Float[np.ndarray, "candidate day"]
    chance: Float[np.ndarray, " candidate"]
    mean: Float[np.ndarray, " candidate"]
    sd: Float[np.ndarray, " candidate"]

    @classmethod
    def of(cls, time: Duration, uncertainty: tuple[float, float] | None = None) -> "Candidates":
        """``uncertainty`` has the sds of the mean and of the sd, which are log-normal."""
        if uncertainty is None:
            return cls(time.pmf(tail=_TAIL)[None], np.ones(1), np.array([time.mean]), np.array([time.sd]))
        medians, spreads = log_normal(time, uncertainty)
        mean = np.exp(medians[0] + spreads[0] * _MEAN_SCORES[:, None])
        return cls._on_grid(time.family, mean, np.exp(medians[1] + spreads[1] * _SD_SCORES) / mean)

    @classmethod
    def gammas(cls, mean: tuple[float, float], variation: tuple[float, float]) -> "Candidates":
        """Both are log-normal, with a median and an sd of the logarithm. ``variation`` is the sd over the mean."""
        means = mean[0] * np.exp(mean[1] * _MEAN_SCORES[:, None])
        return cls._on_grid("gamma", means, variation[0] * np.exp(variation[1] * _SD_SCORES))

    @classmethod
    def _on_grid(cls, family: str, mean: np.ndarray, variation: np.ndarray) -> "Candidates":
        mean, variation = (values.ravel() for values in np.broadcast_arrays(mean, variation.clip(1e-2, 30)))
        chance = special.softmax(-(_MEAN_SCORES[:, None] ** 2 + _SD_SCORES**2) / 2).ravel()
        pmf = censored(family, mean[:, None], variation[:, None])
        pmf = pmf[:, : np.searchsorted(np.cumsum(chance @ pmf), 1 - _TAIL) + 1]
        return cls(pmf / pmf.sum(axis=1, keepdims=True), chance, mean, mean * variation)


def log_normal(time: Duration, uncertainty: tuple[float, float]) -> Float[np.ndarray, "2 2"]:
    """The log medians of the time's mean and sd, and the sds of those logs."""
    if time.family not in FAMILIES:
        raise InputError(f"Only a gamma, lognormal or weibull time can be uncertain, and not {time}.")
    centre = np.array([time.mean, time.sd])
    spread = np.sqrt(np.log1p((np.array(uncertainty) / centre) ** 2))
    return np.stack([np.log(centre) - spread**2 / 2, spread])


def convolved(values: Float[np.ndarray, "*batch day"], weights: Float[np.ndarray, "*batch lag"]) -> np.ndarray:
    """On each day, the sum of earlier values times the weight of their lag. The batches broadcast."""
    days = values.shape[-1]
    total = np.zeros((*np.broadcast_shapes(values.shape[:-1], weights.shape[:-1]), days))
    for lag in range(min(weights.shape[-1], days)):  # an FFT would drown the small values of a long wave
        total[..., lag:] += values[..., : days - lag] * weights[..., lag, None]
    return total


def left_over(
    first: Float[np.ndarray, "*batch"], growth: Float[np.ndarray, "*batch"], weights: np.ndarray, days: int
) -> Float[np.ndarray, "*batch day"]:
    """What ``convolved`` lacks: the part from before the first day, where values grew at this rate to ``first``."""
    parts = np.zeros((*np.broadcast_shapes(np.shape(first), weights.shape[:-1]), days))
    later, discount = 0.0, np.exp(-growth)
    for lag in range(weights.shape[-1] - 1, 0, -1):
        later = discount * (later + weights[..., lag])
        if lag <= days:
            parts[..., lag - 1] = first * later
    return parts

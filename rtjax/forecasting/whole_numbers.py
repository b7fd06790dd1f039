"""Counts as quantiles, so that scenarios can share their random numbers: a smaller mean never gives a larger count."""

import numpy as np
from jaxtyping import Float
from scipy import special

_SMALL = 25.0  # up to this mean and this clustering, the quantile is exact
_SKEWED = 0.25
_HIGHEST_LEVEL = 1 - 1e-9


def quantile(
    mean: Float[np.ndarray, "*batch"],
    clustering: Float[np.ndarray, "*batch"] | float,
    score: Float[np.ndarray, "*batch"],
) -> Float[np.ndarray, "*batch"]:
    """Of a negative binomial with the variance ``mean * (1 + clustering)``, at a standard normal ``score``.

    Above a small mean it is that of a gamma distribution, by Wilson and Hilferty's (1931) formula unless very skewed.
    """
    clustering = np.broadcast_to(np.maximum(clustering, 1e-12), mean.shape)
    sd = np.sqrt(np.maximum(mean, _SMALL) * (1 + clustering))
    sixth = (1 + 2 * clustering) / sd / 6  # of the skewness
    shifted = score - sixth
    counts = np.round(np.maximum(mean + sd * shifted * (1 + sixth * shifted + (sixth * shifted) ** 2 / 3), 0.0))
    small = (mean < _SMALL) & (clustering < _SMALL)
    counts[small] = _by_summing(mean[small], clustering[small], _level(score[small]))
    if (skewed := ~small & (sixth > _SKEWED)).any():
        scale = 1 + clustering[skewed]
        counts[skewed] = np.round(scale * special.gammaincinv(mean[skewed] / scale + 1e-30, _level(score[skewed])))
    return counts


def _level(score: np.ndarray) -> np.ndarray:
    return np.minimum(special.ndtr(score), _HIGHEST_LEVEL)


def _by_summing(mean: np.ndarray, clustering: np.ndarray, level: np.ndarray) -> np.ndarray:
    counts, going, count = np.zeros(len(mean)), np.arange(len(mean)), 0
    chance = np.exp(-mean * np.log1p(clustering) / clustering)
    left = level - chance
    while (more := left > 0).any():
        going, chance, left, count = going[more], chance[more], left[more], count + 1
        chance *= (mean[going] + (count - 1) * clustering[going]) / (count * (1 + clustering[going]))
        left -= chance
        counts[going] = count
    return counts

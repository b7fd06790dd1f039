"""The posterior of a delay's mean and standard deviation in one family, on a grid.

The likelihood allows for double interval censoring and right truncation. A pair counts with the
probability of its whole days, divided by that of any delay short enough to have been seen.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rtjax.epidemiology.durations import MAX_DAYS, censored

_PRIOR = np.log([[0.05, MAX_DAYS], [0.03, 5.0]])
"""The prior is flat in the logarithms of the mean and of sd / mean, within these bounds."""
_POINTS = 41
_NEGLIGIBLE = 12.0  # the fall in log likelihood at which the grid may end
_MOST_ZOOMS = 8
_MISTYPED = 1e-7  # the least probability of any pair, so that one wrong date cannot decide the fit


class PairCounts(NamedTuple):
    """The distinct pairs, as arrays (pair,)."""

    delay: np.ndarray
    longest: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, delay: np.ndarray, longest: np.ndarray, count: np.ndarray | None = None) -> "PairCounts":
        """Beyond ``MAX_DAYS``, the longest delay makes no difference."""
        keys, codes = np.unique(delay * (MAX_DAYS + 1) + np.minimum(longest, MAX_DAYS), return_inverse=True)
        return cls(*np.divmod(keys, MAX_DAYS + 1), np.bincount(codes, count))

    def log_likelihood(self, family: str, mean: np.ndarray, variation: np.ndarray) -> np.ndarray:
        """``mean`` and ``variation``, which is sd / mean, broadcast to the shape of the result."""
        pmf, seen = self._probabilities(family, mean, variation)
        return np.log(pmf[..., self.delay] / seen[..., self.longest] + _MISTYPED) @ self.times

    def expected(self, family: str, mean: float, sd: float) -> np.ndarray:
        """(day,): how many pairs should have been seen with each delay, given when they began."""
        pmf, seen = self._probabilities(family, np.asarray(mean), np.asarray(sd / mean))
        weight = np.bincount(self.longest, self.times) / seen
        return pmf * np.cumsum(weight[::-1])[::-1]

    def _probabilities(self, family: str, mean: np.ndarray, variation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pmf = censored(family, mean[..., None], variation[..., None], int(self.longest.max()))
        return pmf, np.maximum(np.cumsum(pmf, axis=-1), 1e-200)


class Grid(NamedTuple):
    """One family's most likely values, and its posterior as arrays (point,)."""

    mean: float
    sd: float
    log_likelihood: float
    log_evidence: float
    means: np.ndarray
    sds: np.ndarray
    weights: np.ndarray


def fit_family(tally: PairCounts, family: str) -> Grid:
    """Finds the maximum, and narrows a grid from the whole prior down to where the posterior has its mass."""
    box = _PRIOR
    axes, surface = _surface(tally, family, box)
    start = [axis[i] for axis, i in zip(axes, np.unravel_index(np.argmax(surface), surface.shape), strict=True)]
    best = optimize.minimize(
        lambda point: -tally.log_likelihood(family, *np.exp(point)[:, None])[0],
        start,
        method="Nelder-Mead",
        bounds=_PRIOR,
    )
    for _ in range(_MOST_ZOOMS):
        kept = np.nonzero(surface > -best.fun - _NEGLIGIBLE)
        points = [np.append(axis[rows], top) for axis, rows, top in zip(axes, kept, best.x, strict=True)]
        margin = 1.5 * np.diff(box) / (_POINTS - 1) * [-1, 1]
        narrower = np.clip([[p.min(), p.max()] for p in points] + margin, _PRIOR[:, :1], _PRIOR[:, 1:])
        if np.all(np.diff(narrower) > 0.7 * np.diff(box)):
            break
        axes, surface = _surface(tally, family, box := narrower)
    total = special.logsumexp(surface)
    means, variations = (np.exp(values).ravel() for values in np.meshgrid(*axes, indexing="ij"))
    mean, variation = np.exp(best.x)
    evidence = total + np.log(np.prod(np.diff(box) / np.diff(_PRIOR)) / (_POINTS - 1) ** 2)
    return Grid(mean, mean * variation, -best.fun, evidence, means, means * variations, np.exp(surface - total).ravel())


def quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Of a posterior on a grid. The weight of each distinct value lies half below it and half above."""
    distinct, index = np.unique(values, return_inverse=True)
    mass = np.bincount(index, weights) / weights.sum()
    return np.interp(levels, np.cumsum(mass) - mass / 2, distinct)


def _surface(tally: PairCounts, family: str, box: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    axes = [np.linspace(low, high, _POINTS) for low, high in box]
    return axes, np.array([tally.log_likelihood(family, np.exp([mean]), np.exp(axes[1])) for mean in axes[0]])

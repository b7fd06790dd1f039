"""A confidence interval from a profile likelihood that is known only with Monte Carlo error.

This is the Monte Carlo adjusted profile of Ionides, Breto, Park, Smith and King (2017). The points are smoothed by
local quadratic regression, and the usual cut-off is lowered for the error in the place of the maximum.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

FEWEST_POINTS = 5

_SPAN = 0.75  # the share of the points in each local fit
_GRID = 1000
_RELEVANT = 10.0  # a point further than this below the best says nothing of the interval, and would bend the curve


class Smoothed(NamedTuple):
    grid: np.ndarray
    curve: np.ndarray
    estimate: float
    lower: float
    """-inf if the curve is still above the cut-off at the first point; ``upper`` likewise."""
    upper: float
    cutoff: float
    """The log likelihood above which a value is in the interval."""
    misfit: float
    """The largest distance of a point above or near the cut-off from the curve."""
    inside: int
    """The points within the interval."""


def smooth(values: np.ndarray, logs: np.ndarray, level: float, error: float) -> Smoothed:
    """``values`` are distinct and in order, and ``logs`` are finite, each with about this standard ``error``."""
    near = np.flatnonzero(logs > logs.max() - _RELEVANT - stats.chi2.ppf(level, 1) / 2)
    first, last = near[0], near[-1] + 1
    low = logs.max() - stats.chi2.ppf(level, 1) / 2 - 1
    first, last = max(first - (logs[first] > low), 0), last + (logs[last - 1] > low)
    while len(values[first:last]) < FEWEST_POINTS:
        first, last = max(first - 1, 0), last + 1
    values, logs = values[first:last], logs[first:last]

    grid = np.linspace(values[0], values[-1], _GRID)
    curve = np.array([_local(values, logs, place)[0][0] for place in grid])
    estimate = grid[np.argmax(curve)]
    (_, slope, bend), covariance = _local(values, logs, estimate, error)
    drop = stats.chi2.ppf(level, 1) / 2
    if bend < 0:
        gradient = np.array([0.0, -1 / (2 * bend), slope / (2 * bend**2)])  # of the parabola's peak
        drop *= 1 + min(-2 * bend * gradient @ covariance @ gradient, 3.0)
    cutoff = curve.max() - drop
    above = grid[curve >= cutoff]
    lower, upper = -np.inf if above[0] == grid[0] else above[0], np.inf if above[-1] == grid[-1] else above[-1]
    fitted = np.interp(values, grid, curve)
    misfit = np.abs(logs - fitted)[np.maximum(logs, fitted) > cutoff - 1].max(initial=0.0)
    inside = int(np.sum((values >= lower) & (values <= upper)))
    return Smoothed(grid, curve, float(estimate), float(lower), float(upper), float(cutoff), float(misfit), inside)


def _local(values: np.ndarray, logs: np.ndarray, place: float, error: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a parabola about ``place``, with Cleveland's tricube weights, and their covariance."""
    distance = np.abs(values - place)
    radius = 1.05 * np.sort(distance)[max(int(_SPAN * len(values)), FEWEST_POINTS) - 1]
    weights = np.maximum(1 - (distance / radius) ** 3, 0) ** 3
    design = np.vander((values - place) / radius, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    coefficients, units = solver @ logs, radius ** -np.arange(3.0)
    spare = weights.sum() - weights @ np.diag(design @ solver)
    variance = max(weights @ (logs - design @ coefficients) ** 2 / max(spare, 1e-9), error**2)
    return coefficients * units, variance * solver @ solver.T * np.outer(units, units)

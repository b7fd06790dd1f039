"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ has it too, and the tests compare the two. Importing ArviZ would add a tenth to the time of a command.
"""

import numpy as np
from scipy import special

_PRIOR_DRAWS, _PRIOR_K = 10, 0.5  # the paper's weak prior on the shape


def psis(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The smoothed weights, normalised and not logs; and Pareto k, the shape of their tail."""
    logs, k = np.maximum(log_weights - np.max(log_weights), -700.0), 0.0
    if np.ptp(logs) >= 1e-9:
        order = np.argsort(logs)
        cutoff = logs[order[-int(np.ceil(min(len(logs) / 5, 3 * np.sqrt(len(logs))))) - 1]]
        tail = order[logs[order] > cutoff]
        with np.errstate(all="ignore"):
            k, scale = _fitted(np.exp(logs[tail]) - np.exp(cutoff)) if len(tail) > 4 else (np.inf, 0.0)
            if np.isfinite(k):
                quantiles = scale * special.boxcox(1 / (1 - (np.arange(len(tail)) + 0.5) / len(tail)), k)
                logs[tail] = np.minimum(np.log(quantiles + np.exp(cutoff)), 0.0)
    return special.softmax(logs), float(k)


def _fitted(excess: np.ndarray) -> tuple[float, float]:
    """The shape and scale of a generalised Pareto distribution of sorted values, by Zhang and Stephens (2009)."""
    size = len(excess)
    points = 30 + int(np.sqrt(size))
    quartile = excess[int(size / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    slope = special.softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    k = np.log1p(-slope * excess).mean()
    return (size * k + _PRIOR_DRAWS * _PRIOR_K) / (size + _PRIOR_DRAWS), -k / slope

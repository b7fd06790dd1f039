"""Importance weights on the host, for the engines that integrate over static parameters."""

import numpy as np
from scipy import optimize, special


def effective(log_weights: np.ndarray) -> float:
    """How many equally weighted draws the weights are worth."""
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


def log_mean(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of the mean weight, and its variance if the weights are independent."""
    count = len(log_weights)
    return float(special.logsumexp(log_weights) - np.log(count)), max(1 / effective(log_weights) - 1 / count, 0.0)


def tempering(log_weights: np.ndarray, wanted: float) -> float:
    """The highest power of the weights, up to 1, that leaves ``wanted`` draws effective, or as many as can be."""
    usable = log_weights[np.isfinite(log_weights)]
    usable, wanted = usable - usable.max(), min(wanted, 0.99 * len(usable))

    def spare(log_power: float) -> float:
        return effective(np.exp(log_power) * usable) - wanted

    if spare(0.0) >= 0:
        return 1.0
    return float(np.exp(optimize.brentq(spare, -700.0, 0.0) if spare(-700.0) > 0 else -700.0))


def evenly(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling, in order."""
    return np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(count)) / count)

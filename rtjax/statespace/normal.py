"""Summaries of a Gaussian estimate of something that cannot be negative."""

import numpy as np
from scipy.special import ndtri

from rtjax.contracts.posterior import QUANTILES

_SCORES = ndtri(list(QUANTILES.values()))


def floored_statistics(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """(day, STATISTICS) of Normal(mean, sd), with the mean and the quantiles raised to zero where they are below it.

    The mean of draws cut at zero would grow with the sd, and so put a peak wherever the data say least.
    """
    return np.column_stack([np.maximum(mean, 0), sd, np.maximum(mean[:, None] + sd[:, None] * _SCORES, 0)])

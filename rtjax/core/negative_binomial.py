"""The probabilities of an overdispersed count, and of a stray one. ``xp`` is NumPy, or JAX's NumPy within a kernel."""

from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import gammaln


def log_pmf(count: Any, size: Any, rate: Any, xp: ModuleType = np, log_ways: Any = None) -> Any:
    """With the mean ``size / rate``. A kernel gives its own ``log_ways``, the log of the binomial coefficient."""
    if log_ways is None:
        log_ways, rate = gammaln(count + size) - gammaln(size) - gammaln(count + 1.0), np.minimum(rate, 1e300)
    return log_ways - size * xp.log1p(1 / rate) - count * xp.log1p(rate)


def stray_pmf(count: Any, scale: Any) -> Any:
    """Of a count that is at least y with probability (1 + y / scale)^-2."""
    far = scale + count
    return (2 * far + 1) * (scale / far / (far + 1)) ** 2

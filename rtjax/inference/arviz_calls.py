"""Every call to ArviZ, whose 0.23 and 1.x differ. It is slow to import, so that waits until it is needed."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x on import
        import arviz
    return arviz


def _by_element(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    import xarray as xr

    draws = np.asarray(draws, dtype=float)
    dataset = xr.Dataset({"x": (("chain", "draw", "element"), draws.reshape(*draws.shape[:2], -1))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a constant has no R-hat; it comes back as NaN
        return np.asarray(getattr(_arviz(), name)(dataset, **options)["x"]).reshape(draws.shape[2:])


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of each element of (chain, draw, ...)."""
    return _by_element("rhat", draws)


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """Effective sample size of each element of (chain, draw, ...)."""
    return _by_element("ess", draws, method=method, **({"prob": (0.05, 0.95)} if method == "tail" else {}))


def mcse(draws: np.ndarray) -> np.ndarray:
    """Monte Carlo standard error of the mean of each element of (chain, draw, ...)."""
    return _by_element("mcse", draws)

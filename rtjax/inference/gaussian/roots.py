"""Square roots of covariances that may be singular, or mix very different scales. On the host."""

import numpy as np


def scales(covariance: np.ndarray) -> np.ndarray:
    """The standard deviations (..., n), with 1 where there is no variance."""
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variance > 0, variance, 1.0))


def root(covariance: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """R (..., n, n) with R R' = ``covariance``, or NaN where that is not finite.

    A covariance that is the difference of two needs their ``scale``, beside which its rounding errors are small.
    """
    scale = (scales(covariance) if scale is None else scale)[..., None]
    scaled = covariance / scale / scale.mT
    finite = np.isfinite(scaled).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, scaled, 0.0))
    # The symmetric root is continuous in the covariance, so rounding cannot flip the sign of a draw.
    return np.where(finite, scale * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT, np.nan)

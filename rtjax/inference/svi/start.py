"""Where the ascent begins: the Gaussian at the mode of the model with each discrete site at its mean.

The score function is too noisy to find the scale of a hundred correlated directions from nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference.svi.trajectory import Layout, trajectory
from rtjax.statespace.protocol import Series, StateSpaceModel

_BLOCK = 32
_STRIDES = np.append(0.7 ** np.arange(_BLOCK - 1), 0.0)
_NUDGE = 1e-6
_FLATTEST = 1e-3


class Gaussian(NamedTuple):
    mean: jax.Array  # (size,)
    root: jax.Array  # (size, size), lower triangular


def first_guess(layout: Layout, model: StateSpaceModel, series: Series, size: int) -> Gaussian:
    """By Newton's method with a line search; the standard normal if the model cannot run on means."""

    def evaluate(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.pad(vectors, ((0, -len(vectors) % _BLOCK), (0, 0)), mode="edge").reshape(-1, _BLOCK, size)
        parts = zip(*(_at_means(layout, model, series, block) for block in blocks), strict=True)
        heights, slopes = (np.concatenate(part)[: len(vectors)] for part in parts)
        return np.where(np.isfinite(heights + slopes.sum(axis=1)), heights, -np.inf), slopes

    point, covariance = np.zeros(size), np.eye(size)
    try:
        evaluate(point[None])
    except (TypeError, IndexError, NotImplementedError):  # a discrete site is used as an index, or has no mean
        return Gaussian(jnp.asarray(point), jnp.asarray(covariance))
    for _ in range(60):
        heights, slopes = evaluate(point + _NUDGE * np.eye(size + 1, size, -1))
        if not np.isfinite(heights).all():
            break
        hessian = (slopes[1:] - slopes[0]) / _NUDGE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        covariance = axes / np.maximum(np.abs(curvatures), _FLATTEST) @ axes.T
        candidates = point + _STRIDES[:, None] * (covariance @ slopes[0])
        heights = evaluate(candidates)[0]
        point = candidates[np.argmax(heights)]
        if heights.max() - heights[-1] < 0.01:
            break
    return Gaussian(jnp.asarray(point), jnp.asarray(np.linalg.cholesky(covariance + 1e-12 * np.eye(size))))


@jax.jit
def _at_means(layout: Layout, model: StateSpaceModel, series: Series, vectors: jax.Array) -> tuple[jax.Array, ...]:
    def log_joint(vector: jax.Array) -> jax.Array:
        path = trajectory(layout, model, series, vector, None)
        return path.rewards.sum() + path.log_noise

    return jax.vmap(jax.value_and_grad(log_joint))(vectors)

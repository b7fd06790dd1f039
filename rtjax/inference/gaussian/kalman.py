"""One Gaussian through a function, and through an observation. Jacobians come from autodiff."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference.gaussian.flat import moments_of
from rtjax.statespace import sites
from rtjax.statespace.protocol import Series

Move = Callable[[jax.Array, jax.Array], jax.Array]
"""The next vector, from a vector and standard normal noise."""

_SMALL = 10  # up to this size, arithmetic that XLA can fuse beats a call to a linear algebra library
_STRIDES = np.array([1.0, 0.0, 2.0, 4.0, *4.0 ** -np.arange(0.5, 8, 0.5)])
_MOST_ITERATIONS = 25


class Gaussian(NamedTuple):
    mean: jax.Array  # (n,)
    covariance: jax.Array  # (n, n)


class Score(NamedTuple):
    """How well one step's data were predicted."""

    log_likelihood: jax.Array
    surprise: jax.Array
    """The squared innovation in units of its variance, for each value observed: about 1 if the model is right."""


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left @ right`` of two matrices."""
    if not 0 < max(*left.shape, *right.shape) <= _SMALL or not len(right):
        return left @ right
    if len(right) > 3:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return sum((left[:, k, None] * right[None, k, :] for k in range(1, len(right))), left[:, :1] * right[:1])


def linearised(move: Move, belief: Gaussian, noise_size: int) -> tuple[Gaussian, jax.Array]:
    """The first-order moments of ``move``, and its Jacobian F in the vector. That in the noise, G, gives Q = G G'."""
    (jacobian, loading), mean = jax.jacfwd(lambda *point: (move(*point),) * 2, argnums=(0, 1), has_aux=True)(
        belief.mean, jnp.zeros(noise_size)
    )
    return Gaussian(
        mean, product(product(jacobian, belief.covariance), jacobian.T) + product(loading, loading.T)
    ), jacobian


def unscented(move: Move, belief: Gaussian, noise_size: int) -> Gaussian:
    """The moments of ``move`` by sigma points of the vector and the noise together. No weight is negative."""
    size = len(belief.mean)
    total = size + noise_size
    spread = max(total, 3)
    axes = math.sqrt(spread) * np.vstack([np.zeros(total), np.eye(total), -np.eye(total)])
    weights = np.r_[1 - total / spread, np.full(2 * total, 0.5 / spread)]
    root = jnp.linalg.cholesky(belief.covariance + jnp.diag(1e-12 * jnp.diag(belief.covariance) + 1e-30))
    moved = jax.vmap(move)(belief.mean + axes[:, :size] @ root.T, jnp.asarray(axes[:, size:]))
    mean = weights @ moved
    return Gaussian(mean, (weights * (moved - mean).T) @ (moved - mean))


class _Observation(NamedTuple):
    """The observation linearised at one point."""

    jacobian: jax.Array  # H: (value, n)
    variance: jax.Array  # the diagonal of R
    innovation: jax.Array
    precision: jax.Array  # of the innovation
    log_determinant: jax.Array  # of its covariance
    gain: jax.Array  # K: (n, value)


def update(
    belief: Gaussian, see: Callable[[jax.Array], sites.Call], now: Series, *, iterate: bool
) -> tuple[Gaussian, Score]:
    """Condition on one step's data, through the mean and the variance of each site. The covariance is Joseph's form.

    Both are taken at the predicted mean; or, with ``iterate``, at the mode, which Fisher scoring finds. That keeps a
    vague belief from overshooting through an exponential, and the likelihood is then Laplace's, with exact densities.
    """

    def measure(vector: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
        call, residuals, variances = see(vector), [], []
        for name, seen in now.mask.items():
            mean, variance = moments_of(name, call.sites[name].distribution)
            residuals.append(jnp.where(seen, now.observed[name] - mean, 0.0).ravel())
            variances.append(jnp.where(seen, variance, 1.0).ravel())
        residual = jnp.concatenate(residuals)
        return -residual, (residual, jnp.concatenate(variances), sites.log_likelihood(call, now.mask))

    def linear(at: jax.Array) -> _Observation:
        jacobian, (residual, variance, _) = jax.jacfwd(measure, has_aux=True)(at)
        variance = jnp.maximum(variance, 1e-12)
        cross = product(belief.covariance, jacobian.T)
        precision, log_determinant = _inverse(product(jacobian, cross) + jnp.diag(variance))
        innovation = residual + _apply(jacobian, at - belief.mean) if iterate else residual
        return _Observation(jacobian, variance, innovation, precision, log_determinant, product(cross, precision))

    def height(pull: jax.Array) -> jax.Array:
        """The log posterior at mean + covariance @ pull, a form that needs no inverse of the covariance."""
        shift = belief.covariance @ pull
        _, variance, log_density = measure(belief.mean + shift)[1]
        value = log_density - 0.5 * pull @ shift
        return jnp.where(jnp.isfinite(value) & (variance.min() >= 0), value, -jnp.inf)

    def improve(search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        pull, *_, count = search
        here = linear(belief.mean + belief.covariance @ pull)
        tried = pull + _STRIDES[:, None] * (here.jacobian.T @ (here.precision @ here.innovation) - pull)
        heights = jax.vmap(height)(tried)
        return tried[heights.argmax()], heights.max(), heights.max() - heights[1], count + 1

    count = sum(jnp.sum(seen) for seen in now.mask.values())
    mean = belief.mean
    if iterate:
        start: tuple[jax.Array, ...] = (jnp.zeros_like(mean), jnp.zeros(()), jnp.ones(()), jnp.zeros((), int))
        pull, peak, *_ = jax.lax.while_loop(lambda s: (s[2] > 1e-6) & (s[3] < _MOST_ITERATIONS), improve, start)
        mean = mean + belief.covariance @ pull
    here = linear(mean)
    squared = jnp.sum(here.innovation * _apply(here.precision, here.innovation))
    if iterate:
        log_likelihood = peak - 0.5 * (here.log_determinant - jnp.log(here.variance).sum())
    else:
        mean = mean + _apply(here.gain, here.innovation)
        log_likelihood = -0.5 * (squared + here.log_determinant + count * math.log(2 * math.pi))
    kept = jnp.eye(len(mean)) - product(here.gain, here.jacobian)
    covariance = product(product(kept, belief.covariance), kept.T) + product(here.gain * here.variance, here.gain.T)
    return Gaussian(mean, covariance), Score(log_likelihood, squared / jnp.maximum(count, 1))


def _apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return product(matrix, vector[:, None])[:, 0]


def _inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse and the log determinant of a positive definite matrix, which needs no pivoting."""
    size = len(matrix)
    if size > _SMALL:
        root = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.cho_solve((root, True), jnp.eye(size)), 2 * jnp.log(jnp.diag(root)).sum()
    determinant = jnp.ones(())
    for k, unit in enumerate(np.eye(size)):  # the sweep operator
        pivot, column = matrix[k, k], matrix[:, k] * (1 - unit) - unit
        matrix = matrix * np.outer(1 - unit, 1 - unit) - column[:, None] * column[None, :] / pivot
        determinant *= pivot
    return -matrix, jnp.log(determinant)

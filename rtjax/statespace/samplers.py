"""Poisson and gamma draws for particle engines: a fixed amount of arithmetic a draw, whatever the parameter.

JAX's own samplers reject and retry in a loop that runs until the last element of a batch is done. These invert the
distribution function instead, so they fuse with the code around them, cost the same under ``vmap``, and keep the
precision of their argument. Their distribution functions are within 3e-5 of the exact ones.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import erfc
from jaxtyping import Float

from rtjax.statespace import counts
from rtjax.statespace.arrays import Either

_SUMMED_BELOW = 8.0
_SUMMED_TERMS = 30  # at a rate of 8, a larger count has probability 1e-9
_BOOST = 3
_GAMMA_NORMALS = 1 + 2 * _BOOST

# Row k is a polynomial in z, lowest power first, of even or of odd powers only. It multiplies parameter ** (-k / 2).
# This is the cube root of the Cornish-Fisher series for a gamma quantile over its shape, from k = 1.
_GAMMA_SERIES = (
    (1 / 3,),
    (-1 / 9,),
    (1 / 108, -1 / 324),
    (-7 / 1215, 4 / 1215, 1 / 1215),
    (-1.92901234568e-3, -1.7146776406e-3, -1.28600823045e-4),
    (1.580769482e-3, 1.75060421974e-3, 3.91926317852e-4, 4.35473686503e-6),
    (-1.25979588985e-3, -5.2026177412e-4, -2.41166234822e-5, 4.77887009095e-6),
)
# The Cornish-Fisher series solved for the shape, as P(Poisson(rate) < n) = P(Gamma(n) > rate).
_POISSON_SERIES = (
    (1.0,),
    (1 / 3, 1 / 6),
    (-1 / 36, -1 / 72),
    (-8 / 405, 7 / 810, 1 / 270),
    (671 / 38880, -137 / 38880, -23 / 17280),
    (-6.27082108564e-4, -1.27106603958e-2, 1.65343915344e-3, 5.58495002939e-4),
)


def poisson(key: jax.Array, rate: Float[Either, "*batch"]) -> jax.Array:
    """A Poisson count for each element of ``rate``, as a float of the same type. A NaN rate gives NaN."""
    rate = _floats(rate)
    return poisson_from_normal(rate, jax.random.normal(key, rate.shape, rate.dtype))


def gamma(key: jax.Array, shape: Float[Either, "*batch"]) -> jax.Array:
    """A gamma draw of scale 1 for each element of ``shape``; never exactly zero."""
    shape = _floats(shape)
    return gamma_from_normal(shape, jax.random.normal(key, (_GAMMA_NORMALS, *shape.shape), shape.dtype))


def sample(distribution: dist.Distribution, key: jax.Array) -> jax.Array:
    """One draw of shape ``distribution.shape()``, by NumPyro's own sampler where there is no faster one here."""
    count = normals_needed(distribution)
    if counts.is_divided(family := unwrapped(distribution)):
        return counts.from_uniforms(family, jax.random.uniform(key, distribution.shape()))
    if count is None:
        return distribution.sample(key)
    return from_normals(distribution, jax.random.normal(key, (count, *distribution.shape())))


def normals_needed(distribution: dist.Distribution) -> int | None:
    """How many standard normals ``from_normals`` takes for each element, or None if it cannot draw this family."""
    base = unwrapped(distribution)
    if isinstance(base, dist.Poisson):
        return 1
    if isinstance(base, dist.Gamma):
        return _GAMMA_NORMALS
    return _GAMMA_NORMALS + 1 if isinstance(base, dist.GammaPoisson) else None


def from_normals(distribution: dist.Distribution, noise: jax.Array) -> jax.Array:
    """The draw that ``noise``, of shape (``normals_needed``, *``distribution.shape()``), stands for.

    Nearby noise and parameters give nearby draws, as correlated likelihood estimates need.
    """
    base = unwrapped(distribution)
    if isinstance(base, dist.Poisson):
        return poisson_from_normal(_floats(base.rate), noise[0])
    drawn = gamma_from_normal(_floats(base.concentration), noise[:_GAMMA_NORMALS]) / base.rate
    return drawn if isinstance(base, dist.Gamma) else poisson_from_normal(drawn, noise[-1])


@jax.jit
def poisson_from_normal(rate: jax.Array, z: jax.Array) -> jax.Array:
    """The Poisson quantile at the probability of the standard normal value ``z``."""
    large = jnp.maximum(rate, _SUMMED_BELOW)
    # Beyond this bound the series diverges, and the count is zero anyway.
    excess = jnp.sqrt(large) * _series(_POISSON_SERIES, jnp.maximum(z, -jnp.sqrt(2 * large)), jax.lax.rsqrt(large))
    whole = jnp.floor(large)  # kept apart, or float32 would round the sum before the floor does
    count = jnp.where(rate < _SUMMED_BELOW, _summed(rate, z), jnp.maximum(whole + jnp.floor(large - whole + excess), 0))
    # XLA copies cheap arithmetic into each of its users, however long the chain, but never a division. This one changes
    # no value (NaN and infinity halve to themselves), and makes a model that reuses its counts many times faster.
    finite = jnp.isfinite(rate)
    return jnp.where(finite, count, rate) / jnp.where(finite, 1, 2).astype(count.dtype)


@jax.jit
def gamma_from_normal(shape: jax.Array, z: jax.Array) -> jax.Array:
    """A gamma draw of scale 1 from seven standard normals along the first axis of ``z``.

    The series needs a shape of 3 or more, so it draws for ``shape + 3`` and steps down by G(a) = G(a + 1) U^(1/a).
    Each -log(U) is half the sum of two squared normals, which is cheaper than a normal probability and its logarithm.
    """
    boosted = shape + _BOOST
    step = jax.lax.rsqrt(boosted)
    root = 1 + step * _series(_GAMMA_SERIES, jnp.clip(z[0], -3.3 / step, 5 / step), step)
    log_shrink = -sum((z[2 * i + 1] ** 2 + z[2 * i + 2] ** 2) / (2 * (shape + i)) for i in range(_BOOST))
    return jnp.maximum(boosted * root**3 * jnp.exp(log_shrink), jnp.finfo(root.dtype).tiny)


def _summed(rate: jax.Array, z: jax.Array) -> jax.Array:
    """The number of counts whose upper tail exceeds that of ``z``."""
    mass, tail = jnp.exp(-rate), -jnp.expm1(-rate)
    # Rounding leaves the running tail a little above zero, which must not pass for a count of 30.
    level = jnp.maximum(0.5 * erfc(z * 0.5**0.5), 8 * jnp.finfo(tail.dtype).eps * tail)
    count = jnp.zeros_like(level)
    for k in range(1, _SUMMED_TERMS + 1):
        count = jnp.where(tail > level, k, count)
        mass = mass * (rate * (1 / k))
        tail = tail - mass
    return count


def _series(rows: Sequence[Sequence[float]], z: jax.Array, step: jax.Array) -> jax.Array:
    """The sum over rows k = 0, 1, ... of ``step ** k`` times the row's polynomial, which is odd for even k."""
    square, total = z * z, jnp.zeros(())
    for k, row in reversed(list(enumerate(rows))):
        term: Any = row[-1]
        for coefficient in row[-2::-1]:
            term = term * square + coefficient
        total = total.astype(z.dtype) * step + (term if k % 2 else term * z)
    return total


def _floats(value: Float[Either, "*batch"]) -> jax.Array:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def unwrapped(distribution: dist.Distribution) -> dist.Distribution:
    """The family under any ``expand`` and ``to_event``."""
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution

"""Renewal dynamics, shared by the models in which today's infections come from those of earlier days."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from rtjax.statespace.protocol import History

_WIDEST = 0.5  # the largest coefficient of variation that ``offspring`` gives


def weighted(history: History, weights: jax.Array) -> jax.Array:
    """The sum over a history, newest first, times ``weights``: a pressure of infection or an expected count."""
    return jnp.sum(history.values[: weights.shape[-1]] * weights)


def offspring(name: str, mean: jax.Array, variance_ratio: jax.Array | float = 1.0) -> jax.Array:
    """Sample a smooth, positive stand-in for a count with this mean and ``variance_ratio`` times it as variance.

    It is linear in its Gaussian noise until close to zero, so that its mode is its mean, as Laplace's method needs.
    Below a mean of about ``4 * variance_ratio`` it varies less than the count would.
    """
    spread = jax.lax.rsqrt(mean / variance_ratio + _WIDEST**-2)
    factor = 1 + spread * numpyro.sample(name, dist.Normal())
    return mean * (factor + jnp.sqrt(factor**2 + 0.25 * spread**2)) / (2 + 0.125 * spread**2)


def growth_rate(log_rt: jax.Array, generation_time: jax.Array) -> jax.Array:
    """The daily growth that a constant Rt leads to, for a gamma generation time of the same mean and variance.

    ``generation_time`` holds the probabilities of days 1, 2, ...
    """
    days = jnp.arange(1, generation_time.shape[-1] + 1)
    mean = days @ generation_time
    spread = jnp.maximum((days - mean) ** 2 @ generation_time / mean**2, 1e-6)
    return jnp.expm1(spread * log_rt) / (spread * mean)


def matern_start(name: str) -> jax.Array:
    """Sample the stationary state of ``matern_move``: the value and its scaled slope, both of variance 1."""
    return numpyro.sample(name, dist.Normal().expand([2]))


def matern_move(state: jax.Array, length: jax.Array | float, noise: jax.Array) -> jax.Array:
    """The next day of a Gaussian process of variance 1 with a Matern-3/2 kernel, from standard normal ``noise``.

    One noise a day drives two equal decays, which is that kernel's counterpart in discrete time.
    """
    decay = jnp.exp(-(3**0.5) / length)
    value, slope = state[0], state[1]
    correlation = 2 * decay / (1 + decay**2)
    change = jnp.sqrt(2 * (1 - correlation))  # the sd of one day's change
    scale = jnp.sqrt((1 - decay**2) ** 3 / (1 + decay**2))
    step = decay**2 * change * slope - (1 - decay) ** 2 * value + scale * noise
    return jnp.stack([value + step, step / change])

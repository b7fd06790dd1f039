"""Renewal dynamics, shared by the models in which today's infections come from those of earlier days."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from rtjax.statespace.protocol import History

_WIDEST = 0.5  # the largest coefficient of variation that ``offspring`` gives
_SKEWED = 0.25  # half of ``clustered_offspring`` is log-normal where its coefficient of variation is 0.7
_MOST_LOG_VARIANCE = 6.0


def weighted(history: History, weights: jax.Array) -> jax.Array:
    """The sum over a history, newest first, times ``weights``: a pressure of infection or an expected count."""
    return jnp.sum(history.values[: weights.shape[-1]] * weights)


def offspring(name: str, mean: jax.Array, variance_ratio: jax.Array | float = 1.0) -> jax.Array:
    """Sample a smooth, positive stand-in for a count with this mean and ``variance_ratio`` times it as variance.

    It is linear in its Gaussian noise until close to zero, so that its mode is its mean, as Laplace's method needs.
    Below a mean of about ``4 * variance_ratio`` it varies less than the count would.
    """
    spread = jax.lax.rsqrt(mean / variance_ratio + _WIDEST**-2)
    return mean * _bent(spread, numpyro.sample(name, dist.Normal()))


def clustered_offspring(name: str, mean: jax.Array, variance_ratio: jax.Array | float) -> jax.Array:
    """As ``offspring``, but for any variance: the larger it is beside the mean, the nearer this is to log-normal.

    So where less than one infection is expected there is mostly next to none, and now and then a cluster. That is how
    chains of transmission die out, and how an outbreak starts from a few introductions.
    """
    noise, relative = numpyro.sample(name, dist.Normal()), variance_ratio / mean
    share = relative**2 / (relative**2 + _SKEWED)
    spread = jnp.sqrt(relative * jax.lax.rsqrt(1 + (relative / _WIDEST**2 / 2) ** 2))
    variance = jnp.minimum(jnp.log1p(relative), _MOST_LOG_VARIANCE)
    skewed = jnp.exp(jnp.sqrt(variance) * noise - variance / 2)
    return mean * ((1 - share) * _bent(spread, noise) + share * skewed)


def _bent(spread: jax.Array, noise: jax.Array) -> jax.Array:
    """1 + spread * noise, bent so as to stay positive and keep a mean near 1."""
    factor = 1 + spread * noise
    return (factor + jnp.sqrt(factor**2 + 0.25 * spread**2)) / (2 + 0.125 * spread**2)


def growth_rate(log_rt: jax.Array, generation_time: jax.Array) -> jax.Array:
    """The daily growth that a constant Rt leads to, for a gamma generation time of the same mean and variance.

    ``generation_time`` holds the probabilities of days 1, 2, ...
    """
    days = jnp.arange(1, generation_time.shape[-1] + 1)
    mean = days @ generation_time
    spread = jnp.maximum((days - mean) ** 2 @ generation_time / mean**2, 1e-6)
    return jnp.expm1(spread * log_rt) / (spread * mean)


def matern_steps(length: jax.Array | float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A process of variance 1 with a Matern-3/2 kernel, as one noise a day that drives two equal decays.

    Gives the daily decay, the sd of the noise, and the sd of one day's change.
    """
    decay = jnp.exp(-(3**0.5) / length)
    correlation = 2 * decay / (1 + decay**2)
    return decay, jnp.sqrt((1 - decay**2) ** 3 / (1 + decay**2)), jnp.sqrt(2 * (1 - correlation))


def matern_move(state: jax.Array, decay: jax.Array | float, push: jax.Array) -> jax.Array:
    """The next day's (value, change from the day before)."""
    change = decay**2 * state[1] - (1 - decay) ** 2 * state[0] + push
    return jnp.stack([state[0] + change, change])

"""Importance weights, as pure functions. A log weight of -inf is a draw that does not count."""

import math

import jax
import jax.numpy as jnp
from jax.nn import logsumexp, softmax
from jaxtyping import Array, Float, Int

LogWeights = Float[Array, " draw"]

_POWERS = 32  # halvings of the interval in which ``tempering`` looks
_PRIOR_DRAWS, _PRIOR_K = 10, 0.5  # Vehtari et al.'s weak prior on the Pareto shape


def or_impossible(logs: jax.Array) -> jax.Array:
    """With -inf in place of NaN and +inf."""
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)


def effective(log_weights: LogWeights) -> Float[Array, ""]:
    """How many equally weighted draws the weights are worth; 0 if all are zero."""
    weights = jnp.exp(log_weights - jnp.maximum(log_weights.max(), jnp.finfo(log_weights.dtype).min))
    return weights.sum() ** 2 / jnp.maximum(jnp.sum(weights**2), 1.0)


def log_mean(log_weights: LogWeights, count: jax.Array | int | None = None) -> tuple[jax.Array, jax.Array]:
    """The log of the mean of ``count`` weights, by default all, and its variance if they are independent."""
    count = len(log_weights) if count is None else count
    return logsumexp(log_weights) - jnp.log(count), jnp.maximum(1 / effective(log_weights) - 1 / count, 0.0)


def tempering(log_weights: LogWeights, wanted: jax.Array | float) -> Float[Array, ""]:
    """The highest power of the weights, up to 1, that leaves ``wanted`` draws effective, or as many as can be."""
    wanted = jnp.minimum(wanted, 0.99 * jnp.isfinite(log_weights).sum())

    def halve(count: jax.Array, log_power: jax.Array) -> jax.Array:
        higher = log_power + 64 * 0.5 ** (count + 1)
        return jnp.where(effective(jnp.exp(higher) * log_weights) >= wanted, higher, log_power)

    log_power = jax.lax.fori_loop(0, _POWERS, halve, jnp.asarray(-64, log_weights.dtype))
    return jnp.where(log_power > -1e-5, 1.0, jnp.exp(log_power))


def systematic(uniform: jax.Array, weights: Float[Array, " draw"], count: int) -> Int[Array, " count"]:
    """``count`` indices at even spaces along the weights, in order, from one ``uniform`` number."""
    running = jnp.cumsum(weights)
    places = (uniform + jnp.arange(count)) / count * running[-1]
    return jnp.minimum(jnp.searchsorted(running, places, side="right"), len(weights) - 1).astype(int)


def psis(log_weights: LogWeights, count: jax.Array | int | None = None) -> tuple[Float[Array, " draw"], jax.Array]:
    """Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

    Gives the smoothed weights, normalised and not logs; and Pareto k, the shape of their tail. ``count`` says how many
    draws there are, if the rest of the array is room for more. ArviZ's version cannot be traced.
    """
    count = len(log_weights) if count is None else count
    most = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    weights = jnp.exp(log_weights - log_weights.max())
    order = jax.lax.top_k(weights.astype(jnp.float32), most + 1)[1]  # XLA is quick at this in float32 alone
    largest = weights[order]
    cutoff = largest[jnp.ceil(jnp.minimum(count / 5, 3 * jnp.sqrt(count))).astype(int)]
    excess = jnp.maximum(largest - cutoff, 0.0)
    size = jnp.sum(excess > 0)
    k, scale = _generalised_pareto(excess, size)
    beyond = jnp.minimum((jnp.arange(most + 1) + 0.5) / size, 1.0)
    smoothed = jnp.minimum(cutoff + scale * jnp.expm1(-k * jnp.log(beyond)) / k, 1.0)
    fitted = (size > 4) & jnp.isfinite(k)
    weights = weights.at[order].set(jnp.where(fitted & (excess > 0), smoothed, largest))
    return weights / weights.sum(), jnp.where(cutoff > 1 - 1e-6, 0.0, jnp.where(fitted, k, jnp.inf))


def _generalised_pareto(excess: jax.Array, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The shape and scale for ``size`` falling values, which zeros follow, by Zhang and Stephens (2009)."""
    points, place = 30 + jnp.floor(jnp.sqrt(size)), jnp.arange(30 + math.isqrt(len(excess)))
    quartile = excess[size - (size / 4 + 0.5).astype(int)]
    grid = 1 / excess[0] + (1 - jnp.sqrt(points / (place + 0.5))) / (3 * quartile)
    shapes = jnp.log1p(-grid[:, None] * excess).sum(axis=1) / size
    slope = softmax(jnp.where(place < points, size * (jnp.log(-grid / shapes) - shapes - 1), -jnp.inf)) @ grid
    k = jnp.log1p(-slope * excess).sum() / size
    return (size * k + _PRIOR_DRAWS * _PRIOR_K) / (size + _PRIOR_DRAWS), -k / slope

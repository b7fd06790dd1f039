"""Choose the particles that go on, and follow the survivors back."""

import jax
import jax.numpy as jnp

from rtjax.statespace import randomness

_MANY = 2048


def normalise(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weights that sum to one, and the log of the mean weight. If all are zero: equal weights, and -inf."""
    top = jnp.max(log_weights)
    weights = jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1.0)
    total = jnp.sum(weights)
    return weights / total, top + jnp.log(total / len(weights))


def effective_size(weights: jax.Array) -> jax.Array:
    """The number of equally weighted particles that these normalised weights are worth."""
    return 1 / jnp.sum(weights**2)


def systematic(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """``count`` indices at even spaces along the weights, in order.

    A particle's copies end at a place that its running sum gives directly, so no search is needed.
    """
    running = _running(weights)
    ends = jnp.ceil(running / running[-1] * count - randomness.uniforms(key, ())).astype(jnp.int32)
    return jnp.minimum(_running(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop")), len(weights) - 1)


def _running(values: jax.Array) -> jax.Array:
    """``cumsum``. For many particles on a CPU, a plain loop is five times faster than XLA's parallel form."""

    def in_turn(values: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda total, one: (total + one,) * 2, jnp.zeros((), values.dtype), values, unroll=8)[1]

    if len(values) < _MANY or values.dtype == jnp.float32:  # in float32, its rounding errors would add up
        return jnp.cumsum(values)
    return jax.lax.platform_dependent(values, cpu=in_turn, default=lambda x: jnp.cumsum(x, dtype=x.dtype))


def multinomial(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """``count`` independent indices."""
    running = _running(weights)
    chosen = jnp.searchsorted(running, randomness.uniforms(key, (count,)) * running[-1], side="right")
    return jnp.minimum(chosen, len(weights) - 1).astype(jnp.int32)


SCHEMES = {"systematic": systematic, "multinomial": multinomial}


def lineages(ancestors: jax.Array, last: jax.Array) -> jax.Array:
    """For each of the final particles ``last``, the index of its forebear at each step: (step, len(last)).

    ``ancestors`` (step, particle) holds the indices that were chosen at the end of each step.
    """
    return jax.lax.scan(lambda index, chosen: (chosen[index],) * 2, last, ancestors, reverse=True)[1]

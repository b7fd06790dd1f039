"""Tools for the gradient of a particle filter. None of them changes a value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from rtjax.statespace.protocol import PyTree


@jax.custom_jvp
def only_gradient(value: jax.Array) -> jax.Array:
    """Zero, with the gradient of ``value``. Unless that gradient is asked for, ``value`` is not computed."""
    return _zero_like(value)


def _zero_like(value: jax.Array) -> jax.Array:
    """XLA folds it to a constant. Until then ``vmap`` takes it to vary with ``value``, as it does the gradient."""
    return jnp.where(False, value, 0.0)


only_gradient.defjvp(lambda primals, tangents: (only_gradient(*primals), tangents[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_finite_gradient(function: Callable[[PyTree], jax.Array], arguments: PyTree) -> jax.Array:
    """``function(arguments)``, a number, with zero for each partial derivative that is not finite.

    A particle in which the epidemic has died out has such derivatives, and they would spoil the sum over all.
    """
    return function(arguments) + sum(_zero_like(jnp.sum(leaf)) for leaf in jax.tree.leaves(arguments))


@with_finite_gradient.defjvp
def _finite_tangent(
    function: Callable[[PyTree], jax.Array], primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[jax.Array, Any]:
    value, slopes = jax.value_and_grad(function, allow_int=True)(*primals)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents), strict=True)
    terms = (jnp.sum(jnp.where(jnp.isfinite(s), s, 0.0) * t) for s, t in pairs if s.dtype != jax.dtypes.float0)
    return value, sum(terms, jnp.zeros_like(value))

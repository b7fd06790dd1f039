"""Run one of a model's functions for all particles at once. The particle is the first axis of every leaf."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from rtjax.errors import InputError
from rtjax.inference.particle import randomness
from rtjax.statespace import samplers, sites
from rtjax.statespace.noise import from_normal
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

Steer = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
"""Turns standard normal noise (count, particle) into the noise to use, and each particle's log importance ratio."""


class Sampled(NamedTuple):
    value: PyTree
    """What the function returned."""
    sites: dict[str, jax.Array]
    outputs: dict[str, jax.Array]
    log_ratio: jax.Array | float = 0.0


class FromNoise:
    """A ``Draw`` that makes sites from the next normals of a vector where it can, and otherwise from a key."""

    def __init__(self, noise: jax.Array | None, key: jax.Array | None = None) -> None:
        """Without ``noise``, it only counts the normals that are needed."""
        self.noise, self.key = noise, key
        self.used = self.keys_used = 0
        self.smooth = True
        """Whether every site so far was a smooth function of one normal an element."""

    def __call__(self, name: str, distribution: dist.Distribution) -> jax.Array:
        shape, count = distribution.shape(), samplers.normals_needed(distribution)
        if count is None and _has_quantiles(distribution):
            return from_normal(name, distribution, self._take(shape))
        self.smooth = False
        if count is not None:
            return samplers.from_normals(distribution, self._take((count, *shape)))
        self.keys_used += 1
        key = jax.random.key(0) if self.key is None else self.key
        return distribution.sample(jax.random.fold_in(key, self.keys_used))

    def _take(self, shape: tuple[int, ...]) -> jax.Array:
        start, self.used = self.used, self.used + math.prod(shape)
        return jnp.zeros(shape) if self.noise is None else self.noise[start : self.used].reshape(shape)


def _has_quantiles(distribution: dist.Distribution) -> bool:
    try:
        drawn = jax.eval_shape(lambda: from_normal("", distribution, jnp.zeros(distribution.shape())))
    except (InputError, NotImplementedError, TypeError, ValueError):
        return False
    return bool(drawn.shape == distribution.shape())


def rehearse(function: Callable[..., PyTree], *args: PyTree) -> tuple[Sampled, FromNoise]:
    """The shapes of one particle's results, and the draw that counted its normals. Nothing is computed."""
    draw = FromNoise(None)
    return jax.eval_shape(lambda *one: _sampled(sites.call(function, *one, draw=draw)), *args), draw


def sample_all(
    function: Callable[..., PyTree], key: jax.Array, particles: int, *args: PyTree, steer: Steer | None = None
) -> Sampled:
    """Sample ``function`` for each particle. ``args`` differ by particle; close over whatever they share."""
    _, counted = rehearse(function, *jax.tree.map(lambda leaf: leaf[0], args))
    noise, log_ratio = randomness.normals(key, (counted.used, particles)), jnp.zeros(())
    if steer is not None:
        noise, log_ratio = steer(noise)
    keys = jax.random.split(key, particles) if counted.keys_used else None

    def one(noise: jax.Array, key: jax.Array | None, args: PyTree) -> Sampled:
        return _sampled(sites.call(function, *args, draw=FromNoise(noise, key)))

    return jax.vmap(one, in_axes=(1, 0, 0))(noise, keys, args)._replace(log_ratio=log_ratio)


def _sampled(call: sites.Call) -> Sampled:
    return Sampled(call.value, {name: site.value for name, site in call.sites.items()}, call.outputs)


def settled(model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree) -> PyTree:
    """One particle's first state, in the types and shapes that ``transition`` returns, as a loop needs them."""
    after = rehearse(model.transition, params, state, inputs)[0].value
    if jax.tree.structure(state) != jax.tree.structure(after):  # type: ignore[operator]
        raise InputError(
            f"The model's initial returns {jax.tree.structure(state)}, but its transition returns "
            f"{jax.tree.structure(after)}. Return a state of the same form from both."
        )

    def like(leaf: Any, other: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(leaf, jnp.result_type(leaf, other.dtype)), other.shape)

    return jax.tree.map(like, state, after)


def log_weight(model: StateSpaceModel, params: PyTree, state: PyTree, now: Series) -> jax.Array:
    """The log density of one step's data for one particle. Where that is not a number, the weight is zero."""
    return or_impossible(sites.log_likelihood(sites.observe(model, params, state, now.inputs, now.observed), now.mask))


def or_impossible(logs: jax.Array) -> jax.Array:
    """With -inf in place of NaN and +inf."""
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)

"""Run one of a model's functions for all particles at once. The particle is the first axis of every leaf."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import Drawn, FromNoise, rehearse, sample_one
from rtjax.statespace.gradients import with_finite_gradient
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

Steer = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
"""Turns standard normal noise (count, particle) into the noise to use, and each particle's log importance ratio."""


def sample_all(
    function: Callable[..., PyTree], key: jax.Array, particles: int, *args: PyTree, steer: Steer | None = None
) -> Drawn:
    """Sample ``function`` for each particle. ``args`` differ by particle; close over whatever they share."""
    _, counted = rehearse(function, *jax.tree.map(lambda leaf: leaf[0], args))
    noise, log_ratio = randomness.normals(key, (counted.used, particles)), jnp.zeros(())
    if steer is not None:
        noise, log_ratio = steer(noise)
    uniforms = randomness.uniforms(randomness.branch(key, particles), (counted.uniforms_used, particles))
    keys = jax.random.split(key, particles) if counted.keys_used else None

    def one(noise: jax.Array, uniforms: jax.Array, key: jax.Array | None, args: PyTree) -> Drawn:
        return sample_one(function, *args, draw=FromNoise(noise, key, uniforms))

    sampled = jax.vmap(one, in_axes=(1, 1, 0, 0))(noise, uniforms, keys, args)
    return sampled._replace(log_ratio=log_ratio + sampled.log_ratio)


def log_weight(model: StateSpaceModel, params: PyTree, state: PyTree, now: Series) -> jax.Array:
    """The log density of one step's data for one particle. Where that is not a number, the weight is zero."""

    def of_site(name: str, arguments: tuple[StateSpaceModel, PyTree, PyTree, Series]) -> jax.Array:
        model, params, state, now = arguments
        return sites.log_likelihood(
            sites.observe(model, params, state, now.inputs, now.observed), {name: now.mask[name]}
        )

    terms = (with_finite_gradient(partial(of_site, name), (model, params, state, now)) for name in now.mask)
    return or_impossible(sum(terms, jnp.zeros(())))


def observed_terms(arguments: tuple[StateSpaceModel, PyTree, PyTree, Series]) -> jax.Array:
    """The sum of the terms of ``observe``, from the model, its parameters, one particle's state and the step."""
    model, params, state, now = arguments
    return sites.plus_terms(jnp.zeros(()), sites.observe(model, params, state, now.inputs, now.observed).log_terms)


def reweighed(log_weights: jax.Array, *log_terms: dict[str, jax.Array], counted: Either | bool = True) -> jax.Array:
    """With a model's own terms, if it has any. Where one is not a number, the weight is zero."""
    return or_impossible(sites.plus_terms(log_weights, *log_terms, counted=counted)) if any(log_terms) else log_weights


def or_impossible(logs: jax.Array) -> jax.Array:
    """With -inf in place of NaN and +inf."""
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)

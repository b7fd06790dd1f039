"""One step of the auxiliary particle filter with Liu and West's regeneration (Algorithm 2 of Lamprinakou and Gandy)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rtjax.core.pytrees import pytree
from rtjax.inference import parallel
from rtjax.inference.kdpf import look_ahead
from rtjax.inference.particle import resampling
from rtjax.inference.particle.propagation import log_weight, or_impossible, reweighed, sample_all
from rtjax.statespace import randomness, sites
from rtjax.statespace.drawing import settled
from rtjax.statespace.parameters import constrain, unconstrain
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel


@pytree
@dataclass(frozen=True)
class Method:
    discount: Any
    ess_threshold: Any
    particles: int = field(metadata={"static": True})
    resampling: str = field(metadata={"static": True})
    look_ahead: str = field(metadata={"static": True})


class Cloud(NamedTuple):
    free: jax.Array
    """(particle, parameter): the static parameters, unconstrained."""
    state: PyTree
    log_weights: jax.Array
    """Their mean estimates the likelihood so far."""
    powers: dict[str, jax.Array]
    """By observed site: how much the next look ahead flattens its density."""


class Info(NamedTuple):
    parents: jax.Array
    """(particle,): the index of each one before this step."""
    weights: jax.Array
    log_likelihood: jax.Array
    first_ess: jax.Array
    """Of the first-stage weights, which decide whether to resample."""
    outputs: dict[str, jax.Array]
    observed: dict[str, Any]
    """The distributions of the sites of ``observe``, stacked by particle."""


@parallel.kernel
def init(model: StateSpaceModel, now: Series, key: jax.Array, method: Method) -> Cloud:
    """Draws from the prior, before the step ``now``."""
    count, (prior_key, state_key) = method.particles, jax.random.split(key)
    prior = sample_all(model.prior, prior_key, count)
    drawn = prior.sites
    free = jax.vmap(lambda own: unconstrain(sites.call(model.prior, draw=sites.given(own))), axis_size=count)(drawn)

    def initial(own: jax.Array) -> PyTree:
        params = _params(model, own)
        return settled(model, params, model.initial(params), now.inputs)

    powers = {name: jnp.full(mask.shape, look_ahead.FIRST_POWER, float) for name, mask in now.mask.items()}
    first = sample_all(initial, state_key, count, free)
    return Cloud(free, first.value, reweighed(jnp.zeros(count), prior.log_terms, first.log_terms), powers)


@parallel.kernel
def step(
    model: StateSpaceModel, cloud: Cloud, now: Series, key: jax.Array, method: Method, fitted: Any = True
) -> tuple[Cloud, Info]:
    """Select, regenerate, propagate and weigh. A step without data selects nothing. Terms count if it is ``fitted``."""
    select_key, move_key = jax.random.split(key)
    any_seen = jnp.stack([mask.any() for mask in now.mask.values()]).any()

    def select() -> tuple[Cloud, jax.Array, jax.Array, dict]:
        return _select(model, cloud, now, select_key, method)

    def skip() -> tuple[Cloud, jax.Array, jax.Array, dict]:
        ess = resampling.effective_size(resampling.normalise(cloud.log_weights)[0])
        blank = {name: jnp.zeros((method.particles, *now.observed[name].shape)) for name in now.mask}
        return cloud, jnp.arange(method.particles, dtype=jnp.int32), ess, blank

    cloud, parents, first_ess, guessed = jax.lax.cond(any_seen, select, skip)
    moved = _propagate(model, cloud.free, cloud.state, now, move_key)

    def weigh(free: jax.Array, state: PyTree, guessed: dict) -> tuple[jax.Array, dict, dict, dict]:
        seen = sites.observe(model, _params(model, free), state, now.inputs, now.observed)
        distributions = {name: site.distribution for name, site in seen.sites.items()}
        fit = reweighed(or_impossible(sites.log_likelihood(seen, now.mask)), seen.log_terms, counted=fitted)
        return fit, seen.outputs, distributions, look_ahead.surprises(seen.sites, guessed)

    state = jax.tree.map(lambda new, old: new.astype(old.dtype), moved.value, cloud.state)
    fit, outputs, observed, surprises = jax.vmap(weigh)(cloud.free, state, guessed)
    powers = jax.tree.map(look_ahead.next_power, surprises, now.mask, cloud.powers)
    cloud = Cloud(cloud.free, state, reweighed(cloud.log_weights + fit, moved.log_terms, counted=fitted), powers)
    return cloud, Info(parents, *resampling.normalise(cloud.log_weights), first_ess, moved.outputs | outputs, observed)


@parallel.kernel
def named_parameters(model: StateSpaceModel, free: jax.Array) -> dict[str, jax.Array]:
    """The sites of ``prior``, from (draw, parameter)."""
    return jax.vmap(lambda own: constrain(model.prior, own).named)(free)


def shrink(free: jax.Array, weights: jax.Array, discount: Any) -> tuple[jax.Array, jax.Array]:
    """The centres (particle, parameter) of Liu and West's kernels, and a square root of their covariance.

    Their mixture has the mean and covariance of the particles, so regenerating adds no spread.
    """
    kept = (3 * discount - 1) / (2 * discount)
    centred = free - weights @ free
    values, vectors = jnp.linalg.eigh((centred.T * weights) @ centred)  # Cholesky fails once particles coincide
    return free - (1 - kept) * centred, vectors * jnp.sqrt((1 - kept**2) * jnp.maximum(values, 0.0))


def _select(
    model: StateSpaceModel, cloud: Cloud, now: Series, key: jax.Array, method: Method
) -> tuple[Cloud, jax.Array, jax.Array, dict]:
    count, (guess_key, choice_key, kernel_key) = method.particles, jax.random.split(key, 3)
    weights = resampling.normalise(cloud.log_weights)[0]
    centres, root = shrink(cloud.free, weights, method.discount)
    ahead, guessed = _first_stage(model, cloud._replace(free=centres), weights, now, guess_key, method)
    chances, log_mean = resampling.normalise(cloud.log_weights + ahead)
    ess = resampling.effective_size(chances)

    due = ess < method.ess_threshold * count
    chosen = resampling.SCHEMES[method.resampling](choice_key, chances, count)
    parents = jnp.where(due, chosen, jnp.arange(count, dtype=jnp.int32))
    centres, state, guessed = jax.tree.map(
        lambda leaf: leaf.at[parents].get(mode="promise_in_bounds"), (centres, cloud.state, guessed)
    )
    free = centres + randomness.normals(kernel_key, centres.shape) @ root.T
    log_weights = jnp.where(due, log_mean - ahead[parents], cloud.log_weights)
    return Cloud(free, state, log_weights, cloud.powers), parents, ess, guessed


def _first_stage(
    model: StateSpaceModel, cloud: Cloud, weights: jax.Array, now: Series, key: jax.Array, method: Method
) -> tuple[jax.Array, dict]:
    """Each particle's log first-stage weight, and the observed means that it guessed."""
    if method.look_ahead == "mean":
        guessed = jax.vmap(
            lambda free, state, key: look_ahead.guess(model, _params(model, free), state, now, cloud.powers, key)
        )(cloud.free, cloud.state, jax.random.split(key, method.particles))
        return look_ahead.defended(guessed.log_density, weights), guessed.means
    blank = {name: jnp.zeros((method.particles, *now.observed[name].shape)) for name in now.mask}
    if method.look_ahead == "none":
        return jnp.zeros(method.particles), blank
    trial = _propagate(model, cloud.free, cloud.state, now, key).value
    fit = jax.vmap(lambda free, state: log_weight(model, _params(model, free), state, now))(cloud.free, trial)
    return jnp.maximum(fit, -1e6), blank  # a trial that is impossible does not make its particle so


def _propagate(model: StateSpaceModel, free: jax.Array, state: PyTree, now: Series, key: jax.Array) -> Any:
    def transition(own: jax.Array, one: PyTree) -> PyTree:
        return model.transition(_params(model, own), one, now.inputs)

    return sample_all(transition, key, len(free), free, state)


def _params(model: StateSpaceModel, free: jax.Array) -> PyTree:
    return constrain(model.prior, free).value

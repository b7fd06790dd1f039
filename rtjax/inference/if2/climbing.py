"""Passes of IF2 whose steps shrink by a schedule, and follow each swarm's own shape. All of it is pure."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32
from numpyro.distributions import Distribution, biject_to

from rtjax.errors import InputError
from rtjax.inference import parallel
from rtjax.inference.if2 import kernel
from rtjax.inference.if2.kernel import Carrier, StepSizes
from rtjax.inference.particle.filtering import has_data
from rtjax.inference.particle.propagation import sample_all
from rtjax.inference.particle.statics import WithoutStatics
from rtjax.statespace import dependence, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.parameters import free_shape
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel
from rtjax.statespace.randomness import key_from
from rtjax.statespace.statements import Unmasked

BATCH = 4

_PRIOR_DRAWS = 512
_SPREAD = 3.0  # a late step is at most this many of the swarm's own standard deviations
_LATER = 0.25  # all the steps within a pass together, relative to the one before it
_LEARNING = 0.3  # how fast the step before a pass takes on the swarm's correlations, and so follows a ridge
_INNER = 3.0  # a logit: 5% of a bounded range from its end
_TIGHTEST = 1 / 30  # how far a tight swarm may shorten the steps that the schedule gives
_HALF_IQR = 0.6745  # of a standard normal


@jax.tree_util.register_static
@dataclass(frozen=True)
class Aim:
    with_prior: bool


class Terrain(NamedTuple):
    """What the prior says of a *vector*: the free parameters, unconstrained."""

    draws: Float[Either, "draw parameter"]
    scales: Float[Either, " parameter"]
    """Its standard deviations, from its quartiles, as its tails may be heavy."""
    inner: Float[Either, "2 parameter"]
    """Where the early passes are kept. Near the end of a range steps hardly matter, which attracts a swarm."""
    only_initial: Bool[Either, " parameter"]
    """Whether only ``initial`` reads it. Steps of it within a pass would be pure noise."""


class Schedule(NamedTuple):
    reach: Float[Either, " pass"]
    """How far the pass may wander, as a share of the prior's scales."""
    early: Bool[Either, " pass"]
    measures: Bool[Either, " pass"]
    """Such a pass, whose reach is zero, only estimates the likelihood at the swarm's mean."""


class Given(NamedTuple):
    model: StateSpaceModel
    series: Series
    length: Any
    terrain: Terrain
    schedule: Schedule
    aim: Aim


class Swarms(NamedTuple):
    particles: Float[Either, "*start particle parameter"]
    correlations: Float[Either, "*start parameter parameter"]
    held: dict[str, Either]
    seeds: UInt32[Either, "*start pass 2"]


class Passes(NamedTuple):
    means: Float[Either, "*start pass parameter"]
    log_likelihood: Float[Either, "*start pass"]
    """Of the perturbed model."""
    unbiased: Float[Either, "*start pass"]
    """The same, but -inf if some row had no particle to explain it."""


def free_sites(model: StateSpaceModel, held: dict[str, Any]) -> dict[str, Distribution]:
    found = sites.call(model.prior, draw=sites.placeholder).sites
    free = {name: site.distribution for name, site in found.items() if name not in held}
    if discrete := [name for name, distribution in free.items() if distribution.support.is_discrete]:
        raise InputError(f"Iterated filtering cannot move the discrete parameter {discrete[0]!r}. Hold it fixed.")
    return free


def ends(distribution: Distribution) -> tuple[Any, Any] | None:
    """Of its range, if that has two."""
    support = getattr(distribution.support, "base_constraint", distribution.support)
    bounded = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
    return (support.lower_bound, support.upper_bound) if bounded else None


@parallel.chore
def terrain_of(model: StateSpaceModel, series: Series, held: dict[str, Either], seed: jax.Array) -> Terrain:
    free = free_sites(model, held)
    if not free:
        return Terrain(jnp.zeros((_PRIOR_DRAWS, 0)), jnp.zeros(0), jnp.zeros((2, 0)), jnp.zeros(0, bool))

    def vector(values: dict) -> jax.Array:
        found = sites.call(model.prior, draw=sites.given(values | held)).sites
        return jnp.concatenate([biject_to(found[name].distribution.support).inv(values[name]).ravel() for name in free])

    start = Unmasked(WithoutStatics(model, held, tuple(free)).initial)
    drawn = sample_all(lambda: start(None)[0], key_from(seed), _PRIOR_DRAWS)
    draws, read = only_finite(jax.vmap(vector)(drawn.value)), _read_in_steps(model, series)
    low, lower, upper, high = jnp.quantile(draws, np.array([0.002, 0.25, 0.75, 0.95]), axis=0)
    sizes = [math.prod(free_shape(distribution)) for distribution in free.values()]
    bounded = np.repeat([ends(distribution) is not None for distribution in free.values()], sizes)
    inner = jnp.where(
        bounded, jnp.stack([jnp.minimum(low, -_INNER), jnp.maximum(high, _INNER)]), np.c_[[-np.inf, np.inf]]
    )
    return Terrain(draws, (upper - lower) / (2 * _HALF_IQR), inner, np.repeat([not read[name] for name in free], sizes))


def only_finite(vectors: jax.Array) -> jax.Array:
    """Each row that is not finite gives way to one that is."""
    finite = jnp.isfinite(vectors).all(axis=1)
    others = jnp.flatnonzero(finite, size=len(vectors))[jnp.arange(len(vectors))[::-1] % jnp.maximum(finite.sum(), 1)]
    return jnp.where(finite[:, None], vectors, vectors[others])


def climb(given: Given, swarms: Swarms) -> tuple[Swarms, Passes]:
    """Take each swarm through the schedule, in batches under ``vmap``. On the host the batches run on all cores."""
    most = 1 if parallel.on_cpu() else -(-len(swarms.particles) // BATCH)
    return parallel.in_batches(lambda batches: _batch(given, batches, most), swarms, BATCH)


@parallel.by_row
def _batch(given: Given, swarms: Swarms) -> tuple[Swarms, Passes]:
    return jax.vmap(lambda one: jax.lax.scan(partial(one_pass, given), one, (given.schedule, one.seeds)))(swarms)


def one_pass(given: Given, swarm: Swarms, slices: tuple[Schedule, jax.Array]) -> tuple[Swarms, Passes]:
    (model, series, length, terrain, _, aim), ((reach, early, measures), seed) = given, slices
    sd, size = reach * terrain.scales, len(terrain.scales)
    # A vague prior's scale says nothing of how sharp the peak is.
    sd = jnp.where(early, sd, jnp.clip(_SPREAD * swarm.particles.std(axis=0), _TIGHTEST * sd, sd))
    later = jnp.where(terrain.only_initial, 0.0, _LATER * sd / jnp.sqrt(jax.vmap(has_data)(series).sum()))
    steps = StepSizes(sd[:, None] * (jnp.linalg.cholesky(swarm.correlations) if size else swarm.correlations), later)
    begin = jnp.where(measures, swarm.particles.mean(axis=0), swarm.particles)
    moved, info = kernel.step(key_from(seed), begin, Carrier(model, swarm.held), series, length, steps, aim.with_prior)
    mean, correlations = moved.mean(axis=0), swarm.correlations + _LEARNING * (_correlation(moved) - swarm.correlations)
    moved += jnp.where(early, jnp.clip(mean, *terrain.inner) - mean, 0.0)
    swarm = swarm._replace(particles=jnp.where(measures, swarm.particles, moved), correlations=correlations)
    return swarm, Passes(mean, info.log_likelihood, jnp.where(info.lost > 0, -jnp.inf, info.log_likelihood))


def _correlation(particles: jax.Array) -> jax.Array:
    """Of a swarm's parameters, kept a little away from singular."""
    centred = particles - particles.mean(axis=0)
    scaled = centred / (jnp.linalg.norm(centred, axis=0) + 1e-9)
    return jnp.where(jnp.eye(particles.shape[1], dtype=bool), 1.0, 0.995 * scaled.T @ scaled)


def _read_in_steps(model: StateSpaceModel, series: Series) -> dict[str, bool]:
    """By site of ``prior``: whether ``transition`` or ``observe`` uses it."""
    prior, inputs = sites.call(model.prior, draw=sites.placeholder), jax.tree.map(lambda leaf: leaf[0], series.inputs)

    def one_step(values: dict, state: PyTree) -> PyTree:
        return dependence.whole_step(model, sites.call(model.prior, draw=sites.given(values)).value, state, inputs)

    values = {name: site.value for name, site in prior.sites.items()}
    return dependence.used(one_step, values, rehearse(model.initial, prior.value)[0].value)[0]

"""Find the posterior by adaptive importance sampling, and measure how well a filter estimates its density there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from rtjax.inference import parallel
from rtjax.inference.if2 import climbing
from rtjax.inference.particle.propagation import sample_all
from rtjax.inference.pmmh.estimator import BATCH, Estimator, new_seeds
from rtjax.inference.pmmh.mixture import Mixture, Points
from rtjax.inference.pmmh.references import Data, References, extended
from rtjax.statespace import randomness, sites
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.parameters import constrain, unconstrain
from rtjax.statespace.protocol import StateSpaceModel
from rtjax.statespace.statements import Unmasked

MOST_ROUNDS = 20
POINTS, REPEATS = 4, 8
"""The variance of the log likelihood is measured by so many filters at each of so many points."""

_PRIOR_DRAWS = 1024
_CHECK_PARTICLES = 2048
_STARTS, _SEARCH_PARTICLES = 8, 512
_REACH = np.geomspace(0.7, 0.1, 24).tolist()
_HEIGHT_FILTERS = 2
_RIVAL = 8.0  # a mode whose log density is this far below the best one's is still proposed from


class Modes(NamedTuple):
    """Where iterated filtering ended."""

    swarms: Float[Array, "start particle parameter"]
    log_likelihoods: Float[Array, "start filter"]
    scales: Float[Array, " parameter"]


class Comparison(NamedTuple):
    """Of a guided filter with a large bootstrap filter."""

    misses_a_mode: Bool[Array, ""]
    """A guide follows one mode of the states. If there are others, the bootstrap filter finds more likelihood."""
    is_noisier: Bool[Array, ""]


def draws_counts(data: Data) -> bool:
    """Whether a transition has sites that no guide can steer."""
    params = rehearse(data.model.prior)[0].value
    state, inputs = rehearse(data.model.initial, params)[0].value, jax.tree.map(lambda x: x[0], data.series.inputs)
    return not rehearse(data.model.transition, params, state, inputs)[1].smooth


def size_of(model: StateSpaceModel) -> int:
    """Of a vector of parameters."""
    return jax.eval_shape(lambda: unconstrain(sites.call(model.prior, draw=sites.placeholder))).size


def points_a_chain(size: int, chains: int, guided: bool) -> int:
    """In each round of the search, which the chains share."""
    count, unit = min(32 * (size + 1), 512) if size else BATCH, BATCH if guided else 1
    return -(-count // (chains * unit)) * unit


def by_iterated_filtering(data: Data, seed: Any) -> Modes:
    """Most prior draws of a count model lose the data, and say nothing. Under a trace, or on the host."""
    shares, measured = np.append(_REACH, np.zeros(_HEIGHT_FILTERS)), np.arange(len(_REACH) + _HEIGHT_FILTERS)
    schedule = climbing.Schedule(shares, 2 * measured < len(_REACH), measured >= len(_REACH))
    terrain, swarms = _swarms(data, seed)
    ended, passes = climbing.climb(climbing.Given(*data, terrain, schedule, climbing.Aim(True)), swarms)
    return Modes(ended.particles, passes.unbiased[:, len(_REACH) :], terrain.scales)


@parallel.chore
def _swarms(data: Data, seed: jax.Array) -> tuple[climbing.Terrain, climbing.Swarms]:
    for_prior, for_passes = randomness.branches(randomness.branch(randomness.key_from(seed), 2**30), (2,))
    terrain = climbing.terrain_of(data.model, data.series, {}, jax.random.key_data(for_prior))
    particles = jnp.repeat(terrain.draws[:_STARTS, None], _SEARCH_PARTICLES, axis=1)
    correlations = jnp.tile(jnp.eye(particles.shape[2]), (_STARTS, 1, 1))
    seeds = new_seeds(for_passes, _STARTS, len(_REACH) + _HEIGHT_FILTERS)
    return terrain, climbing.Swarms(particles, correlations, {}, seeds)


def first_points(
    key: jax.Array, model: StateSpaceModel, modes: Modes | None, count: int
) -> tuple[Points, Float[Array, " point"], Mixture]:
    """Draws from the prior, or from around the ``modes``; their log density; and a mixture of their centre and sd."""

    def free(values: dict[str, jax.Array]) -> jax.Array:
        return unconstrain(sites.call(model.prior, draw=sites.given(values)))

    prior, keys, many = Unmasked(model.prior), randomness.branches(key, (3,)), max(count, _PRIOR_DRAWS)
    points = climbing.only_finite(jax.vmap(free, axis_size=many)(sample_all(prior, keys[0], many).sites))
    densities = jax.vmap(lambda vector: constrain(prior, vector).log_prior)(points[:count])
    if modes is not None:
        heights = logsumexp(modes.log_likelihoods, axis=1)
        weights = jnp.repeat(heights >= heights.max() - _RIVAL, modes.swarms.shape[1])
        swarms = jax.lax.collapse(modes.swarms, 0, 2)
        near = Mixture.around(swarms[0], _REACH[-1] * modes.scales)
        near = near.refitted(keys[1], swarms, 200 * weights / weights.sum())
        near, found = near._replace(factors=1.5 * near.factors), jnp.isfinite(heights).any()
        points = jnp.where(found, near.draw(keys[2], many), points)
        densities = jnp.where(found, near.log_density(points[:count]), densities)
    return points[:count], densities, Mixture.around(jnp.median(points, axis=0), points.std(axis=0))


@parallel.chore
def referenced(known: References, data: Data, mixture: Mixture, count: jax.Array) -> References:
    """With ``count`` more references: at the mixture's centre, and then at both ends of each parameter."""
    scales = jnp.sqrt(jnp.diag(mixture.covariance))
    reach = 2.5 * mixture.covariance / scales[:, None]  # the other parameters follow along the ridge
    vectors = mixture.centres[0] + jnp.vstack([jnp.zeros((1, len(scales))), reach, -reach])

    def extend(index: jax.Array, known: References) -> References:
        return extended(known, data, vectors[index])._replace(scales=scales)

    return jax.lax.fori_loop(0, count, extend, known)


def variance_of(log_likelihoods: Float[Array, "point repeat"]) -> jax.Array:
    finite = jnp.isfinite(log_likelihoods).all()
    return jnp.where(finite, jnp.var(log_likelihoods, axis=1, ddof=1).mean(), jnp.inf)


def compared(guided: Estimator, vectors: Any, seeds: Any, log_likelihoods: Any, tolerated: float) -> Comparison:
    """The guided filter gave ``log_likelihoods`` at these vectors. Under a trace, or on the host."""
    plain = guided._replace(references=None).with_particles(_CHECK_PARTICLES)
    return _compared(log_likelihoods, plain.all(vectors, seeds).log_likelihood, tolerated)


@parallel.chore
def _compared(guided: jax.Array, plain: jax.Array, tolerated: jax.Array) -> Comparison:
    plain = plain.reshape(guided.shape)
    variance, plain_variance = variance_of(guided), variance_of(plain)
    gains = logsumexp(plain, axis=1) - logsumexp(guided, axis=1)
    return Comparison(
        _finds_more(gains, variance, plain_variance), (plain_variance <= variance) & (variance > tolerated)
    )


def _finds_more(gains: jax.Array, variance: jax.Array, plain_variance: jax.Array) -> jax.Array:
    """A very noisy estimate is often a few times too high by luck; by Markov's inequality, seldom fifty times."""
    margin = jnp.where(plain_variance <= 4, 0.2 + 3 * jnp.sqrt((variance + plain_variance) / (POINTS * REPEATS)), 4.0)
    return jnp.median(gains) > margin

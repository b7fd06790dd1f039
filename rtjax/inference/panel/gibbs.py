"""Particle marginal Metropolis-Hastings for a panel, within Gibbs.

Two moves take turns. In one, each unit proposes new values of its own parameters, and accepts them by its own filter.
The other proposes the shared ones, carries each unit's own along as they are correlated, and is judged by all filters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from rtjax.inference import parallel
from rtjax.inference.outcomes import Draw
from rtjax.inference.panel.iterated import Layout
from rtjax.inference.particle.filtering import Filtered, Method, run_filter
from rtjax.inference.particle.propagation import or_impossible, reweighed
from rtjax.inference.particle.trajectories import draw_lineages, replay
from rtjax.statespace import randomness
from rtjax.statespace.arrays import Either, either

STRETCH = 25
"""Iterations in one call. Each has both moves."""


class Position(NamedTuple):
    vectors: Float[Either, "*chain unit parameter"]
    seeds: UInt32[Either, "*chain unit 2"]
    """Of the filters that judged them, so that those can be run again."""
    own: Float[Either, "*chain unit"]
    """The log of the estimated likelihood, plus the log prior of the unit's own parameters."""
    shared: Float[Either, "*chain unit"]
    """The log prior of the shared ones."""


class Walks(NamedTuple):
    """Roots of the steps' covariances. The shared move has one noise for all units."""

    own: Float[Either, "unit parameter parameter"]
    shared: Float[Either, "unit parameter parameter"]

    @classmethod
    def of(cls, covariances: np.ndarray, shared: Bool[np.ndarray, " parameter"], log_scales: np.ndarray) -> "Walks":
        """From a guess at each unit's posterior covariance. The last of the ``log_scales`` is the shared move's."""
        order = np.argsort(~shared, kind="stable")
        back = np.argsort(order)
        roots = np.linalg.cholesky(covariances[:, order][:, :, order])[:, back][:, :, back]
        roots[:, shared] = roots[0, shared]
        sizes = 2.38 * np.exp(log_scales)[:, None, None]
        own, common = (roots * part / np.sqrt(max(part.sum(), 1)) for part in (~shared, shared))
        return cls(sizes[:-1] * own, sizes[-1] * common)


def _filter(
    layout: Layout, method: Method, unit: jax.Array, vector: jax.Array, seed: jax.Array, *, record: bool = False
) -> tuple[Filtered, jax.Array, jax.Array]:
    (model, series, steps), (prior, shared, own) = layout.units.at(unit), layout.prior(unit, vector)
    found = run_filter(model, series, prior.value, randomness.key_from(seed), method, steps=steps, record=record)
    return found, or_impossible(own + reweighed(found.log_likelihood, prior.log_terms)), or_impossible(shared)


@parallel.by_row
def advance(
    given: tuple[Layout, Method, Walks], row: tuple[Position, jax.Array]
) -> tuple[Position, Bool[jax.Array, "iteration 2 unit"]]:
    """A chain's stretch, from its position and a seed: the position after each iteration, and what was accepted."""
    (layout, method, walks), (count, size) = given, row[0].vectors.shape

    def move(held: Position, slices: tuple[jax.Array, jax.Array]) -> tuple[Position, tuple[Position, jax.Array]]:
        key, together = slices
        noise = randomness.normals(randomness.branch(key, 0), (count, size, 1))
        vectors = held.vectors + jnp.where(together, walks.shared @ noise[0], walks.own @ noise)[..., 0]
        seeds = jax.random.key_data(randomness.branches(randomness.branch(key, 1), (count,)))
        logs = parallel.each(lambda own: _filter(layout, method, *own)[1:], (jnp.arange(count), vectors, seeds))
        tried, thresholds = Position(vectors, seeds, *logs), jnp.log(randomness.uniforms(key, (count,)))
        gains = tried.own - held.own
        accepted = jnp.where(
            together, thresholds[0] < gains.sum() + (tried.shared - held.shared)[0], thresholds < gains
        )
        held = jax.vmap(either)(accepted, tried, held)
        return held, (held, accepted)

    slices = randomness.branches(randomness.key_from(row[1]), (2 * STRETCH,)), np.arange(2 * STRETCH) % 2 == 1
    positions, accepted = jax.lax.scan(move, row[0], slices)[1]
    return jax.tree.map(lambda leaf: leaf[1::2], positions), accepted.reshape(STRETCH, 2, count)


@parallel.by_row
def trajectory(given: tuple[Layout, Method], row: tuple[jax.Array, jax.Array, jax.Array, jax.Array]) -> Draw:
    """One path from the filter of a unit, a vector and a seed, picked by another seed."""
    (layout, method), (unit, vector, seed, pick) = given, row
    prior, keys = layout.prior(unit, vector)[0], randomness.branches(randomness.key_from(pick), (2,))
    lineages = draw_lineages(_filter(layout, method, unit, vector, seed, record=True)[0], keys[0], 1)
    drawn = replay(*layout.units.at(unit), prior.value, jax.tree.map(lambda leaf: leaf[0], lineages), keys[1])
    values = {name: site.value for name, site in prior.sites.items()}
    return drawn._replace(parameters=values | prior.outputs | drawn.parameters)

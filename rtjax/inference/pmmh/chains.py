"""A Metropolis-Hastings chain, and the adaptation of its proposals.

Most proposals are drawn afresh from a mixture, and the rest are steps of a random walk. The former do not depend on
where the chain is, so their filters run as one batch, and they are also an importance sample for the evidence.

A guided filter's estimate is nearly smooth in the parameters for a given seed, so some steps keep the seed. A chain
that holds a lucky estimate can then walk away with it, where any new estimate would be rejected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rtjax.inference.pmmh.estimator import Estimates, Estimator, Seeds, new_seeds
from rtjax.inference.pmmh.kernel import accepts
from rtjax.inference.pmmh.mixture import Mixture, flattened
from rtjax.statespace import randomness

SEGMENT = 64
"""Iterations between two adaptations. Each segment has random numbers of its own."""

_WALK_ACCEPTANCE = 0.15  # lower than for an exact likelihood, whose noise rejects steps of any size
_POOR_ACCEPTANCE = 0.05
_REMEMBERED = 16  # segments, whose fresh proposals the mixture is fitted to
_MOST_VISITS = 512  # of each chain, likewise


class Position(NamedTuple):
    vector: Float[Array, "*batch parameter"]
    seed: Seeds
    """Of the filter whose estimate the chain holds."""
    log_target: Float[Array, "*batch"]

    @property
    def tag(self) -> Float[Array, "*batch"]:
        """A random number that changes just when the filter does. Its ESS is that of the trajectories' sources."""
        return (self.seed[..., 0] >> 8) / 2**24


class Moves(NamedTuple):
    """Each leaf starts with (chain, iteration), or within one chain with (iteration,)."""

    position: Position
    accepted: jax.Array
    walked: jax.Array
    proposed: jax.Array
    estimates: Estimates
    log_weight: jax.Array
    """Of the proposal against the mixture. It has no meaning for a step of the walk."""


class Proposals(NamedTuple):
    mixture: Mixture
    stride: Float[Array, ""]
    """Of the walk, relative to the best one for a normal posterior."""
    mostly_walk: Bool[Array, ""]


class Plan(NamedTuple):
    """All that is random in some iterations of one chain. Each leaf starts with (iteration,)."""

    walked: jax.Array
    same_seed: jax.Array
    vectors: jax.Array
    """A fresh proposal, or a step of the walk."""
    seeds: Seeds
    log_uniforms: jax.Array


def plan(key: jax.Array, estimator: Estimator, proposals: Proposals, walks: jax.Array | bool = True) -> Plan:
    """For one segment. Unless it ``walks``, every proposal is fresh."""
    mixture, keys, index = proposals.mixture, randomness.branches(key, (4,)), jnp.arange(SEGMENT)
    size = mixture.centres.shape[1]
    walked = jnp.where(proposals.mostly_walk, index % 4 < 3, index % max(estimator.batch, 4) == 0) & (size > 0) & walks
    steps = randomness.normals(keys[0], (SEGMENT, size)) @ mixture.factors[0].T
    steps *= 2.38 * proposals.stride / max(size, 1) ** 0.5
    return Plan(
        walked,
        walked & (index % 2 == 0) & (estimator.references is not None),
        jnp.where(walked[:, None], steps, mixture.draw(keys[1], SEGMENT)),
        new_seeds(keys[2], SEGMENT),
        jnp.log1p(-randomness.uniforms(keys[3], (SEGMENT,))),
    )


def blank(position: Position, iterations: int) -> Moves:
    """Room for one chain's moves."""
    number, no = position.log_target, jnp.zeros((), bool)
    one = Moves(position, no, no, position.vector, Estimates(number, number, jnp.int32(0)), number)
    return jax.tree.map(lambda leaf: jnp.zeros((iterations, *leaf.shape), leaf.dtype), one)


def advance(estimator: Estimator, mixture: Mixture, plan: Plan, position: Position, count: jax.Array | int) -> Moves:
    """The first ``count`` iterations of the plan. Later ones hold anything."""
    log_density, room = mixture.log_density, len(plan.walked)

    def one_batch(carry: tuple[jax.Array, Position, Moves]) -> tuple[jax.Array, Position, Moves]:
        done, position, moves = carry
        index = done + jnp.arange(estimator.batch)
        own = jax.tree.map(lambda leaf: leaf[jnp.minimum(index, room - 1)], plan)
        vectors = own.vectors + jnp.where(own.walked[:, None], position.vector, 0.0)
        seeds = jnp.where(own.same_seed[:, None], position.seed, own.seeds)
        found, densities = estimator.one_batch(vectors, seeds), log_density(jnp.vstack([vectors, position.vector]))

        def test(carry: tuple, slices: tuple) -> tuple[tuple, tuple]:
            (held, moved, valid), (offered, walked, log_uniform) = carry, slices
            valid &= ~(moved & walked)  # or this step was taken from where the chain no longer is
            ratio = jnp.where(walked, 0.0, offered[1] - held[1])
            accepted = valid & accepts(offered[0].log_target, held[0].log_target, log_uniform, ratio)
            held = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), offered, held)
            return (held, moved | accepted, valid), (held[0], accepted, valid)

        offers = (Position(vectors, seeds, found.log_target), densities[:-1]), own.walked, own.log_uniforms
        ((position, _), *_), (held, accepted, valid) = jax.lax.scan(
            test, ((position, densities[-1]), False, True), offers
        )
        new = Moves(held, accepted, own.walked, vectors, found, found.log_target - densities[:-1])
        moves = jax.tree.map(lambda past, leaf: past.at[index].set(leaf, mode="drop"), moves, new)
        return done + valid.sum(), position, moves

    return jax.lax.while_loop(lambda carry: carry[0] < count, one_batch, (0, position, blank(position, room)))[2]


def lessons(warmup: Moves, done: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Points and weights for the mixture, from the first ``done`` iterations of the warm-up.

    They are the later half of the chains, and the weighted fresh proposals of the latest segments.
    """
    (chains, room, size), index = warmup.proposed.shape, jnp.arange(warmup.accepted.shape[1])
    accepted, visits = warmup.accepted & (index >= done // 2) & (index < done), min(room // 2, _MOST_VISITS)
    visited = warmup.position.vector[:, done // 2 + jnp.arange(visits) * (done // 2) // visits].reshape(-1, size)
    worth = jnp.sum(accepted & ~warmup.walked) / 2 + accepted.sum() / (3 * size) + 1

    def of_segment(back: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each had a mixture of its own."""
        own = done - (back + 1) * SEGMENT + jnp.arange(SEGMENT)
        logs = jnp.where(warmup.walked[:, own] | (own < 0), -jnp.inf, warmup.log_weight[:, own]).ravel()
        weights, power = flattened(logs, jnp.isfinite(logs).sum() / 20)
        return warmup.proposed[:, own], weights * power

    fresh, weights = jax.vmap(of_segment)(jnp.arange(min(room // SEGMENT, _REMEMBERED)))
    even = jnp.full(chains * visits, worth / (chains * visits))
    return jnp.vstack([visited, fresh.reshape(-1, size)]), jnp.append(even, weights)


def tuned(proposals: Proposals, warmup: Moves, done: jax.Array) -> Proposals:
    """With the walk's stride, and its share of the proposals, suited to the last two segments."""
    index = jnp.arange(warmup.accepted.shape[1])
    latest = (index >= done - 2 * SEGMENT) & (index < done)
    of_walk, of_fresh = (
        jnp.mean(warmup.accepted, where=latest & (warmup.walked == kind), dtype=float) for kind in (True, False)
    )
    stride = jnp.clip(proposals.stride * jnp.exp(of_walk - _WALK_ACCEPTANCE), 0.3, 1.2)
    return Proposals(proposals.mixture, stride, of_fresh < _POOR_ACCEPTANCE)

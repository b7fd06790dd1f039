"""A Metropolis-Hastings chain, and the adaptation of its proposals.

Most proposals are drawn afresh from a mixture, and the rest are steps of a random walk. The former do not depend on
where the chain is, so their filters run as one batch, and they are also an importance sample for the evidence.

A guided filter's estimate is nearly smooth in the parameters for a given seed, so some steps keep the seed. A chain
that holds a lucky estimate can then walk away with it, where any new estimate would be rejected.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rtjax.inference import parallel
from rtjax.inference.particle.trajectories import Lineage
from rtjax.inference.pmmh.estimator import BATCH, LONGEST_STRETCH, Estimates, Estimator, Seeds, new_seeds
from rtjax.inference.pmmh.kernel import accepts
from rtjax.inference.pmmh.mixture import Mixture, flattened
from rtjax.statespace import randomness
from rtjax.statespace.arrays import either

SEGMENT = 64
"""Iterations between two adaptations. Each segment has random numbers of its own."""

_CHAINS_A_CALL = 4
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
    picks: Seeds | None = None
    """If there are any, each filter also gives a lineage."""


def plan(key: jax.Array, proposals: Proposals, guided: bool, walks: jax.Array | bool = True) -> Plan:
    """For one segment. Unless it ``walks``, every proposal is fresh."""
    mixture, keys, index = proposals.mixture, randomness.branches(key, (4,)), jnp.arange(SEGMENT)
    size = mixture.centres.shape[1]
    walked = jnp.where(proposals.mostly_walk, index % 4 < 3, index % (BATCH if guided else 4) == 0) & (size > 0) & walks
    steps = randomness.normals(keys[0], (SEGMENT, size)) @ mixture.factors[0].T
    steps *= 2.38 * proposals.stride / max(size, 1) ** 0.5
    return Plan(
        walked,
        walked & (index % 2 == 0) & guided,
        jnp.where(walked[:, None], steps, mixture.draw(keys[1], SEGMENT)),
        new_seeds(keys[2], SEGMENT),
        jnp.log1p(-randomness.uniforms(keys[3], (SEGMENT,))),
    )


def blank(position: Position, iterations: int) -> Moves:
    """Room for one chain's moves."""
    number, no = position.log_target, jnp.zeros((), bool)
    one = Moves(position, no, no, position.vector, Estimates(number, number, jnp.int32(0)), number)
    return jax.tree.map(lambda leaf: jnp.zeros((iterations, *leaf.shape), leaf.dtype), one)


def advance(estimator: Estimator, mixture: Mixture, plans: Plan, positions: Position, counts: Any) -> Moves:
    """Each chain takes the first ``counts`` iterations of its plan. Later moves hold anything."""
    if estimator.references is not None and not parallel.is_traced(plans):
        # A guided filter is slow to compile and cheap to record, so one program serves here and for ``evaluate``.
        plans = plans._replace(picks=plans.seeds)
    return _advanced((estimator, mixture), (plans, positions, counts), _together(estimator, len(counts)))[0]


def evaluate(
    estimator: Estimator, mixture: Mixture, vectors: Any, seeds: Any, picks: Any, show: parallel.Show = None
) -> tuple[Estimates, Lineage]:
    """The estimate at each vector and a lineage of its filter, by the code that ``advance`` runs."""
    traced, count = parallel.is_traced(vectors), len(vectors)
    size, room = (SEGMENT, SEGMENT) if traced else (estimator.stretch, LONGEST_STRETCH)

    def of_rows(rows: tuple) -> tuple[Estimates, Lineage]:
        vectors, seeds, picks = (leaf[:, np.arange(room) % size] for leaf in rows)
        no: Any = np.zeros(seeds.shape[:2], bool)
        zeros = no.astype(vectors.dtype)
        plans, positions = Plan(no, no, vectors, seeds, zeros, picks), Position(vectors[:, 0], seeds[:, 0], zeros[:, 0])
        counts = np.minimum(count - size * np.arange(len(seeds)), size)
        shown = show and (lambda done: show(min(done * size, count)))
        moves, lineages = _advanced((estimator, mixture), (plans, positions, counts), _together(estimator, 4), shown)
        return jax.tree.map(lambda leaf: leaf[:, :size], (moves.estimates, lineages))

    return parallel.in_batches(of_rows, (vectors, seeds, picks), size)


def _together(estimator: Estimator, chains: int) -> int:
    """How many chains go into one call."""
    return (_CHAINS_A_CALL if estimator.stretch > SEGMENT else 1) if parallel.on_cpu() else chains


@parallel.by_row
def _advanced(given: tuple[Estimator, Mixture], row: tuple[Plan, Position, jax.Array]) -> tuple[Moves, Lineage | None]:
    (estimator, mixture), (plan, position, count) = given, row
    log_density, room, batch = mixture.log_density, len(plan.walked), estimator.batch
    plan = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[:batch]]), plan)
    filters = jax.jit(lambda *rows: estimator.one_batch(*rows))

    def one_batch(carry: tuple) -> tuple:
        done, position, past = carry
        own = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, done, batch), plan)
        vectors = own.vectors + jnp.where(own.walked[:, None], position.vector, 0.0)
        seeds = jnp.where(own.same_seed[:, None], position.seed, own.seeds)
        found, lineages = filters(vectors, seeds, own.picks)
        densities = log_density(jnp.vstack([vectors, position.vector]))

        def test(carry: tuple, slices: tuple) -> tuple[tuple, tuple]:
            (held, moved, valid), (offered, walked, log_uniform) = carry, slices
            valid &= ~(moved & walked)  # or this step was taken from where the chain no longer is
            ratio = jnp.where(walked, 0.0, offered[1] - held[1])
            accepted = valid & accepts(offered[0].log_target, held[0].log_target, log_uniform, ratio)
            held = either(accepted, offered, held)
            return (held, moved | accepted, valid), (held[0], accepted, valid)

        offers = (Position(vectors, seeds, found.log_target), densities[:-1]), own.walked, own.log_uniforms
        ((position, _), *_), (held, accepted, valid) = jax.lax.scan(
            test, ((position, densities[-1]), False, True), offers
        )
        new = Moves(held, accepted, own.walked, vectors, found, found.log_target - densities[:-1])
        past = jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, done, 0), past, (new, lineages))
        return done + valid.sum(), position, past

    shapes = jax.eval_shape(filters, *jax.tree.map(lambda leaf: leaf[:batch], (plan.vectors, plan.seeds, plan.picks)))
    lineages = jax.tree.map(
        lambda leaf: jnp.zeros((min(room, estimator.stretch), *leaf.shape[1:]), leaf.dtype), shapes[1]
    )
    first = jnp.zeros((), int), position, (blank(position, room + batch), lineages)
    moves, lineages = jax.lax.while_loop(lambda carry: carry[0] < count, one_batch, first)[2]
    return jax.tree.map(lambda leaf: leaf[:room], moves), lineages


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

"""A fit as a sequence of rounds. In each, every chain runs a list of filters, and then the state learns from them.

The stages of a fit differ only in what they list and what they learn. So the filter, which takes long to compile, is
compiled once, and the problems of a stack can be at different stages. ``advance`` serves under a trace and on the host.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference import parallel
from rtjax.inference.particle.resampling import multinomial
from rtjax.inference.pmmh import chains, start
from rtjax.inference.pmmh.chains import SEGMENT, Moves, Position, Proposals
from rtjax.inference.pmmh.estimator import Estimator, Seeds, new_seeds
from rtjax.inference.pmmh.evidence import Weights
from rtjax.inference.pmmh.mixture import Points, flattened
from rtjax.inference.pmmh.references import Data, References, room_for
from rtjax.inference.pmmh.start import POINTS, REPEATS
from rtjax.statespace import randomness
from rtjax.statespace.protocol import PyTree

_CHAINS_A_CALL = 4


class Stage(IntEnum):
    SEARCH = 0
    VARIANCE = 1
    WARMUP = 2
    SAMPLING = 3
    CHECK = 4
    """The chains have reached their goal, and wait for ``judged``."""
    EVIDENCE = 5
    DONE = 6
    FAILED = 7
    """No filter of the first round could explain the data."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """What fixes the shapes of a state. Counts of iterations are multiples of ``SEGMENT``."""

    chains: int
    points: int
    """Of each chain in a round of the search."""
    warmup: int
    iterations: int
    """After the warm-up: as many as there is room for."""
    stretch: int
    """The most filters of one chain in a round."""
    guided: bool


class Clock(NamedTuple):
    stage: Int[Array, ""]
    done: Int[Array, ""]
    """Rounds of the search, iterations of the warm-up, and from then on iterations of the sampling."""
    goal: Int[Array, ""]
    """The iterations at which the chains are next checked."""
    most: Int[Array, ""]
    wanted_weights: Int[Array, ""]
    """The number at which the evidence is next checked."""
    cut_short: Bool[Array, ""]
    segments: Int[Array, ""]
    """Of random numbers, used so far."""
    references: Int[Array, ""]
    """To be found before the next round."""


class Search(NamedTuple):
    points: Points
    logs: Float[Array, " point"]
    """Their log weights; before the first round, minus the log density from which they were drawn."""
    heights: Float[Array, "3"]
    """The upper quartile of the log target in the latest rounds."""
    failed_at: Int[Array, ""]
    repeats: Float[Array, "point repeat"]
    """Log likelihoods at the first few points, which show the filter's variance."""
    variance: Float[Array, ""]


class State(NamedTuple):
    seed: Seeds
    clock: Clock
    search: Search
    references: References | None
    proposals: Proposals
    positions: Position
    listed: tuple[Float[Array, "chain filter parameter"], Seeds]
    """What the first round of the search evaluates, and then the measurement of the variance."""
    warmup: Moves
    sampled: Position  # (chain, iteration)
    accepted: Int[Array, ""]
    weights: Weights


class Order(NamedTuple):
    """What all chains share in a round."""

    estimator: Estimator
    proposals: Proposals
    seed: Seeds
    clock: Clock
    listed: Any
    """Whether the chains' own lists take the place of proposals."""
    count: Any  # type: ignore[assignment]


@parallel.chore
def begin(sizes: Sizes, data: Data, modes: start.Modes | None, seed: Seeds, goal: jax.Array, most: jax.Array) -> State:
    keys, zero = randomness.branches(_key(seed, 0), (3,)), jnp.zeros((), int)
    points, densities, mixture = start.first_points(keys[0], data.model, modes, sizes.chains * sizes.points)
    size, unknown = points.shape[1], jnp.full(sizes.chains, -jnp.inf, float)
    positions = Position(points[: sizes.chains], new_seeds(keys[1], sizes.chains), unknown)
    state = State(
        seed,
        Clock(zero, zero, goal, most, zero, zero > 0, zero + 1, zero + sizes.guided),
        Search(points, -densities, jnp.full(3, jnp.nan), zero, jnp.zeros((POINTS, REPEATS)), jnp.zeros(())),
        room_for(start.MOST_ROUNDS + 2 * size + 1, data, points[0]) if sizes.guided else None,
        Proposals(mixture, jnp.asarray(0.8), zero > 0),
        positions,
        _shared_out(keys[2], points, sizes),
        jax.vmap(lambda own: chains.blank(own, sizes.warmup))(positions),
        jax.vmap(lambda own: chains.blank(own, sizes.iterations).position)(positions),
        zero,
        Weights(jnp.full(sizes.chains * sizes.iterations, -jnp.inf), zero),
    )
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)  # a weak type would compile again


def advance(sizes: Sizes, estimator: Estimator, state: State, stretch: int) -> State:
    """One round, in which a chain that samples runs at most ``stretch`` filters."""
    clock, xp = state.clock, jnp if parallel.is_traced(state) else np
    if state.references is not None and (xp is jnp or clock.references):
        found = start.referenced(state.references, estimator.data, state.proposals.mixture, clock.references)
        state = state._replace(references=found)
    wanted = -((state.weights.size - clock.wanted_weights) // sizes.chains)
    counts = [sizes.points, _repeats_a_chain(sizes), SEGMENT, clock.goal - clock.done, 0, wanted, 0, 0]
    count = xp.minimum(xp.array(counts)[clock.stage], xp.where(clock.stage == Stage.SEARCH, sizes.points, stretch))
    listed = (clock.stage == Stage.VARIANCE) | ((clock.stage == Stage.SEARCH) & (clock.done == 0))
    return _learned(sizes, state, run_filters(estimator, state, listed, count), count)


def run_filters(estimator: Estimator, state: State, listed: Any, count: Any) -> Moves:
    order = Order(
        estimator._replace(references=state.references), state.proposals, state.seed, state.clock, listed, count
    )
    chain_count = len(state.positions.seed)
    together = (_CHAINS_A_CALL if estimator.stretch > SEGMENT else 1) if parallel.on_cpu() else chain_count
    return _moved(order, (np.arange(chain_count), state.positions, state.listed), together, None)


@parallel.by_row
def _moved(order: Order, row: tuple[jax.Array, Position, tuple[jax.Array, Seeds]]) -> Moves:
    (chain, position, (vectors, seeds)), (estimator, proposals, seed, clock, listed, count) = row, order
    begun = (clock.stage > Stage.WARMUP) | ((clock.stage == Stage.WARMUP) & (clock.done > 0))
    if start.draws_counts(estimator.data):
        proposals = proposals._replace(mixture=proposals.mixture.with_tails(begun))
    walks = ~listed & ((clock.stage == Stage.WARMUP) | (clock.stage == Stage.SAMPLING))

    def of_segment(later: jax.Array) -> chains.Plan:
        return chains.plan(
            randomness.branch(_key(seed, clock.segments + later), chain + 1), estimator, proposals, walks
        )

    plan = jax.vmap(of_segment)(jnp.arange(len(vectors) // SEGMENT))
    plan = jax.tree.map(lambda leaf: leaf.reshape(len(vectors), *leaf.shape[2:]), plan)
    # A chain's first step is of length zero, and gives it the estimate at its starting point.
    planned = plan.vectors.at[0].multiply(begun | ~walks)
    plan = plan._replace(vectors=jnp.where(listed, vectors, planned), seeds=jnp.where(listed, seeds, plan.seeds))
    return chains.advance(estimator, proposals.mixture, plan, position, count)


@parallel.chore
def _learned(sizes: Sizes, state: State, moves: Moves, count: jax.Array) -> State:
    stage, keys = (
        state.clock.stage,
        randomness.branches(randomness.branch(_key(state.seed, state.clock.segments), 0), (3,)),
    )
    state = _at(state, segments=state.clock.segments + -(-count // SEGMENT), references=jnp.zeros_like(count))
    lessons = {
        Stage.SEARCH: lambda state: _searched(keys, sizes, state, moves),
        Stage.VARIANCE: lambda state: _measured(sizes, state, moves),
        Stage.WARMUP: lambda state: _warmed_up(keys[0], sizes, state, moves),
        Stage.SAMPLING: lambda state: _sampled(state, moves, count),
    }
    for own, lesson in lessons.items():
        state = parallel.when(stage == own, lesson, state)
    fresh = ~moves.walked & (jnp.arange(sizes.stretch) < count) & (stage >= Stage.SAMPLING)
    state = state._replace(weights=state.weights.added(moves.log_weight, fresh))
    return parallel.when(stage == Stage.EVIDENCE, lambda state: _weighed(sizes, state), state)


def _searched(keys: jax.Array, sizes: Sizes, state: State, moves: Moves) -> State:
    """Flattened weights move each proposal only part of the way from the prior to the posterior."""
    search, rounds, count = state.search, state.clock.done, sizes.chains * sizes.points
    moves = jax.tree.map(lambda leaf: leaf[:, : sizes.points].reshape(count, *leaf.shape[2:]), moves)
    targets, size = moves.estimates.log_target, moves.proposed.shape[1]
    found = jnp.isfinite(targets).any()
    points = jnp.where(found, moves.proposed, search.points)
    logs = jnp.where(found, jnp.where(rounds == 0, targets + search.logs, moves.log_weight), search.logs)
    heights = jnp.append(search.heights[1:], jnp.sort(targets)[-count // 4])
    heights = jnp.where(found & (rounds > 0), heights, search.heights)
    weights, power = flattened(logs, count / 5)
    mixture = state.proposals.mixture.refitted(keys[0], points, weights)

    ended = (power > 0.7) | (heights[2] < heights[0] + 1) | (size == 0) | (rounds + 1 == start.MOST_ROUNDS)
    stage = jnp.where(~found & (rounds == 0), Stage.FAILED, jnp.where(ended, Stage.VARIANCE, Stage.SEARCH))
    chosen = points[multinomial(keys[1], weights, POINTS + sizes.chains)]
    state = state._replace(
        search=search._replace(points=points, logs=logs, heights=heights, failed_at=moves.estimates.failed_at.max()),
        proposals=state.proposals._replace(mixture=mixture),
        positions=state.positions._replace(vector=chosen[POINTS:]),
        listed=_shared_out(keys[2], jnp.repeat(chosen[:POINTS], REPEATS, axis=0), sizes),
    )
    references = sizes.guided * (stage != Stage.FAILED) * jnp.where(ended, 2 * size + 1, 1)
    return _at(state, stage=stage, done=rounds + 1, references=references)


def _measured(sizes: Sizes, state: State, moves: Moves) -> State:
    repeats = repeated(sizes, moves.estimates.log_likelihood).reshape(POINTS, REPEATS)
    search = state.search._replace(repeats=repeats, variance=start.variance_of(repeats))
    return _at(state._replace(search=search), stage=Stage.WARMUP, done=0)


def _warmed_up(key: jax.Array, sizes: Sizes, state: State, moves: Moves) -> State:
    """The only stage of the chains in which their proposals change."""
    moves = jax.tree.map(lambda leaf: leaf[:, :SEGMENT], moves)
    warmup, done, proposals = (
        _written(state.warmup, moves, state.clock.done),
        state.clock.done + SEGMENT,
        state.proposals,
    )
    if moves.proposed.size:
        mixture = proposals.mixture.refitted(key, *chains.lessons(warmup, done))
        proposals = chains.tuned(proposals._replace(mixture=mixture), warmup, done)
    positions, ended = jax.tree.map(lambda leaf: leaf[:, -1], moves.position), done >= sizes.warmup
    state = state._replace(warmup=warmup, proposals=proposals, positions=positions)
    return _at(state, stage=jnp.where(ended, Stage.SAMPLING, Stage.WARMUP), done=jnp.where(ended, 0, done))


def _sampled(state: State, moves: Moves, count: jax.Array) -> State:
    done = state.clock.done + count
    state = state._replace(
        positions=jax.tree.map(lambda leaf: leaf[:, count - 1], moves.position),
        sampled=_written(state.sampled, moves.position, state.clock.done),
        accepted=state.accepted + jnp.sum(moves.accepted & (jnp.arange(moves.accepted.shape[1]) < count)),
    )
    return _at(state, stage=jnp.where(done >= state.clock.goal, Stage.CHECK, Stage.SAMPLING), done=done)


def _weighed(sizes: Sizes, state: State) -> State:
    """Further fresh proposals are drawn, half as many again each time, until the evidence's error is on target."""
    size, most = state.weights.size, jnp.minimum(sizes.chains * state.clock.most, len(state.weights.logs))
    due = size >= state.clock.wanted_weights
    ended = due & (state.weights.are_enough() | (size >= most))
    wanted = jnp.where(due, jnp.minimum(size + size // 2 + 1, most), state.clock.wanted_weights)
    return _at(state, stage=jnp.where(ended, Stage.DONE, Stage.EVIDENCE), wanted_weights=wanted)


@parallel.chore
def judged(clock: Clock, weights: jax.Array, enough: jax.Array) -> Clock:
    """After a check of the chains, which have given so many ``weights``.

    The checks come at lengths that grow by a quarter, so the moment of stopping says little about the draws.
    """
    ended, longer = enough | (clock.goal >= clock.most), clock.goal + -(-clock.goal // (4 * SEGMENT)) * SEGMENT
    return clock._replace(
        stage=jnp.where(ended, Stage.EVIDENCE, Stage.SAMPLING).astype(clock.stage.dtype),
        goal=jnp.where(ended, clock.goal, jnp.minimum(longer, clock.most)),
        wanted_weights=weights,
        cut_short=ended & ~enough,
    )


def kept(state: State, draws: int) -> Position:
    """Of evenly spaced iterations, ending with the last."""
    index = (np.arange(1, draws + 1) / draws * state.clock.done + 0.5).astype(int) - 1
    return jax.tree.map(lambda leaf: leaf[:, index], state.sampled)


def repeated(sizes: Sizes, by_chain: Any) -> Any:
    """The filters that measure the variance, from (chain, filter, ...)."""
    own = by_chain[:, : _repeats_a_chain(sizes)]
    return own.reshape(sizes.chains * own.shape[1], *own.shape[2:])[: POINTS * REPEATS]


def _repeats_a_chain(sizes: Sizes) -> int:
    return -(-POINTS * REPEATS // sizes.chains)


def _shared_out(key: jax.Array, vectors: Points, sizes: Sizes) -> tuple[jax.Array, Seeds]:
    index = np.arange(sizes.chains)[:, None] * -(-len(vectors) // sizes.chains) + np.arange(sizes.stretch)
    return vectors[index % len(vectors)], new_seeds(key, *index.shape)


def _written(past: PyTree, new: PyTree, first: jax.Array) -> PyTree:
    return jax.tree.map(lambda a, b: a.at[:, first + jnp.arange(b.shape[1])].set(b, mode="drop"), past, new)


def _at(state: State, **changes: Any) -> State:
    return state._replace(clock=state.clock._replace(**changes))


def _key(seed: Seeds, segment: jax.Array | int) -> jax.Array:
    return randomness.branch(randomness.key_from(seed), segment)

"""A fit as a sequence of rounds. In each, every chain runs a list of filters, and then the state learns from them.

The stages of a fit differ only in what they list and what they learn. So the filter, which takes long to compile, is
compiled once, and the problems of a stack can be at different stages. ``advance`` serves under a trace and on the host.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference import parallel
from rtjax.inference.particle.resampling import multinomial
from rtjax.inference.particle.trajectories import Lineage
from rtjax.inference.pmmh import chains, start
from rtjax.inference.pmmh.chains import SEGMENT, Moves, Position, Proposals
from rtjax.inference.pmmh.estimator import Estimates, Estimator, Seeds, new_seeds
from rtjax.inference.pmmh.evidence import Weights
from rtjax.inference.pmmh.mixture import Mixture, Points, flattened
from rtjax.inference.pmmh.references import Data, room_for
from rtjax.inference.pmmh.start import POINTS, REPEATS
from rtjax.inference.pmmh.state import Clock, Search, Sizes, Stage, State
from rtjax.statespace import randomness
from rtjax.statespace.protocol import PyTree


@parallel.chore
def begin(sizes: Sizes, data: Data, modes: start.Modes | None, seed: Seeds, goal: jax.Array, most: jax.Array) -> State:
    keys, zero = randomness.branches(_key(seed, 0), (3,)), jnp.zeros((), int)
    points, densities, mixture = start.first_points(keys[0], data.model, modes, sizes.chains * sizes.points)
    size, unknown = points.shape[1], jnp.full(sizes.chains, -jnp.inf, float)
    positions = Position(points[: sizes.chains], new_seeds(keys[1], sizes.chains), unknown)
    state = State(
        seed,
        Clock(zero, zero, goal, most, zero, zero > 0, zero + 1, zero + sizes.guided),
        Search(points, -densities, densities, jnp.full(3, jnp.nan), zero, jnp.zeros((POINTS, REPEATS)), jnp.zeros(())),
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
    if state.references is not None and (parallel.is_traced(state) or state.clock.references):
        found = start.referenced(state.references, estimator.data, state.proposals.mixture, state.clock.references)
        state = state._replace(references=found)
    mixture, plans, counts = _planned(sizes, state, np.int32(stretch))
    moves = chains.advance(estimator._replace(references=state.references), mixture, plans, state.positions, counts)
    return _learned(sizes, state, moves, counts)


def filtered_again(
    sizes: Sizes, estimator: Estimator, state: State, held: Position, picks: Any, show: parallel.Show = None
) -> tuple[Estimates, Lineage]:
    """The filters of the positions ``held``, each with a lineage."""
    mixture = _planned(sizes, state, np.int32(0))[0]
    return chains.evaluate(estimator._replace(references=state.references), mixture, *held[:2], picks, show)


def _has_begun(clock: Clock) -> jax.Array:
    return (clock.stage > Stage.WARMUP) | ((clock.stage == Stage.WARMUP) & (clock.done > 0))


@parallel.chore
def _planned(sizes: Sizes, state: State, stretch: jax.Array) -> tuple[Mixture, chains.Plan, jax.Array]:
    """The next round: each chain's plan, and how much of it to take."""
    clock, proposals = state.clock, state.proposals
    if sizes.tails:
        proposals = proposals._replace(mixture=proposals.mixture.with_tails(_has_begun(clock)))
    weights = -((state.weights.size - clock.wanted_weights) // sizes.chains)
    longer = jnp.minimum(jnp.array([clock.goal - clock.done, 0, weights, 0, 0]), stretch)
    count = jnp.append(np.array([sizes.points, _repeats_a_chain(sizes), SEGMENT]), longer)[clock.stage]
    listed = (clock.stage == Stage.VARIANCE) | ((clock.stage == Stage.SEARCH) & (clock.done == 0))
    walks = (clock.stage == Stage.WARMUP) | (clock.stage == Stage.SAMPLING)

    def of_segment(chain: jax.Array, later: jax.Array) -> chains.Plan:
        key = randomness.branch(_key(state.seed, clock.segments + later), chain + 1)
        return chains.plan(key, proposals, sizes.guided, walks)

    plans = jax.vmap(of_segment)(*np.indices((sizes.chains, sizes.stretch // SEGMENT)).reshape(2, -1))
    plans = jax.tree.map(lambda leaf: leaf.reshape(sizes.chains, sizes.stretch, *leaf.shape[2:]), plans)
    # A chain's first step is of length zero, and gives it the estimate at its starting point.
    is_first = (jnp.arange(sizes.stretch)[:, None] == 0) & walks & ~_has_begun(clock)
    vectors = jnp.where(listed, state.listed[0], jnp.where(is_first, 0.0, plans.vectors))
    plans = plans._replace(vectors=vectors, seeds=jnp.where(listed, state.listed[1], plans.seeds))
    return proposals.mixture, plans, jnp.full(sizes.chains, count)


@parallel.chore
def _learned(sizes: Sizes, state: State, moves: Moves, counts: jax.Array) -> State:
    stage, count = state.clock.stage, counts[0]
    keys = randomness.branches(randomness.branch(_key(state.seed, state.clock.segments), 0), (3,))
    state = _at(state, segments=state.clock.segments + -(-count // SEGMENT), references=jnp.zeros_like(count))
    lessons = {
        Stage.SEARCH: lambda state: _searched(keys[1:], sizes, state, moves),
        Stage.VARIANCE: lambda state: _measured(sizes, state, moves),
        Stage.WARMUP: lambda state: _warmed_up(sizes, state, moves),
        Stage.SAMPLING: lambda state: _sampled(state, moves, count),
        Stage.EVIDENCE: lambda state: _weighed(sizes, state),
    }
    fresh = ~moves.walked & (jnp.arange(sizes.stretch) < count) & (stage >= Stage.SAMPLING)
    before = state = state._replace(weights=state.weights.added(moves.log_weight, fresh))
    for own, lesson in lessons.items():
        state = parallel.when(stage == own, lesson, state)
    if not moves.proposed.size:
        return state

    def refitted(mixture: Mixture) -> Mixture:
        """To the search's points or to the warm-up's. One call compiles sooner than two."""
        points, weights = chains.lessons(state.warmup, before.clock.done + SEGMENT)
        weights = jnp.append(
            (stage == Stage.SEARCH) * state.search.weights, jnp.where(stage == Stage.WARMUP, weights, 0.0)
        )
        return mixture.refitted(keys[0], jnp.vstack([state.search.points, points]), weights)

    mixture = parallel.when((stage == Stage.SEARCH) | (stage == Stage.WARMUP), refitted, state.proposals.mixture)
    return state._replace(proposals=state.proposals._replace(mixture=mixture))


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

    ended = (power > 0.7) | (heights[2] < heights[0] + 1) | (size == 0) | (rounds + 1 == start.MOST_ROUNDS)
    stage = jnp.where(~found & (rounds == 0), Stage.FAILED, jnp.where(ended, Stage.VARIANCE, Stage.SEARCH))
    chosen = points[multinomial(keys[0], weights, POINTS + sizes.chains)]
    state = state._replace(
        search=Search(points, logs, weights, heights, moves.estimates.failed_at.max(), search.repeats, search.variance),
        positions=state.positions._replace(vector=chosen[POINTS:]),
        listed=_shared_out(keys[1], jnp.repeat(chosen[:POINTS], REPEATS, axis=0), sizes),
    )
    references = sizes.guided * (stage != Stage.FAILED) * jnp.where(ended, 2 * size + 1, 1)
    return _at(state, stage=stage, done=rounds + 1, references=references)


def _measured(sizes: Sizes, state: State, moves: Moves) -> State:
    repeats = repeated(sizes, moves.estimates.log_likelihood).reshape(POINTS, REPEATS)
    search = state.search._replace(repeats=repeats, variance=start.variance_of(repeats))
    return _at(state._replace(search=search), stage=Stage.WARMUP, done=0)


def _warmed_up(sizes: Sizes, state: State, moves: Moves) -> State:
    """The only stage of the chains in which their proposals change."""
    moves = jax.tree.map(lambda leaf: leaf[:, :SEGMENT], moves)
    warmup, done, proposals = (
        _written(state.warmup, moves, state.clock.done),
        state.clock.done + SEGMENT,
        state.proposals,
    )
    if moves.proposed.size:
        proposals = chains.tuned(proposals, warmup, done)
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

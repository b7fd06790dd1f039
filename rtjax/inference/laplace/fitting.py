"""The steps of a fit in order: nodes, weighted draws, and chains if their weights fail.

This is the whole algorithm, for the pure function and for the host alike. On the host each kernel is one call, and
Python takes the branches, so the chains are compiled only for a series that needs them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.contracts.components import Progress
from rtjax.inference.laplace import chains, outer, weighing
from rtjax.inference.laplace.chains import CHAINS, Chains
from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.mixing import DOUBTFUL, USELESS, Mixing, aim
from rtjax.inference.laplace.nodes import Nodes, Path, Target
from rtjax.inference.laplace.outer import Exploration, Goal, Rounds
from rtjax.inference.laplace.rollout import Steering, White, replay
from rtjax.inference.laplace.weighing import Picks, Weighed
from rtjax.inference.outcomes import Draw
from rtjax.inference.parallel import is_traced
from rtjax.statespace import randomness
from rtjax.statespace.arrays import Either, either
from rtjax.statespace.protocol import PyTree

State = TypeVar("State")

_FEW_NODES = 12
_NEAR_REACH, _FAR_REACH = 0.15, 0.6
"""Chains that stay near their nodes swap more often, which mostly mixes best. Where swaps fail, HMC must go further."""
_REPLAYS, _LONG = 8, 3000  # a series of more steps is replayed in smaller parts
_WORST_EVIDENCE_SE = 1.0


class ByChains(NamedTuple):
    """How the chains did. All is zero if there were none."""

    mixing: Mixing
    transitions: Int[Either, ""]
    accepted: Float[Either, " 2"]
    log_evidence: Float[Either, ""]
    variance: Float[Either, ""]
    attempts: Int[Either, ""]


class Found(NamedTuple):
    nodes: Nodes
    explored: Exploration
    weighed: Weighed
    by_chains: ByChains
    picks: Picks


class Summary(NamedTuple):
    """All that is reported of a fit, apart from its draws."""

    weighed: Weighed
    by_chains: ByChains
    slots: Int[Array, " draw"]
    exists: Bool[Array, ""]
    """Whether there is an approximation at all."""
    nodes: Int[Array, ""]
    own_modes: Int[Array, ""]
    failed: Float[Array, ""]
    """The share of the nodes at which there is none."""
    log_evidence: Float[Array, ""]
    """NaN if it is too uncertain."""
    evidence_se: Float[Array, ""]
    reliable: Bool[Array, ""]


def _loop(goes_on: Callable[[State], jax.Array], step: Callable[[State], State], state: State) -> State:
    if is_traced(state):
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def _read(tree: PyTree) -> PyTree:
    """On the host, as NumPy's: to compute with a few numbers of a device would be a call each time."""
    return tree if is_traced(tree) else jax.device_get(tree)


def _where(chosen: jax.Array, one: PyTree, other: PyTree) -> PyTree:
    if is_traced(chosen):
        return either(chosen, one, other)
    return one if chosen else other


@kernel
def _keys(key: jax.Array) -> list[jax.Array]:
    return list(jax.random.split(key, 4))


class Approximation(NamedTuple):
    nodes: Nodes
    explored: Exploration
    weighed: Weighed
    picks: Picks


def approximation(
    key: jax.Array,
    target: Target,
    nodes: Nodes,
    rounds: Rounds,
    goal: Goal,
    draws: int,
    *,
    trial: bool = False,
    brief: bool = False,
    start: tuple[np.ndarray, Path] | None = None,
) -> Approximation:
    """The nodes, and their weighted draws; or only the ``trial`` of those. ``target`` is in its fitted form.

    If ``brief``, there is one node, in slot 0: the top of the smooth outer parameters, as found from ``start``.
    """
    for_nodes, for_weights, _, _ = _keys(key)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:]), (nodes.outer, nodes.path))
    explored = outer.begin(target, rounds, start or blank, np.bool_(start is None), np.bool_(brief))
    nodes, explored = outer.explore(target, nodes, explored, goal, for_nodes)
    weighed = weighing.weigh(
        target, nodes, explored.log_weights, explored.log_proposal, _room(draws), for_weights, np.bool_(trial)
    )
    return Approximation(nodes, explored, *weighed)


def _room(draws: int) -> np.ndarray:
    """Its length tells a kernel the number of draws, which is a multiple of ``CHAINS``."""
    return np.zeros(-(-draws // CHAINS) * CHAINS, bool)


def find(
    key: jax.Array,
    target: Target,
    nodes: Nodes,
    rounds: Rounds,
    goal: Goal,
    draws: int,
    show: Progress | None,
    fall_back: bool = True,
) -> Found:
    """Equally weighted draws. There are a multiple of ``CHAINS`` of them."""
    (for_nodes, _, for_chains, _), room = _keys(key), _room(draws)
    nodes, explored, weighed, picks = approximation(key, target, nodes, rounds, goal, draws)
    zero, none = np.zeros(()), np.zeros((), int)
    found = Found(
        nodes, explored, weighed, ByChains(Mixing(zero, zero, zero), none, np.zeros(2), zero, zero, none), picks
    )
    if not fall_back:
        return found
    needed = ~_read(weighed.passed) & (_read(explored.search.top.log_marginal) > -np.inf)

    def attempt(carry: tuple[Either, Found, Either]) -> tuple[Either, Found, Either]:
        """The chains start again if they crowd on a few nodes, which were then misjudged, or if they mix slowly."""
        _, found, reach = carry
        number, varies = _read(found.by_chains.attempts), found.nodes.outer.shape[1] > 0
        further = outer.widened(found.explored, goal, found.picks.outer, number > 0)
        nodes, explored = outer.explore(target, found.nodes, *further, for_nodes)
        state = chains.begin(target, nodes, explored, weighed.power, reach, room, for_chains, number)

        def crowded(state: Chains) -> jax.Array:
            effective, mixing = _read((state.effective_nodes, state.mixing))
            return (effective > 0) & (effective < _FEW_NODES) & ~mixing.reaches(aim(draws)) & (number == 0) & varies

        def stretch(both: tuple[Chains, Picks]) -> tuple[Chains, Picks]:
            if show is not None:
                show("HMC", int(both[0].transitions), int(chains.most_transitions(_read(target.steps), len(room))))
            return chains.advance(target, nodes, both[0], room)

        state, picks = _loop(lambda both: ~_read(both[0].finished) & ~crowded(both[0]), stretch, (state, found.picks))
        slow = (
            ~_read(state.mixing).rt_reaches(DOUBTFUL) & (_read(state.transitions) > 0) & (reach < _FAR_REACH) & varies
        )
        numbers = state.mixing, state.transitions, state.accepted, state.log_evidence, state.variance
        found = Found(nodes, explored, weighed, ByChains(*numbers, number + 1), picks)
        return crowded(state) | slow, found, _where(crowded(state), np.float64(_NEAR_REACH), np.float64(_FAR_REACH))

    return _loop(lambda carry: carry[0], attempt, (needed, found, np.float64(_NEAR_REACH)))[1]


@kernel
def summary(explored: Exploration, weighed: Weighed, by_chains: ByChains, slots: jax.Array, rounds: Rounds) -> Summary:
    se = jnp.where(weighed.passed, weighed.evidence_se, jnp.sqrt(jnp.abs(by_chains.variance)))
    certain = by_chains.mixing.rt_reaches(DOUBTFUL) & (se <= _WORST_EVIDENCE_SE)
    return Summary(
        weighed=weighed,
        by_chains=by_chains,
        slots=slots,
        exists=explored.search.top.log_marginal > -jnp.inf,
        nodes=jnp.maximum(explored.rounds * rounds.size, 1),
        own_modes=explored.own_modes,
        failed=jnp.sum((explored.log_proposal < jnp.inf) & (explored.log_weights == -jnp.inf)) / explored.filled,
        log_evidence=jnp.where(
            weighed.passed, weighed.log_evidence, jnp.where(certain, by_chains.log_evidence, jnp.nan)
        ),
        evidence_se=se,
        reliable=weighed.passed | by_chains.mixing.reaches(USELESS),
    )


@kernel
def _replayed(
    target: Target, nodes: Nodes, picks: Picks, power: jax.Array, until: jax.Array, key: jax.Array, index: jax.Array
) -> Draw:
    def one(index: jax.Array) -> Draw:
        slot, outer, white = (leaf[index] for leaf in picks)
        # Each draw has a forecast of its own, even if it repeats another's past.
        fresh = randomness.normals(randomness.branch(key, index), white.shape)
        white = jnp.where(White.fitted(target, len(white)), white, fresh)
        return replay(target, nodes, Steering(slot, outer, power), White.of(target, white), until)

    return jax.vmap(one)(index)


def draws_of(key: jax.Array, target: Target, found: Found, until: jax.Array) -> Draw:
    """By (draw, ...). On the host they come in a few parts, whose padding is cut off at once."""
    count = _REPLAYS if target.length <= _LONG else CHAINS
    key, parts = _keys(key)[3], np.arange(len(found.picks.slot)).reshape(count, -1)

    def part(index: Either) -> Draw:
        return _replayed(target, found.nodes, found.picks, found.weighed.power, until, key, index)

    if is_traced(found):
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), jax.lax.map(part, parts))
    whole: list[np.ndarray] = []
    for index in parts:
        own = jax.tree.map(np.asarray, part(index))
        leaves, tree = jax.tree.flatten(Draw(own.parameters, *jax.tree.map(lambda leaf: leaf[:, :until], own[1:])))
        whole = whole or [np.empty((parts.size, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for table, leaf in zip(whole, leaves, strict=True):
            table[index[0] : index[-1] + 1] = leaf
    return jax.tree.unflatten(tree, whole)

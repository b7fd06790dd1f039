"""The integral over the outer parameters, by adaptive multiple importance sampling (AMIS; Cornuet, Marin, Mira and
Robert 2012) of the Laplace marginal, which is that of INLA (Rue, Martino and Chopin 2009).

After the search, nodes come in rounds. Each round's proposal is fitted to the weighted nodes so far, and every node is
weighted against the mixture of the rounds' proposals. Once the table is full, a round takes the place of the oldest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.importance import effective, or_impossible
from rtjax.inference.laplace import search as searching
from rtjax.inference.laplace.compiling import kernel, updating
from rtjax.inference.laplace.nodes import Nodes, Path, Target, take
from rtjax.inference.laplace.proposals import Proposal, Space, log_mixture
from rtjax.inference.laplace.search import CLEAR_GAIN, FOUND, NEGLIGIBLE, Search, Top
from rtjax.inference.laplace.settling import Answer, Request, settle
from rtjax.inference.parallel import largest, when
from rtjax.inference.sobol import shifted_sobol
from rtjax.statespace.arrays import Either, either

USUAL_NODES = 80
"""Effective ones."""

_FEW_NODES = 24  # with no more, smaller rounds will do
_NODES_EACH = 6.4  # slots for each effective node
_DISTINCT = 0.21  # values of the outer parameters, for each draw
_MOST_BYTES = 400e6
_RARELY = 0.15  # if fewer of a round's nodes need a mode of their own, later rounds are not checked for it
_FIRST_ROUNDS, _SPARE_ROUNDS, _WIDER = 3, 2, 1.5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rounds:
    """The table's layout."""

    size: int
    kept: int

    @classmethod
    def of(cls, target: Target, effective: int) -> "Rounds":
        """With room for so many effective nodes, if the memory allows."""
        size = 64 if effective > _FEW_NODES else 16
        fitting = int(_MOST_BYTES / (size * target.length * Nodes.bytes_a_step(target.form)))
        return cls(size, max(min(max(round(_NODES_EACH * effective / size), 4) + _SPARE_ROUNDS, fitting), 2))


class Goal(NamedTuple):
    """Rounds go on until there are ``least``; then until the nodes are good enough or there are ``most``."""

    least: Int[Either, ""]
    most: Int[Either, ""]
    effective: Float[Either, ""]
    draws: Float[Either, ""]
    distinct: Float[Either, ""]
    """How many different nodes so many draws should have, if the table has room."""

    @classmethod
    def of(cls, rounds: Rounds, effective: int, draws: int) -> "Goal":
        draws, wanted = min(draws, 2000), min(effective, rounds.size * rounds.kept / 5)
        distinct = _DISTINCT * draws * min(effective / USUAL_NODES, 1)
        return cls(
            np.asarray(_FIRST_ROUNDS + 1),
            np.asarray(max(rounds.kept + 2, 8)),
            *map(np.float64, (wanted, draws, distinct)),
        )


class Exploration(NamedTuple):
    space: Space
    search: Search
    rounds: Int[Array, ""]
    proposals: Proposal
    """Stacked: those of the rounds in the table."""
    upcoming: Proposal
    """The next round's, which is fitted to all the nodes."""
    checking: Bool[Array, ""]
    own_modes: Int[Array, ""]
    points: Float[Array, "node outer"]
    """What ``upcoming`` is fitted to, if ``point_weights`` are not all zero: where chains have been."""
    point_weights: Float[Array, " node"]
    log_proposal: Float[Array, " node"]
    log_weights: Float[Array, " node"]
    """Their sum is the approximation's evidence."""

    @property
    def filled(self) -> jax.Array:
        """The nodes in the table."""
        return jnp.maximum(jnp.sum(self.log_proposal < jnp.inf), 1)


@kernel
def begin(
    target: Target, rounds: Rounds, start: tuple[jax.Array, Path], cold: jax.Array, brief: jax.Array
) -> Exploration:
    """From the middle of the prior if ``cold``, and else from these outer parameters and this path."""
    (space, inner), size = Space.of(target), rounds.size * rounds.kept
    outer = jnp.where(cold, space.centre, start[0])
    path = start[1]._replace(inner=jnp.where(cold, inner, start[1].inner))
    top = Top(outer, path, jnp.full((), -jnp.inf, float), outer[space.smooth], 0.5 * space.sds)
    search, zero = Search.of(space, top, cold, brief), jnp.zeros((), int)
    proposals = jax.tree.map(lambda leaf: jnp.stack([leaf] * rounds.kept), search.floor)
    nothing = jnp.full(size, -jnp.inf, float)
    return Exploration(
        space=space,
        search=search,
        rounds=zero,
        proposals=proposals,
        upcoming=search.floor,
        checking=jnp.ones((), bool),
        own_modes=zero,
        points=jnp.zeros((size, len(outer))),
        point_weights=nothing,
        log_proposal=-nothing,
        log_weights=nothing,
    )


@updating(1)
def explore(target: Target, nodes: Nodes, state: Exploration, goal: Goal, key: jax.Array) -> tuple[Nodes, Exploration]:
    """Search, and then add rounds of nodes. If there is no approximation at all, the weights stay zero."""
    space, kept, slots = state.space, len(state.proposals.mass), len(state.log_weights)
    size = slots // kept
    room = max(size, searching.most_requests(space.form))
    easier = target.model.starting_form() if hasattr(target.model, "starting_form") else target.model

    def goes_on(state: Exploration) -> jax.Array:
        distinct = jnp.minimum(jax.nn.softmax(state.log_weights) * goal.draws, 1).sum()
        wanting = (effective(state.log_weights) < goal.effective) | ((distinct < goal.distinct) & (state.rounds < kept))
        rounds = (state.rounds < goal.least) | (wanting & (state.rounds < goal.most))
        return (state.search.stage != FOUND) | (rounds & _has_rounds(state))

    def step(carry: tuple[Nodes, Exploration]) -> tuple[Nodes, Exploration]:
        nodes, state = carry
        search, found = state.search, state.search.stage == FOUND

        def ask_round() -> Request:
            points = state.upcoming.draw(
                space, shifted_sobol(jax.random.fold_in(key, state.rounds), size, 1 + len(space.centre))
            )
            top, first = search.top.log_marginal, state.rounds % kept * size
            trusted = jnp.where(state.checking, top - NEGLIGIBLE, top + CLEAR_GAIN)
            numbers = size, first, 3, top - NEGLIGIBLE + 2, trusted, jnp.inf, False
            return Request.of(jnp.pad(points, ((0, room - size), (0, 0))), *numbers)

        request = jax.lax.cond(found, ask_round, lambda: searching.ask(space, search, room))
        wanted = goes_on(state)  # under ``vmap``, perhaps only by other series
        request = request._replace(size=wanted * request.size)
        model = either(search.easy, easier, target.model)
        nodes, answer = settle(target._replace(model=model), nodes, request, search.paths(space, request.outer))
        outer, log_marginal = nodes.outer[:slots], nodes.log_marginal[:slots]

        def searched(state: Exploration) -> Exploration:
            new = searching.tell(space, search, request, answer)
            alone = jnp.where(np.arange(slots) == 0, new.top.log_marginal, -jnp.inf)
            return state._replace(search=new, upcoming=new.floor, log_weights=alone)

        state = when(wanted & ~found, searched, state)
        return nodes, when(
            wanted & found, lambda state: _after_round(state, request, answer, outer, log_marginal), state
        )

    return jax.lax.while_loop(lambda carry: largest(goes_on(carry[1])), step, (nodes, state))


@kernel
def widened(
    state: Exploration, goal: Goal, outer: Float[Array, "draw outer"], visited: jax.Array
) -> tuple[Exploration, Goal]:
    """For chains, since the approximation is then poor and the nodes must reach beyond its posterior.

    If chains have ``visited`` these outer parameters, further rounds are fitted to those.
    """
    size, proposal, rounds = (
        len(state.point_weights),
        state.upcoming,
        state.rounds + jnp.where(visited, 4, _SPARE_ROUNDS),
    )
    mass = 0.7 * proposal.mass + 0.3 * state.search.floor.mass
    state = state._replace(
        upcoming=Proposal(mass, proposal.coefficients, _WIDER * proposal.factor, proposal.whitener / _WIDER),
        checking=jnp.ones((), bool),
        points=outer[np.arange(size) * len(outer) // size],
        point_weights=jnp.where(visited, jnp.zeros(size), -jnp.inf),
    )
    return state, goal._replace(least=rounds, most=rounds)


def _has_rounds(state: Exploration) -> jax.Array:
    return ~state.search.brief & (state.search.top.log_marginal > -jnp.inf) & (state.space.centre.size > 0)


def _after_round(
    state: Exploration, request: Request, answer: Answer, outer: jax.Array, log_marginal: jax.Array
) -> Exploration:
    space, top, kept = state.space, state.search.top, len(state.proposals.mass)
    if not space.centre.size:
        return state
    rounds, size = state.rounds + 1, len(outer) // kept
    proposals = jax.tree.map(lambda all, new: all.at[state.rounds % kept].set(new), state.proposals, state.upcoming)
    used = np.arange(len(outer)) < rounds * size
    outer = jnp.where(used[:, None], outer, top.outer)
    log_proposal = jnp.where(used, log_mixture(space, proposals, jnp.arange(kept) < rounds, outer), jnp.inf)
    log_weights = or_impossible(log_marginal - log_proposal - jnp.log(used.sum()))

    visited = state.point_weights.max() > -jnp.inf
    fitted_to = jnp.where(visited, state.points, outer), jnp.where(visited, state.point_weights, log_weights)
    upcoming = state.upcoming.refitted(space, *fitted_to)
    second, matters = state.search.second()
    upcoming = either(rounds == 1, state.search.peak(), either((rounds == 2) & matters, second, upcoming))

    best = jnp.argmax(answer.log_marginal)
    higher = jax.tree.map(lambda leaf: take(leaf, best), (request.outer, answer.paths, answer.log_marginal))
    better = higher[2] > top.log_marginal + CLEAR_GAIN
    top = either(better, top._replace(outer=higher[0], path=higher[1], log_marginal=higher[2]), top)
    moved = jnp.sum(answer.steps > 1)
    return state._replace(
        search=state.search._replace(top=top),
        rounds=rounds,
        proposals=proposals,
        upcoming=upcoming,
        checking=(moved > _RARELY * size) | (rounds == 1) | ((rounds == 2) & matters) | visited,
        own_modes=state.own_modes + moved,
        log_proposal=log_proposal,
        log_weights=log_weights,
    )

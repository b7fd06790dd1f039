"""What ``laplace`` does when its weights fail: temper from the approximation to the posterior, then run chains there.

Each chain stands at one node, whose approximation gives it its coordinates. HMC moves it there, and Gibbs moves take
it to other nodes. The tempering is sequential Monte Carlo (Del Moral, Doucet and Jasra 2006): it gives the evidence,
shares the chains among separate peaks by their mass, and is their warm-up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp, softmax
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.importance import effective, log_mean, or_impossible, systematic, tempering
from rtjax.inference.laplace import mixing as mixings
from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.mixing import DOUBTFUL, Mixing, aim
from rtjax.inference.laplace.moves import Chain, Tempered, Tuning, hamiltonian, swap
from rtjax.inference.laplace.nodes import Nodes, Target, take
from rtjax.inference.laplace.outer import Exploration
from rtjax.inference.laplace.rollout import White
from rtjax.inference.laplace.weighing import Picks
from rtjax.statespace import randomness
from rtjax.statespace.arrays import either

CHAINS = 16

_POOL = 16  # first draws for each chain
_KEPT = 0.9  # the share of the chains that a step of the tempering leaves effective
_MOST_HEATS, _SETTLING = 40, 4
_FIRST, _MORE = 24, 8  # transitions before the first check, and at least between two
_EFFORT, _MOST_EFFORT = 4.0, 16.0  # transitions times days, for each draw: to reach the aim, and to be beyond doubt
_STRETCH = 150  # transitions in one call


class Kept(NamedTuple):
    """Evenly spaced draws, in no order. When it is full, every other one gives way to later ones."""

    when: Int[Array, " cell"]  # the transition; 0 for an empty cell
    picks: Picks  # (cell, chain, ...)
    watched: Float[Array, "cell chain quantity"]


class Chains(NamedTuple):
    key: jax.Array
    tempered: Tempered
    chains: Chain
    tuning: Tuning
    log_weights: Float[Array, " chain"]
    log_evidence: Float[Array, ""]
    variance: Float[Array, ""]
    warmups: Int[Array, ""]
    settling: Int[Array, ""]
    transitions: Int[Array, ""]
    next_check: Int[Array, ""]
    accepted: Float[Array, " 2"]  # summed over the transitions: of HMC and of the swaps
    kept: Kept
    mixing: Mixing
    effective_nodes: Float[Array, ""]
    finished: Bool[Array, ""]
    visits: Float[Array, "chain node"]


def most_transitions(steps: jax.Array, draws: int) -> jax.Array:
    return (max(draws, 2000) * (_MOST_EFFORT / steps).clip(0.04, 0.25)).astype(int)


@kernel
def begin(
    target: Target,
    nodes: Nodes,
    explored: Exploration,
    power: jax.Array,
    reach: jax.Array,
    room: jax.Array,
    key: jax.Array,
    attempt: jax.Array,
) -> Chains:
    """``reach`` is the sd of a chain's distance from its node, in posterior sds of the outer parameters."""
    tempered = Tempered.of(nodes, explored, power, reach)
    for_slots, for_positions, for_choice, key = (randomness.branch(key, 4 * attempt + part) for part in range(4))
    size, count = len(explored.space.smooth) + White.size(target), _POOL * CHAINS
    slots = systematic(randomness.uniforms(for_slots, ()), jnp.exp(tempered.start), count)
    positions = jax.vmap(lambda index: randomness.normals(randomness.branch(for_positions, index), (size,)))(
        np.arange(count)
    )
    ratios = jax.vmap(lambda *one: tempered.log_ratio(target, nodes, *one))(slots, positions)
    possible = jnp.isfinite(ratios).sum()
    heat = tempering(ratios, possible / 4)
    chosen = systematic(randomness.uniforms(for_choice, ()), softmax(heat * ratios), CHAINS)
    chains = Chain(*(take(each, chosen) for each in (slots, positions, ratios)))
    log_evidence, variance = log_mean(heat * ratios)
    variance += 1 / effective(explored.log_weights) - 1 / explored.filled

    cells, zero, watched = -(-len(room) // CHAINS), jnp.zeros((), int), mixings.watched_count(target)
    picks = Picks(
        jnp.zeros((cells, CHAINS), int),
        jnp.zeros((cells, CHAINS, nodes.outer.shape[1])),
        jnp.zeros((cells, CHAINS, White.size(target)), jnp.float32),
    )
    kept = Kept(jnp.zeros(cells, int), picks, jnp.zeros((cells, CHAINS, sum(watched))))
    return Chains(
        key=key,
        tempered=tempered._replace(heat=heat),
        chains=chains,
        tuning=Tuning.of(target, size),
        log_weights=jnp.zeros(CHAINS),
        log_evidence=log_evidence,
        variance=variance,
        warmups=zero,
        settling=zero,
        transitions=zero,
        next_check=zero + _FIRST,
        accepted=jnp.zeros(2),
        kept=kept,
        mixing=Mixing(*jnp.zeros(3)),
        effective_nodes=jnp.zeros(()),
        finished=possible < CHAINS,
        visits=jnp.zeros((CHAINS, len(tempered.start))),
    )


@kernel
def advance(target: Target, nodes: Nodes, state: Chains, room: jax.Array) -> tuple[Chains, Picks]:
    """Run to the first check; or on from there, until the chains have mixed or this call has done enough."""
    draws, most = len(room), most_transitions(target.steps, len(room))
    enough = jnp.minimum(_EFFORT * draws / target.steps, most / 2)
    until = jnp.where(state.transitions == 0, _FIRST, 2 * state.transitions + _STRETCH)

    def checked(state: Chains) -> Chains:
        state = jax.lax.while_loop(
            lambda state: state.transitions < state.next_check, lambda state: _transition(target, nodes, state), state
        )
        order = _in_order(state.kept)
        mixing = mixings.of(take(state.kept.watched, order), mixings.watched_count(target)[0])
        counts = jnp.zeros(len(nodes.outer)).at[take(state.kept.picks.slot, order)].add(1.0)
        finished = jnp.where(state.transitions < enough, mixing.reaches(aim(draws)), mixing.rt_reaches(DOUBTFUL))
        finished &= mixing.reaches(DOUBTFUL) | (state.transitions >= most / 2)
        finished |= state.transitions >= most
        return state._replace(
            mixing=mixing,
            effective_nodes=counts.sum() ** 2 / jnp.sum(counts**2),
            finished=finished,
            next_check=state.transitions + _MORE * jnp.maximum(state.transitions // (5 * _MORE), 1),
        )

    state = jax.lax.while_loop(lambda state: ~state.finished & (state.transitions < until), checked, state)
    order = _in_order(state.kept)
    return state, jax.tree.map(lambda leaf: jax.lax.collapse(take(leaf, order).swapaxes(0, 1), 0, 2), state.kept.picks)


def _in_order(kept: Kept) -> Int[Array, " cell"]:
    """The cells by time. Those of a short run are repeated."""
    filled, cells = kept.when > 0, len(kept.when)
    ranks = jnp.where(filled, jnp.sum(filled & (kept.when < kept.when[:, None]), axis=1), -1)
    return jnp.argmax(ranks == (np.arange(cells) * filled.sum() // cells)[:, None], axis=1)


def _transition(target: Target, nodes: Nodes, state: Chains) -> Chains:
    """One of HMC and one between nodes; then a step of the tempering, or else a draw to keep."""
    key = randomness.branch(state.key, state.warmups + state.transitions)
    adapting, tempered = state.settling < _SETTLING, state.tempered
    chains, tuning, acceptance, watched = hamiltonian(
        target, nodes, tempered, state.chains, state.tuning, randomness.branch(key, 0)
    )
    shifts, white = jnp.split(chains.position, [tempered.reach.shape[1]], axis=1)
    picks = Picks(
        chains.slot, jax.vmap(lambda *one: tempered.outer(nodes, *one))(chains.slot, shifts), white.astype(jnp.float32)
    )

    def swapping(number: jax.Array, carry: tuple[Chain, jax.Array, jax.Array]) -> tuple[Chain, jax.Array, jax.Array]:
        chains, visits, rate = carry
        new = swap(target, nodes, tempered, chains, visits, number > 0, randomness.branch(key, 3 + number))
        visits += (tempered.heat == 1) * (new.slot[:, None] == np.arange(visits.shape[1]))
        return new, visits, rate + jnp.mean(new.slot != chains.slot, dtype=float) / 2

    swapped, visits, rate = jax.lax.fori_loop(0, 2, swapping, (chains, state.visits, jnp.zeros(())))
    rates = jnp.stack([acceptance, rate])
    transitions = state.transitions + ~adapting
    state = state._replace(
        chains=swapped,
        visits=visits,
        tuning=either(adapting, tuning, state.tuning),
        warmups=state.warmups + adapting,
        settling=state.settling + (tempered.heat == 1),
        transitions=transitions,
        accepted=state.accepted + ~adapting * rates,
        kept=_keep(state.kept, Kept(transitions, picks, watched)),
    )
    fields = "chains", "log_weights", "log_evidence", "variance"
    before = tempered.heat, *(getattr(state, name) for name in fields)
    heat, *after = jax.lax.cond(tempered.heat < 1, lambda: _heated(state, randomness.branch(key, 2)), lambda: before)
    return state._replace(tempered=tempered._replace(heat=heat), **dict(zip(fields, after, strict=True)))


def _keep(kept: Kept, new: Kept) -> Kept:
    cells = len(kept.when)
    spacing = 2 ** jnp.sum(new.when > cells * 2 ** np.arange(24))
    free = (kept.when == 0) | (kept.when % spacing != 0)
    cell = jnp.argmin(jnp.where(free, kept.when, new.when))
    cell = jnp.where((new.when > 0) & (new.when % spacing == 0), cell, cells)
    return jax.tree.map(lambda table, own: table.at[cell].set(own, mode="drop"), kept, new)


def _heated(state: Chains, key: jax.Array) -> tuple[jax.Array, Chain, jax.Array, jax.Array, jax.Array]:
    heat, ratios = state.tempered.heat, or_impossible(state.chains.log_ratio)
    hurried = heat ** (1 - 1 / jnp.maximum(_MOST_HEATS + 1 - state.warmups, 1)) - heat
    rise = jnp.minimum(jnp.maximum(tempering(ratios, _KEPT * CHAINS), hurried), 1 - heat)
    log_weights, heat = state.log_weights + rise * ratios, jnp.where(heat + rise > 1 - 1e-9, 1.0, heat + rise)
    log_evidence = state.log_evidence + logsumexp(log_softmax(state.log_weights) + rise * ratios)
    variance = state.variance + 2 * log_mean(rise * ratios)[1]  # twice, since a move does not forget all
    due = (effective(log_weights) < CHAINS / 2) | (heat == 1)
    chosen = jnp.where(due, systematic(randomness.uniforms(key, ()), softmax(log_weights), CHAINS), np.arange(CHAINS))
    chains = jax.tree.map(lambda leaf: take(leaf, chosen), state.chains)
    return heat, chains, jnp.where(due, 0.0, log_weights), log_evidence, variance

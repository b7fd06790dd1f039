"""One draw of each chain: Metropolis moves of the few outer parameters, and then NUTS for the states.

NUTS moves in the coordinates in which those parameters' Laplace approximation is standard normal. The map from them to
the model's noise is one-to-one with a constant Jacobian, so the target is the exact posterior however poor the
approximation is; a good one only makes trajectories short.

The outer parameters form funnels with the noise and may have several peaks, and NUTS crosses both very slowly. Here a
move of them keeps the white position, so the whole trajectory moves along to the same place in the new approximation.

For the evidence, each transition also makes an independent draw from the approximation. That draw and the chain's own
each get their log ratio of the exact density to the approximation's, as bridge sampling needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import metrics, nuts
from jaxtyping import Array, Float, Int

from rtjax.inference.importance import or_impossible, systematic
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.gradient import gradient
from rtjax.inference.laplace.nodes import Nodes, Path, Target, take
from rtjax.inference.laplace.outer import Exploration
from rtjax.inference.laplace.proposals import Proposal, Space, log_mixture
from rtjax.inference.laplace.rollout import Steering, White, replay, rollout
from rtjax.inference.outcomes import Draw
from rtjax.statespace import randomness
from rtjax.statespace.arrays import either

RATIOS = "log_ratios"
"""Among the statistics: (chain, 2), that of the chain's draw and that of the independent one."""

_WALK_ACCEPTANCE = 0.3
_WALKS = 2


class Sampler(NamedTuple):
    """What all chains share."""

    target: Target
    until: Int[Array, ""]  # the end of the forecast
    space: Space
    proposals: Proposal
    """Stacked, and mixed in equal shares. The first is fitted to all the nodes; the others reach further."""
    path: Path
    power: Float[Array, ""]
    starts: Float[Array, "chain outer"]
    acceptance: Float[Array, ""]
    key: jax.Array

    @classmethod
    def of(
        cls,
        key: jax.Array,
        target: Target,
        until: jax.Array,
        outer: jax.Array,
        explored: Exploration,
        power: jax.Array,
        acceptance: jax.Array,
        chains: int,
    ) -> "Sampler":
        search, uniform = explored.search, randomness.uniforms(key, ())
        each = explored.upcoming, explored.upcoming, search.floor, search.peak()
        proposals = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        starts = outer[systematic(uniform, jax.nn.softmax(explored.log_weights), chains)]
        return cls(target, until, explored.space, proposals, search.top.path, power, starts, acceptance, key)


class Chains(NamedTuple):
    nodes: Nodes
    """Two slots for each chain: its own, and that of its next proposal."""
    slot: Int[Array, " chain"]
    position: Float[Array, "chain white"]
    log_density: Float[Array, " chain"]
    adaptation: DualAveragingAdaptationState
    log_scale: Float[Array, " chain"]  # of the walk

    @classmethod
    def of(cls, sampler: Sampler) -> "Chains":
        """Their first move takes them to the sampler's ``starts``."""
        count, target = len(sampler.starts), sampler.target
        first = dual_averaging_adaptation(0.8)[0](0.1)
        adaptation = jax.tree.map(lambda leaf: jnp.full(count, leaf, float), first)
        drawn = jax.vmap(lambda key: randomness.normals(key, (White.size(target),)))(_keys(sampler.key, count))
        unknown = jnp.full(count, -jnp.inf, float)
        return cls(
            Nodes.empty(target, 2 * count), 2 * jnp.arange(count), drawn / 2, unknown, adaptation, jnp.zeros(count)
        )


def _keys(key: jax.Array, count: int) -> jax.Array:
    return jax.vmap(lambda index: randomness.branch(key, index))(np.arange(count))


def transition(sampler: Sampler, chains: Chains, count: jax.Array, adapting: jax.Array) -> tuple[Chains, Draw, dict]:
    """The ``count``-th, from 1. Also gives the draws, and their statistics under ArviZ's names."""
    key, size = jax.random.fold_in(sampler.key, count), sampler.starts.shape[1]
    # More moves for more parameters: independent ones, which cross between peaks, and two local steps.
    moves = _WALKS + 1 + size // 3 if size else (count == 1).astype(int)

    def move(number: jax.Array, carry: tuple[Chains, jax.Array, jax.Array]) -> tuple[Chains, jax.Array, jax.Array]:
        aside = number == moves  # in this loop, so that the approximation is compiled once
        chains, accepted, ratio = _outer_move(
            sampler, carry[0], randomness.branch(key, 1 + number), count, number, aside
        )
        change = (adapting & (number < _WALKS) & ~aside) * (accepted - _WALK_ACCEPTANCE) / jnp.sqrt(count)
        return chains._replace(log_scale=chains.log_scale + change), carry[1] + accepted * (size > 0), ratio

    start = chains, jnp.zeros_like(chains.slot), jnp.zeros_like(chains.log_density)
    chains, accepted, of_proposal = jax.lax.fori_loop(0, moves + 1, move, start)

    def one(key: jax.Array, slot: jax.Array, position: jax.Array, adaptation: DualAveragingAdaptationState) -> tuple:
        return _no_u_turn(sampler, chains.nodes, key, slot, position, adaptation, adapting)

    keys = _keys(randomness.branch(key, 0), len(chains.slot))
    position, adaptation, draw, statistics = jax.vmap(one)(keys, chains.slot, chains.position, chains.adaptation)
    chains = chains._replace(position=position, adaptation=adaptation, log_density=statistics["lp"])
    of_chain = chains.log_density - _log_proposal(sampler, take(chains.nodes.outer, chains.slot), position)
    return chains, draw, statistics | {"outer_moves": accepted, RATIOS: jnp.stack([of_chain, of_proposal], axis=1)}


def _log_proposal(sampler: Sampler, outer: jax.Array, positions: jax.Array) -> jax.Array:
    """The log density of independent draws, with the same constant as the chains' own."""
    target, used = sampler.target, jnp.ones(len(sampler.proposals.mass), bool)
    white = jax.vmap(lambda position: White.of(target, position).log_density(target.steps))(positions)
    return white + (log_mixture(sampler.space, sampler.proposals, used, outer) if outer.size else 0.0)


def _outer_move(
    sampler: Sampler, chains: Chains, key: jax.Array, count: jax.Array, number: jax.Array, aside: jax.Array
) -> tuple[Chains, jax.Array, jax.Array]:
    """A move ``aside`` draws the white position too, and is never accepted. Only its log ratio is of use."""
    target, lanes, first = sampler.target, len(chains.slot), (count == 1) & (number == 0)
    outer, correction = sampler.starts, jnp.zeros(lanes)
    if outer.size:
        old, scale = take(chains.nodes.outer, chains.slot), jnp.exp(chains.log_scale)
        new, correction = jax.vmap(_propose, (None, 0, 0, 0, None))(
            sampler, _keys(key, lanes), old, scale, (number < _WALKS) & ~aside
        )
        outer = jnp.where(first, outer, new)
    slots, paths = chains.slot ^ 1, jax.tree.map(lambda leaf: jnp.stack([leaf] * lanes), sampler.path)
    nodes = approximate(target, chains.nodes, slots, outer, paths, jnp.zeros(lanes, bool))

    def log_density(slot: jax.Array, outer: jax.Array, position: jax.Array) -> jax.Array:
        log_joint = rollout(target, nodes, Steering(slot, outer, sampler.power), White.of(target, position))[0]
        return or_impossible(log_joint + take(nodes.log_volume, slot))

    fresh = jax.vmap(lambda key: randomness.normals(randomness.branch(key, 1), chains.position.shape[1:]))
    positions = jnp.where(aside, fresh(_keys(key, lanes)), chains.position)
    proposed = jax.vmap(log_density)(slots, outer, positions)
    accepted = first | (jnp.log(randomness.uniforms(key, (lanes,))) < proposed - chains.log_density + correction)
    accepted, ratios = accepted & ~aside, or_impossible(proposed - _log_proposal(sampler, outer, positions))
    slot, held = jnp.where(accepted, slots, chains.slot), jnp.where(accepted, proposed, chains.log_density)
    return chains._replace(nodes=nodes, slot=slot, log_density=held), accepted, ratios


def _propose(
    sampler: Sampler, key: jax.Array, old: jax.Array, scale: jax.Array, walks: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A random step of that ``scale``, or else an independent draw; with the log of the Hastings ratio."""
    space, proposals = sampler.space, sampler.proposals
    step = scale * proposals.factor[0] @ randomness.normals(key, space.smooth.shape)
    which, order, uniform = jnp.split(randomness.uniforms(randomness.branch(key, 0), (3 + len(old),)), [1, 2])
    chosen = jax.tree.map(lambda leaf: leaf[(len(leaf) * which[0]).astype(int)], proposals)
    # In any order, or a chain that holds them in another order than the proposals do would hardly ever move.
    new, orders = chosen.draw(space, uniform[None])[0], jnp.asarray(space.orders)
    new = space.joined(new[space.smooth], new[space.searched][orders[(len(orders) * order[0]).astype(int)]])
    there, back = log_mixture(space, proposals, jnp.ones(len(proposals.mass), bool), jnp.stack([new, old]))
    return jnp.where(walks, old.at[space.smooth].add(step), new), jnp.where(walks, 0.0, back - there)


def _no_u_turn(
    sampler: Sampler,
    nodes: Nodes,
    key: jax.Array,
    slot: jax.Array,
    position: jax.Array,
    adaptation: DualAveragingAdaptationState,
    adapting: jax.Array,
) -> tuple[jax.Array, DualAveragingAdaptationState, Draw, dict[str, jax.Array]]:
    target, steering = sampler.target, Steering(slot, take(nodes.outer, slot), sampler.power)
    free = White.fitted(target, len(position))

    @jax.jit
    def with_slope(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = gradient(target, nodes, steering, White.of(target, position))
        slope = jnp.concatenate([found.of_white.inner, found.of_white.noise.ravel()])
        return found.log_joint + take(nodes.log_volume, slot), free * slope

    def log_density(position: jax.Array) -> jax.Array:
        """With its gradient attached, for BlackJAX to find."""
        value, slope = with_slope(at := jax.lax.stop_gradient(position))
        return value + jnp.sum(slope * (position - at))

    # The noise after the data gets no momentum. It is drawn afresh.
    metric = metrics.default_metric(jnp.ones_like(position))
    metric = metric._replace(sample_momentum=lambda key, position: free * randomness.normals(key, position.shape))
    step_size = jnp.exp(jnp.where(adapting, adaptation.log_step_size, adaptation.log_step_size_avg))
    start = nuts.init(position, log_density)
    state, info = nuts.build_kernel()(key, start, log_density, step_size, metric)
    adapted = dual_averaging_adaptation(sampler.acceptance)[1](adaptation, jnp.nan_to_num(info.acceptance_rate))
    statistics = {
        "diverging": info.is_divergent,
        "n_steps": info.num_integration_steps,
        "acceptance_rate": info.acceptance_rate,
        "energy": info.energy,
        "lp": jnp.where(jnp.isfinite(start.logdensity_grad).all(), state.logdensity, jnp.nan),
        "step_size": step_size,
    }
    white = jnp.where(free, state.position, randomness.normals(randomness.branch(key, 0), position.shape))
    draw = replay(sampler.target, nodes, steering, White.of(target, white), sampler.until)
    return (
        state.position,
        either(adapting, adapted, adaptation),
        draw,
        statistics,
    )

"""Draws from the mixture of approximations, and their weights under the exact model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softmax
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.importance import log_mean, psis, systematic
from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.nodes import Nodes, Target, take
from rtjax.inference.laplace.rollout import Steering, White, log_ratio
from rtjax.statespace import randomness

POWERS = np.array([0.0, 0.6, 1.0])
HIGHEST_PARETO_K = 0.7

_TRIAL = 48  # draws on each scale
_LANES = _TRIAL * len(POWERS)
_HARMLESS = 0.01  # the share of one draw
_LEAST_EFFECTIVE = 300
_HOPELESS = 1.5  # an sd of the log ratios at which too few draws would be effective
_NEAR_MISS = 0.85  # of Pareto k
_MOST_BATCHES = 5


class Picks(NamedTuple):
    """Equally weighted draws, as all that is needed to run them again."""

    slot: Int[Array, " draw"]
    outer: Float[Array, "draw outer"]
    white: Float[Array, "draw white"]  # float32


class Weighed(NamedTuple):
    passed: Bool[Array, ""]
    power: Float[Array, ""]
    spreads: Float[Array, " power"]
    """Of the log ratios on each scale: an sd that a few hopeless draws do not decide."""
    pareto_k: Float[Array, ""]
    effective: Float[Array, ""]
    log_evidence: Float[Array, ""]
    evidence_se: Float[Array, ""]


class _Sample(NamedTuple):
    batches: Int[Array, ""]
    slots: Int[Array, "batch draw"]
    log_ratios: Float[Array, "batch draw"]
    weights: Float[Array, " all"]
    found: Weighed
    goes_on: Bool[Array, ""]


@kernel
def weigh(
    target: Target,
    nodes: Nodes,
    log_weights: jax.Array,
    log_proposal: jax.Array,
    room: jax.Array,
    key: jax.Array,
    trial: jax.Array,
) -> tuple[Weighed, Picks]:
    """Importance sampling from the nodes with these weights, for as many draws as ``room`` is long.

    A trial picks the scale of feedback on which the ratios vary least. Unless only that is wanted, batches follow.
    """
    draws, (for_slots, for_white, for_picks) = len(room), jax.random.split(key, 3)
    blocks = -(-draws // _LANES)
    size, least = blocks * _LANES, min(_LEAST_EFFECTIVE, draws / 3)
    # Each node gets draws by its weight; a light one gets a little more, so that more nodes are among the draws.
    weights = softmax(log_weights)
    chances = jnp.maximum(weights, jnp.minimum(2 * weights, 1 / draws))
    chances /= chances.sum()
    offsets = jnp.where(chances > 0, log_weights - jnp.log(chances), -jnp.inf)

    def white_of(index: jax.Array) -> jax.Array:
        return randomness.normals(randomness.branch(for_white, index), (White.size(target),)).astype(jnp.float32)

    def batch(sample: _Sample) -> _Sample:
        trying, row = sample.batches < 0, jnp.maximum(sample.batches, 0)
        slots = systematic(randomness.uniforms(randomness.branch(for_slots, sample.batches + 1), ()), chances, size)
        lane = np.arange(_LANES)

        def block(number: jax.Array, ratios: jax.Array) -> jax.Array:
            index = jnp.where(trying, (2 * (lane % _TRIAL) + 1) * size // (2 * _TRIAL), number * _LANES + lane)
            powers = jnp.where(trying, POWERS.repeat(_TRIAL), sample.found.power)

            def one(index: jax.Array, power: jax.Array) -> jax.Array:
                slot, white = take(slots, index), white_of((sample.batches + 1) * size + index).astype(float)
                return log_ratio(target, nodes, Steering(slot, take(nodes.outer, slot), power), White.of(target, white))

            return jax.lax.dynamic_update_slice_in_dim(ratios, jax.vmap(one)(index, powers), number * _LANES, 0)

        ratios = jax.lax.fori_loop(0, jnp.where(trying, 1, blocks), block, jnp.full(size, -jnp.inf, float))
        slots, every = sample.slots.at[row].set(slots), sample.log_ratios.at[row].set(ratios)
        spreads = jnp.where(trying, _spreads(ratios[:_LANES].reshape(len(POWERS), _TRIAL)), sample.found.spreads)
        # The middle scale is never far from the best, and does least harm at the nodes that a trial does not reach.
        best = jnp.argmin(spreads * np.array([1.0, 0.8, 1.0]))
        drawn = jnp.where(trying, _LANES, (row + 1) * size)
        found, weights = _assessed(every.ravel(), slots.ravel(), offsets, drawn, jnp.sum(log_proposal < jnp.inf))
        light = found.pareto_k <= jnp.clip(1 - 1 / jnp.log10(drawn), HIGHEST_PARETO_K, 0.75)
        # Pareto k is noisy, and more draws settle a near miss. They cannot mend a clear failure.
        hopeful = found.effective > jnp.where(found.pareto_k < _NEAR_MISS, least / 2, 2 * least)
        again = hopeful & ~(light & (found.effective >= draws / 4)) & (row + 1 < _MOST_BATCHES)
        passed = ~trying & light & (found.effective >= least)
        found = found._replace(passed=passed, power=jnp.asarray(POWERS)[best], spreads=spreads)
        return _Sample(
            sample.batches + 1,
            slots,
            every,
            weights,
            found,
            jnp.where(trying, ~trial & (spreads[best] < _HOPELESS), again),
        )

    nothing, zero = jnp.full((_MOST_BATCHES, size), -jnp.inf, float), jnp.zeros(())
    found = Weighed(jnp.zeros((), bool), zero, jnp.zeros(len(POWERS)), zero, zero, zero, zero)
    first = _Sample(
        jnp.full((), -1, int),
        jnp.zeros(nothing.shape, int),
        nothing,
        jnp.zeros(nothing.size),
        found,
        jnp.ones((), bool),
    )
    sample = jax.lax.while_loop(lambda sample: sample.goes_on, batch, first)

    chosen = systematic(randomness.uniforms(for_picks, ()), sample.weights, draws)
    # Draws of one node stand side by side, so that ArviZ sees how much they have in common.
    places = take(
        randomness.uniforms(randomness.branch(for_picks, 0), weights.shape), take(sample.slots.ravel(), chosen)
    )
    chosen = jax.lax.sort((places, chosen), num_keys=1)[1]
    slots = take(sample.slots.ravel(), chosen)
    return sample.found, Picks(slots, take(nodes.outer, slots), jax.vmap(white_of)(size + chosen))


def _spreads(ratios: Float[Array, "power draw"]) -> Float[Array, " power"]:
    ordered = jnp.sort(jnp.maximum(ratios - jnp.maximum(ratios.max(), -1e300), -1e6), axis=1)
    lower, upper = ordered[:, round(0.16 * _TRIAL - 0.5)], ordered[:, round(0.84 * _TRIAL - 0.5)]
    return jnp.where(upper > -1e6, upper - lower, 1e6) / 2


def _assessed(
    ratios: jax.Array, slots: jax.Array, offsets: jax.Array, drawn: jax.Array, nodes: jax.Array
) -> tuple[Weighed, jax.Array]:
    """The checks and the evidence, whose error takes the nodes as independent (or the draws, if there is one node)."""
    log_weights = ratios + take(offsets, slots)
    (weights, _), (pareto_k, given_node) = jax.vmap(psis, (0, None))(jnp.stack([log_weights, ratios]), drawn)
    # The tail may be a few nodes' own weights, each repeated in many draws. Those are judged by their ESS.
    pareto_k = jnp.where(
        (pareto_k > HIGHEST_PARETO_K) & (weights.max() < _HARMLESS), jnp.minimum(pareto_k, given_node), pareto_k
    )
    log_evidence, variance = log_mean(log_weights, drawn)
    shares = jnp.zeros(len(offsets)).at[slots].add(jnp.exp(log_weights - logsumexp(log_weights)))
    variance = jnp.where(nodes > 1, jnp.sum(shares**2) - 1 / nodes, variance)
    found = jnp.fmin(pareto_k, 99.0), jnp.nan_to_num(1 / jnp.sum(weights**2)), log_evidence, jnp.sqrt(variance)
    return Weighed(None, None, None, *found), weights

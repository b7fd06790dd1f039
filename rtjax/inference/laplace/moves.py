"""The moves of the chains, each in the coordinates in which its node's approximation is standard normal.

A position is (shift, white). ``shift`` moves the outer parameters a little way from the node's. The map from a
position to the model's unknowns is one-to-one with a constant Jacobian, so the target is exact however poor the
approximation is; a good one only allows long steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, softmax
from jaxtyping import Array, Float, Int

from rtjax.inference.importance import or_impossible, tempering
from rtjax.inference.laplace import mixing
from rtjax.inference.laplace.gradient import gradient
from rtjax.inference.laplace.nodes import Nodes, Target, take
from rtjax.inference.laplace.outer import Exploration
from rtjax.inference.laplace.rollout import Steering, White, log_ratio
from rtjax.statespace import randomness

_ACCEPTANCE = 0.75
_TRAVEL, _MOST_LEAPS = 2.1, 16  # a little over a quarter turn makes a standard normal forget where it was
_NEAR = 0.55  # the sd of the way from a node to the centre of its offers, in posterior sds
_OFFERS = 3
_FEW_VISITS = 200.0


class Chain(NamedTuple):
    slot: Int[Array, "*chain"]
    position: Float[Array, "*chain position"]
    log_ratio: Float[Array, "*chain"]
    """log(exact / first distribution)."""


class Tempered(NamedTuple):
    """The chains' first distribution, times (exact / first) to the power ``heat``."""

    heat: Float[Array, ""]
    power: Float[Array, ""]
    reach: Float[Array, "outer shift"]
    start: Float[Array, " node"]
    """The log chances with which the nodes are first drawn, which should be near their posterior's."""
    excess: Float[Array, " node"]
    """Of the nodes' log weights over those."""
    places: Float[Array, "node smooth"]
    """The nodes' smooth outer parameters, in posterior sds."""

    @classmethod
    def of(cls, nodes: Nodes, explored: Exploration, power: jax.Array, reach: jax.Array) -> "Tempered":
        space, proposal, log_weights = explored.space, explored.upcoming, explored.log_weights
        usable = log_weights > -jnp.inf
        outer = jnp.where(usable[:, None], nodes.outer[: len(usable)], space.centre)
        start = tempering(log_weights, explored.filled / 3) * log_weights
        if outer.size:  # after chains have run, the proposal says where they were
            visited = proposal.log_density(space, outer, space.cells(outer)) - explored.log_proposal
            start = jnp.where(usable & (explored.point_weights.max() > -jnp.inf), visited, start)
        start, factor = log_softmax(start), jnp.eye(outer.shape[1])[:, space.smooth] @ (reach * proposal.factor)
        places = outer[:, space.smooth] @ proposal.whitener.T
        return cls(jnp.zeros(()), power, factor, start, jnp.where(usable, log_weights - start, -jnp.inf), places)

    def outer(self, nodes: Nodes, slot: jax.Array, shift: jax.Array) -> jax.Array:
        return take(nodes.outer, slot) + jnp.sum(self.reach * shift, axis=1)

    def _split(self, target: Target, nodes: Nodes, slot: jax.Array, position: jax.Array) -> tuple[Steering, White]:
        shift, white = jnp.split(position, [self.reach.shape[1]])
        return Steering(slot, self.outer(nodes, slot, shift), self.power), White.of(target, white)

    def log_ratio(self, target: Target, nodes: Nodes, slot: jax.Array, position: jax.Array) -> jax.Array:
        return log_ratio(target, nodes, *self._split(target, nodes, slot, position)) + take(self.excess, slot)

    def with_slope(self, target: Target, nodes: Nodes, slot: jax.Array, position: jax.Array) -> tuple[jax.Array, ...]:
        """The log ratio; the gradient of the log density; and what the checks watch."""
        steering, white = self._split(target, nodes, slot, position)
        found = gradient(target, nodes, steering, white)
        constant = take(nodes.log_volume, slot) - take(nodes.log_marginal, slot) + take(self.excess, slot)
        ratio = or_impossible(found.log_joint - white.log_density(target.steps) + constant)
        slope = jnp.concatenate([jnp.sum(found.of_outer * self.reach.T, axis=1), *map(jnp.ravel, found.of_white)])
        normal = jnp.where(np.arange(len(position)) < self.reach.shape[1], 1.0, 1 - self.heat)
        return ratio, self.heat * slope - normal * position, mixing.watched(target, found)


class Tuning(NamedTuple):
    step_size: Float[Array, ""]
    mass: Float[Array, " position"]

    @classmethod
    def of(cls, target: Target, size: int) -> "Tuning":
        return cls(jnp.minimum(1.6 * White.fitted(target, size).sum() ** -0.25, 0.6).astype(float), jnp.ones(size))


def hamiltonian(
    target: Target, nodes: Nodes, tempered: Tempered, chains: Chain, tuning: Tuning, key: jax.Array
) -> tuple[Chain, Tuning, jax.Array, jax.Array]:
    """One transition of HMC (Neal 2011). Also gives the adapted tuning, the acceptance rate and what is watched.

    The leapfrog is written out, with a first step of no length, so that the gradient is compiled only once.
    """
    count, size = chains.position.shape
    free, leaps = White.fitted(target, size), jnp.clip(jnp.ceil(_TRAVEL / tuning.step_size), 2, _MOST_LEAPS).astype(int)

    def one(chain: Chain, key: jax.Array) -> tuple[Chain, jax.Array, jax.Array, jax.Array]:
        jitter, level = randomness.uniforms(randomness.branch(key, 0), (2,))
        # Steps of many sizes, so that a chain in a narrow place gets out of it.
        step_size = tuning.step_size * jnp.exp(jitter - 0.7)
        momentum = free * randomness.normals(key, (size,)) * jnp.sqrt(tuning.mass)

        def leap(number: jax.Array, carry: tuple) -> tuple:
            (position, momentum, (_, slope, _)), first = carry
            half = free * jnp.where(number == 0, 0.0, step_size / 2)
            momentum += half * slope
            position += 2 * half * momentum / tuning.mass
            found = tempered.with_slope(target, nodes, chain.slot, position)
            first = jax.tree.map(lambda new, old: jnp.where(number == 0, new, old), found, first)
            return (position, momentum + half * found[1], found), first

        def energy(position: jax.Array, momentum: jax.Array, ratio: jax.Array) -> jax.Array:
            return jnp.sum(free * (position**2 + momentum**2 / tuning.mass)) / 2 - tempered.heat * ratio

        blank = jnp.zeros(()), jnp.zeros(size), jnp.zeros(sum(mixing.watched_count(target)))
        (position, last_momentum, last), first = jax.lax.fori_loop(
            0, leaps + 1, leap, ((chain.position, momentum, blank), blank)
        )
        loss = energy(position, last_momentum, last[0]) - energy(chain.position, momentum, first[0])
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(-loss, 0.0)))
        position, (ratio, slope, watched) = jax.tree.map(
            lambda new, old: jnp.where(level < chance, new, old), (position, last), (chain.position, first)
        )
        return Chain(chain.slot, position, ratio), slope, chance, watched

    keys = jax.vmap(lambda index: randomness.branch(key, index))(np.arange(count))
    chains, slopes, chances, watched = jax.vmap(one)(chains, keys)
    # A gradient's mean square is the mean curvature along its coordinate.
    squares = jnp.minimum(jnp.nan_to_num(slopes) ** 2, 25 * tuning.mass).mean(axis=0)
    step_size = tuning.step_size * jnp.exp(0.9 * (chances.mean() - _ACCEPTANCE))
    return chains, Tuning(step_size, jnp.maximum(0.8 * tuning.mass + 0.2 * squares, 0.5)), chances.mean(), watched


def swap(
    target: Target, nodes: Nodes, tempered: Tempered, chains: Chain, visits: jax.Array, local: jax.Array, key: jax.Array
) -> Chain:
    """Offer each chain several other nodes, with the same position, and draw one of them or its own by its weight.

    This is a Gibbs step among the candidates (Tjelmeland 2004), so all of them are run at once. If it is ``local``,
    it is also given a centre that is drawn near the chain's node. Offers follow the nodes' weights, and the other
    chains' ``visits`` by (chain, node), which show where those weights are too low.
    """
    if not nodes.outer.shape[1]:
        return chains
    # The nodes' weights at this heat, if their approximations were exact; but a little flatter.
    weights = softmax(0.9 * (tempered.start + tempered.heat * tempered.excess))

    def one(chain: Chain, visited: jax.Array, key: jax.Array) -> Chain:
        place = take(tempered.places, chain.slot)
        centre = place + _NEAR * randomness.normals(key, place.shape)
        close = -0.5 * local * jnp.sum(((tempered.places - centre) / _NEAR) ** 2, axis=1)
        offered = weights + visited / (visited.sum() + _FEW_VISITS)
        chances = offered * jnp.exp(jnp.maximum(0.8 * close, -300))
        uniform = randomness.uniforms(randomness.branch(key, 0), (_OFFERS + 1,))
        running = jnp.cumsum(chances)
        others = jnp.sum(running <= uniform[1:, None] * running[-1], axis=1)
        slots = jnp.append(chain.slot, others)
        ratios = jax.vmap(lambda slot: tempered.log_ratio(target, nodes, slot, chain.position))(others)
        ratios = jnp.append(chain.log_ratio, ratios)
        logs = take(tempered.start + close, slots) - jnp.log(take(chances, slots)) + tempered.heat * ratios
        running = jnp.cumsum(softmax(or_impossible(logs)))
        chosen = jnp.sum(running[:-1] <= uniform[0] * running[-1])
        return Chain(take(slots, chosen), chain.position, take(ratios, chosen))

    keys = jax.vmap(lambda index: randomness.branch(key, index))(np.arange(len(chains.slot)))
    return jax.vmap(one)(chains, visits.sum(axis=0) - visits, keys)

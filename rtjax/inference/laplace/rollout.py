"""Run the exact model under a node's feedback. The result is a draw, and its importance weight is exact.

Each function is for one trajectory, and is meant for ``vmap``. Only the transitions go day by day. The likelihood is
found afterwards, for a block of days at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as apart
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.importance import or_impossible
from rtjax.inference.laplace.form import REGISTER, parameters_of
from rtjax.inference.laplace.nodes import Nodes, Path, Target, take
from rtjax.inference.outcomes import Draw
from rtjax.inference.parallel import largest
from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree, Series

_FURTHEST = 8.0  # deviations of a logarithm count as no larger than this


class White(NamedTuple):
    """The coordinates in which a node's approximation is standard normal."""

    inner: Float[Array, "*lane inner"]
    noise: Float[Array, "*lane step noise"]

    @classmethod
    def of(cls, target: Target, vector: jax.Array) -> "White":
        inner, noise = jnp.split(vector, [target.form.inner])
        return cls(inner, noise.reshape(target.length, target.form.noise))

    @classmethod
    def size(cls, target: Target) -> int:
        return target.form.inner + target.length * target.form.noise

    @classmethod
    def fitted(cls, target: Target, size: int) -> jax.Array:
        """Which elements of a vector that ends in these coordinates decide the fitted steps."""
        return jnp.arange(size) < size - (target.length - target.steps) * target.form.noise

    def log_density(self, steps: jax.Array) -> jax.Array:
        """Of what decides so many steps, without its constant."""
        fitted = jnp.arange(len(self.noise))[:, None] < steps
        return -0.5 * (jnp.sum(self.inner**2) + jnp.sum(jnp.where(fitted, self.noise**2, 0.0)))


class Steering(NamedTuple):
    """How a trajectory follows the node in ``slot``."""

    slot: Int[Array, "*lane"]
    outer: Float[Array, "*lane outer"]
    """Its own outer parameters, which need not be the node's."""
    power: Float[Array, "*lane"] | None = None
    """The feedback reads a positive quantity's ratio to the path's on this Box-Cox scale; by default, its logarithm."""
    stride: Float[Array, "*lane"] | float = 1.0
    """The part of the Gauss-Newton step to take."""
    steered: Bool[Array, "*lane"] | bool = True
    """If not, the model is left to itself."""


class Start(NamedTuple):
    params: PyTree
    state: PyTree
    inner: jax.Array
    first: jax.Array
    deviation: jax.Array
    log_prior: jax.Array
    """With the terms of ``prior`` and ``initial``."""
    parameters: dict[str, jax.Array]


def bent(difference: jax.Array, logged: np.ndarray, power: jax.Array | None) -> jax.Array:
    if power is None:
        return difference
    scaled = (jnp.exp(power * jnp.clip(difference, -_FURTHEST, _FURTHEST)) - 1) / jnp.where(power > 0, power, 1.0)
    return jnp.where(logged & (power > 0), scaled, difference)


def begin(target: Target, nodes: Nodes, steering: Steering, white: jax.Array | None) -> Start:
    form, slot = target.form, steering.slot
    moved = steering.stride * take(nodes.shift, slot)
    moved += 0.0 if white is None else jnp.sum(take(nodes.factor, slot) * white, axis=1)
    inner = take(nodes.path.inner, slot) + jnp.where(steering.steered, moved, 0.0)
    prior, initial, log_prior = form.start(target.model, steering.outer, inner)
    log_prior = sites.plus_terms(log_prior, prior.log_terms, initial.log_terms)
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), initial.value)
    first = form.coordinates(state)
    deviation = bent(first - take(nodes.path.first, slot), form.logged, steering.power)
    deviation = jnp.concatenate([deviation, moved[: form.effects], jnp.full(1, steering.stride)])
    deviation = jnp.pad(deviation, (0, form.width - len(deviation)))
    return Start(prior.value, state, inner, first, deviation, log_prior, parameters_of(prior, initial))


def of_step(table: jax.Array, slot: jax.Array, step: jax.Array) -> jax.Array:
    """``table[slot, step]``, by one index, which XLA follows far more quickly than two."""
    return take(jax.lax.collapse(table, 0, 2), (slot * table.shape[1] + step).astype(np.int32))


def gain_of(nodes: Nodes, slot: jax.Array, step: jax.Array) -> Float[Array, "noise deviation"]:
    return of_step(jax.lax.collapse(nodes.gain, 1, 3), slot, step)


def _times(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """``rows @ vector``, one register after another."""
    pieces = [
        rows[:, start : start + REGISTER] * vector[start : start + REGISTER]
        for start in range(0, len(vector), REGISTER)
    ]
    return jnp.sum(sum(pieces[1:], pieces[0]), axis=1)


def replaced(ring: jax.Array, places: jax.Array, fresh: jax.Array) -> jax.Array:
    for place, value in zip(places, fresh, strict=True):
        ring = jnp.where(np.arange(len(ring), dtype=np.int32) == place, value, ring)
    return ring


def forward(
    target: Target,
    nodes: Nodes,
    steering: Steering,
    white: White | None,
    start: Start,
    keep: Callable[[Series, sites.Call, jax.Array, jax.Array], PyTree],
    until: jax.Array | None = None,
) -> PyTree:
    """What ``keep`` makes of each step's data, transition, noise and fresh coordinates. Later steps get ones."""
    form, slot, places = target.form, steering.slot, target.form.places(target.length)

    @jax.jit  # traced once, for the shapes and for the loop
    def step(t: jax.Array, state: PyTree, deviation: jax.Array) -> tuple[PyTree, jax.Array, PyTree]:
        now = target.at(t)
        noise = _times(gain_of(nodes, slot, t), deviation)
        if white is None:
            noise = jnp.where(steering.steered, noise + (1 - steering.stride) * of_step(nodes.path.noise, slot, t), 0.0)
        else:
            noise += jnp.sum(of_step(nodes.spread, slot, t) * take(white.noise, t), axis=1)
            noise = noise if until is None else jnp.where(t < target.steps, noise, take(white.noise, t))
        moved = form.step(target.model, start.params, state, now.inputs, noise)
        fresh = form.coordinates(moved.value, fresh_only=True)
        change = bent(fresh - of_step(nodes.path.fresh, slot, t), form.logged[~form.copied], steering.power)
        return moved.value, replaced(deviation, take(places, t), apart(change)), keep(now, moved, noise, fresh)

    def body(t: jax.Array, carry: tuple[PyTree, jax.Array, list]) -> tuple[PyTree, jax.Array, list]:
        state, deviation, new = step(t, *carry[:2])
        pairs = zip(carry[2], jax.tree.leaves(new), strict=True)
        return state, deviation, [with_row(*pair, t) for pair in pairs]

    first = jnp.zeros((), int)
    shapes, tree = jax.tree.flatten(jax.eval_shape(step, first, start.state, start.deviation)[2])
    carry = start.state, start.deviation, [jnp.ones((target.length, *leaf.shape), leaf.dtype) for leaf in shapes]
    return jax.tree.unflatten(
        tree, jax.lax.fori_loop(first, largest(target.steps if until is None else until), body, carry)[2]
    )


def with_row(rows: jax.Array, row: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def log_densities(
    target: Target, params: PyTree, record: list[jax.Array], noise: jax.Array, block: jax.Array, changes: PyTree = None
) -> jax.Array:
    """Of a block's noise and all that it observes; if given, after small ``changes`` of each step's coordinates."""
    form, (steps, fitted) = target.form, target.block(block)

    def one(step: jax.Array, change: list[jax.Array] | None) -> jax.Array:
        now, state = target.at(step), form.state(form.values(record, step + 1), change or form.unchanged())
        seen = sites.observe(target.model, params, state, now.inputs, now.observed)
        return sites.plus_terms(sites.log_likelihood(seen, now.mask), seen.log_terms) - 0.5 * jnp.sum(
            take(noise, step) ** 2
        )

    return jnp.sum(jnp.where(fitted, jax.vmap(one)(steps, changes), 0.0))


def rollout(target: Target, nodes: Nodes, steering: Steering, white: White | None) -> tuple[jax.Array, Path]:
    """log p(data, outer, inner, noise) without the noise's constant, and the path. No ``white`` means zeros."""
    start = begin(target, nodes, steering, None if white is None else white.inner)
    noise, fresh, log_terms = forward(
        target, nodes, steering, white, start, lambda _, moved, *both: (*both, moved.log_terms)
    )
    record = target.form.record(start.first, fresh)

    def add(block: jax.Array, total: jax.Array) -> jax.Array:
        return total + log_densities(target, start.params, record, noise, block)

    log_joint = jax.lax.fori_loop(0, target.blocks, add, start.log_prior)
    if log_terms:
        log_joint += sites.plus_terms(0.0, log_terms, counted=jnp.arange(target.length) < target.steps).sum()
    return or_impossible(log_joint), Path(start.inner, noise, start.first, fresh)


def log_ratio(target: Target, nodes: Nodes, steering: Steering, white: White) -> jax.Array:
    """log(exact / approximate) of a draw, given its node."""
    constant = take(nodes.log_volume, steering.slot) - take(nodes.log_marginal, steering.slot)
    return or_impossible(rollout(target, nodes, steering, white)[0] - white.log_density(target.steps) + constant)


def replay(target: Target, nodes: Nodes, steering: Steering, white: White, until: jax.Array) -> Draw:
    """All that a posterior keeps of a draw, through the forecast."""
    start = begin(target, nodes, steering, white.inner)

    def keep(now: Series, moved: sites.Call, *_: jax.Array) -> PyTree:
        seen = sites.observe(target.model, start.params, moved.value, now.inputs, now.observed)
        return moved.outputs | seen.outputs, {name: site.distribution for name, site in seen.sites.items()}

    return Draw(start.parameters, *forward(target, nodes, steering, white, start, keep, until))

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
from rtjax.inference.laplace.form import REGISTER, near, parameters_of, reported
from rtjax.inference.laplace.nodes import BLOCK, Nodes, Path, Target, take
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
        return np.arange(size) < size - (target.length - target.steps) * target.form.noise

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


class _Start(NamedTuple):
    params: PyTree
    state: PyTree
    inner: jax.Array
    first: jax.Array
    deviation: jax.Array
    log_prior: jax.Array
    parameters: dict[str, jax.Array]


def _bent(difference: jax.Array, logged: np.ndarray, power: jax.Array | None) -> jax.Array:
    if power is None:
        return difference
    bent = (jnp.exp(power * jnp.clip(difference, -_FURTHEST, _FURTHEST)) - 1) / jnp.where(power > 0, power, 1.0)
    return jnp.where(logged & (power > 0), bent, difference)


def _begin(target: Target, nodes: Nodes, steering: Steering, white: jax.Array | None) -> _Start:
    form, slot = target.form, steering.slot
    moved = steering.stride * take(nodes.shift, slot)
    moved += 0.0 if white is None else jnp.sum(take(nodes.factor, slot) * white, axis=1)
    inner = take(nodes.path.inner, slot) + jnp.where(steering.steered, moved, 0.0)
    prior, initial, log_prior = form.start(target.model, steering.outer, inner)
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), initial.value)
    first = form.coordinates(state)
    deviation = _bent(first - take(nodes.path.first, slot), form.logged, steering.power)
    deviation = jnp.concatenate([deviation, moved[: form.effects], jnp.full(1, steering.stride)])
    deviation = jnp.pad(deviation, (0, form.width - len(deviation)))
    return _Start(prior.value, state, inner, first, deviation, log_prior, parameters_of(prior, initial))


def _of_step(table: jax.Array, slot: jax.Array, step: jax.Array) -> jax.Array:
    """``table[slot, step]``, by one index, which XLA follows far more quickly than two."""
    return take(jax.lax.collapse(table, 0, 2), (slot * table.shape[1] + step).astype(np.int32))


def _gain(nodes: Nodes, slot: jax.Array, step: jax.Array) -> Float[Array, "noise deviation"]:
    return _of_step(jax.lax.collapse(nodes.gain, 1, 3), slot, step)


def _times(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """``rows @ vector``, one register after another."""
    pieces = [
        rows[:, start : start + REGISTER] * vector[start : start + REGISTER]
        for start in range(0, len(vector), REGISTER)
    ]
    return jnp.sum(sum(pieces[1:], pieces[0]), axis=1)


def _replaced(ring: jax.Array, places: jax.Array, fresh: jax.Array) -> jax.Array:
    for place, value in zip(places, fresh, strict=True):
        ring = jnp.where(np.arange(len(ring), dtype=np.int32) == place, value, ring)
    return ring


def _forward(
    target: Target,
    nodes: Nodes,
    steering: Steering,
    white: White | None,
    start: _Start,
    keep: Callable[[Series, sites.Call, jax.Array, jax.Array], PyTree],
    until: jax.Array | None = None,
) -> PyTree:
    """What ``keep`` makes of each step's data, transition, noise and fresh coordinates. Later steps get ones."""
    form, slot, places = target.form, steering.slot, target.form.places(target.length)

    @jax.jit  # traced once, for the shapes and for the loop
    def step(t: jax.Array, state: PyTree, deviation: jax.Array) -> tuple[PyTree, jax.Array, PyTree]:
        now, own = target.at(t), None if white is None else take(white.noise, t)
        noise = _times(_gain(nodes, slot, t), deviation)
        if white is None:
            noise = jnp.where(
                steering.steered, noise + (1 - steering.stride) * _of_step(nodes.path.noise, slot, t), 0.0
            )
        else:
            noise += jnp.sum(_of_step(nodes.spread, slot, t) * own, axis=1)
        noise = noise if until is None else jnp.where(t < target.steps, noise, own)
        moved = form.step(target.model, start.params, state, now.inputs, noise)
        fresh = form.coordinates(moved.value, fresh_only=True)
        change = _bent(fresh - _of_step(nodes.path.fresh, slot, t), form.logged[~form.copied], steering.power)
        return moved.value, _replaced(deviation, take(places, t), apart(change)), keep(now, moved, noise, fresh)

    def body(t: jax.Array, carry: tuple[PyTree, jax.Array, list]) -> tuple[PyTree, jax.Array, list]:
        state, deviation, new = step(t, *carry[:2])
        pairs = zip(carry[2], jax.tree.leaves(new), strict=True)
        return state, deviation, [_with_row(*pair, t) for pair in pairs]

    first = jnp.zeros((), int)
    shapes, tree = jax.tree.flatten(jax.eval_shape(step, first, start.state, start.deviation)[2])
    carry = start.state, start.deviation, [jnp.ones((target.length, *leaf.shape), leaf.dtype) for leaf in shapes]
    return jax.tree.unflatten(
        tree, jax.lax.fori_loop(first, largest(target.steps if until is None else until), body, carry)[2]
    )


def _with_row(rows: jax.Array, row: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def _log_densities(
    target: Target, params: PyTree, record: list[jax.Array], noise: jax.Array, block: jax.Array, changes: PyTree = None
) -> jax.Array:
    """Of a block's data and noise; if given, after small ``changes`` of each step's coordinates."""
    form, (steps, fitted) = target.form, target.block(block)

    def one(step: jax.Array, change: list[jax.Array] | None) -> jax.Array:
        now, state = target.at(step), form.state(form.values(record, step + 1), change or form.unchanged())
        seen = sites.observe(target.model, params, state, now.inputs, now.observed)
        return sites.log_likelihood(seen, now.mask) - 0.5 * jnp.sum(take(noise, step) ** 2)

    return jnp.sum(jnp.where(fitted, jax.vmap(one)(steps, changes), 0.0))


def rollout(target: Target, nodes: Nodes, steering: Steering, white: White | None) -> tuple[jax.Array, Path]:
    """log p(data, outer, inner, noise) without the noise's constant, and the path. No ``white`` means zeros."""
    start = _begin(target, nodes, steering, None if white is None else white.inner)
    noise, fresh = _forward(target, nodes, steering, white, start, lambda now, moved, *both: both)
    record = target.form.record(start.first, fresh)

    def add(block: jax.Array, total: jax.Array) -> jax.Array:
        return total + _log_densities(target, start.params, record, noise, block)

    log_joint = jax.lax.fori_loop(0, target.blocks, add, start.log_prior)
    return or_impossible(log_joint), Path(start.inner, noise, start.first, fresh)


def log_ratio(target: Target, nodes: Nodes, steering: Steering, white: White) -> jax.Array:
    """log(exact / approximate) of a draw, given its node."""
    constant = take(nodes.log_volume, steering.slot) - take(nodes.log_marginal, steering.slot)
    return or_impossible(rollout(target, nodes, steering, white)[0] - white.log_density(target.steps) + constant)


def replay(target: Target, nodes: Nodes, steering: Steering, white: White, until: jax.Array) -> Draw:
    """All that a posterior keeps of a draw, through the forecast."""
    start = _begin(target, nodes, steering, white.inner)

    def keep(now: Series, moved: sites.Call, *_: jax.Array) -> PyTree:
        seen = sites.observe(target.model, start.params, moved.value, now.inputs, now.observed)
        return moved.outputs | seen.outputs, {name: site.distribution for name, site in seen.sites.items()}

    return Draw(start.parameters, *_forward(target, nodes, steering, white, start, keep, until))


class Slopes(NamedTuple):
    log_joint: jax.Array
    of_outer: jax.Array
    of_white: White
    rt: Float[Array, "step _"]
    """Without an Rt among the transition's outputs, the fresh coordinates."""
    parameters: Float[Array, " parameter"]
    """Those that are reported."""


def gradient(target: Target, nodes: Nodes, steering: Steering, white: White) -> Slopes:
    """A rollout's log density, and its gradient in the outer parameters and in ``white``.

    JAX cannot differentiate a loop of unknown length backwards, so this walks back through the blocks itself. Within
    a block it finds all days' derivatives at once, and only the chain rule goes day by day.
    """
    form, slot, places = target.form, steering.slot, target.form.places(target.length)

    def begin(outer: jax.Array, inner: jax.Array) -> tuple[tuple[jax.Array, ...], _Start]:
        start = _begin(target, nodes, steering._replace(outer=outer), inner)
        return (form.split(start.first), start.deviation, form.effects_of(start.inner), start.log_prior), start

    def keep(now: Series, moved: sites.Call, noise: jax.Array, fresh: jax.Array) -> PyTree:
        return noise, fresh, jnp.ravel(moved.outputs.get("rt", fresh)).astype(float)

    (_, _, effects, _), pull_begin, start = jax.vjp(begin, steering.outer, white.inner, has_aux=True)
    noise, fresh, rt = _forward(target, nodes, steering, white, start, keep)
    record, unchanged = form.record(start.first, fresh), jax.tree.map(jnp.zeros_like, (steering.outer, effects))
    shifted = near(lambda *both: form.prior(target.model, *both, density=False)[0].value, steering.outer, effects)
    no_changes = [jnp.zeros((BLOCK, part.size)) for part in form.parts]

    def move(step: jax.Array, params: PyTree, noise: jax.Array, change: list[jax.Array]) -> jax.Array:
        state = form.state(form.values(record, step), change)
        moved = form.step(target.model, params, state, target.at(step).inputs, noise)
        return form.coordinates(moved.value, fresh_only=True)

    def back(done: jax.Array, carry: PyTree) -> PyTree:
        (log_joint, of_static, of_state, of_deviation, of_white), block = carry, target.blocks - 1 - done
        steps, fitted = target.block(block)
        own = take(noise, steps)

        def both(static: PyTree, changes: PyTree) -> tuple[jax.Array, jax.Array]:
            params = shifted(*static)
            moved = jax.vmap(move, (0, None, 0, 0))(steps, params, own, no_changes)
            return _log_densities(target, params, record, noise, block, changes), moved

        (gained, _), pull = jax.vjp(both, unchanged, no_changes)
        seen = pull((jnp.ones(()), jnp.zeros_like(fresh[:BLOCK])))[1]
        pulls = jax.vmap(lambda step, *rest: jax.vjp(lambda *x: move(step, start.params, *x), *rest)[1])(
            steps, own, no_changes
        )
        difference = take(fresh, steps) - _of_step(nodes.path.fresh, slot, steps)
        bends = jax.grad(lambda x: _bent(x, form.logged[~form.copied], steering.power).sum())(difference)

        def day(done: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            (of_state, of_deviation, of_days), t = carry, fitted.sum() - 1 - done
            of_state, at = (
                [x + take(y, t) for x, y in zip(of_state, seen, strict=True)],
                take(places, block * BLOCK + t),
            )
            of_fresh = jnp.concatenate([own[: part.fresh] for part, own in zip(form.parts, of_state, strict=True)])
            of_fresh += take(bends, t) * take(of_deviation, at)
            of_noise, of_before = jax.tree.map(lambda leaf: take(leaf, t), pulls)(of_fresh)
            of_noise = apart(of_noise - take(own, t))
            gain, cleared = _gain(nodes, slot, block * BLOCK + t), _replaced(of_deviation, at, np.zeros(len(at)))
            of_deviation = sum((of_noise[i] * gain[i] for i in range(form.noise)), cleared)
            copied = [jnp.pad(x[part.fresh :], (0, part.fresh)) for part, x in zip(form.parts, of_state, strict=True)]
            of_state = list(map(jnp.add, copied, of_before))
            return of_state, of_deviation, _with_row(of_days, jnp.append(of_fresh, of_noise), t)

        of_days = jnp.zeros((BLOCK, fresh.shape[1] + form.noise))
        of_state, of_deviation, of_days = jax.lax.fori_loop(0, fitted.sum(), day, (of_state, of_deviation, of_days))
        of_fresh, of_noise = jnp.split(of_days, [fresh.shape[1]], axis=1)
        of_static = jax.tree.map(jnp.add, of_static, pull((jnp.ones(()), of_fresh))[0])
        of_block = jnp.sum(_of_step(nodes.spread, slot, steps) * of_noise[..., None], axis=1)
        of_white = jax.lax.dynamic_update_slice_in_dim(of_white, of_block, block * BLOCK, 0)
        return log_joint + gained, of_static, of_state, of_deviation, of_white

    carry = start.log_prior, unchanged, form.unchanged(), *map(jnp.zeros_like, (start.deviation, white.noise))
    log_joint, (of_outer, of_effects), *of_start, of_noise = jax.lax.fori_loop(0, target.blocks, back, carry)
    more, of_inner = pull_begin((*of_start, of_effects, jnp.ones(())))
    return Slopes(log_joint, of_outer + more, White(of_inner, of_noise), rt, reported(start.parameters))

"""The gradient of a rollout's log density, which Hamiltonian Monte Carlo needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier as apart
from jaxtyping import Array, Float

from rtjax.inference.laplace.form import near, reported
from rtjax.inference.laplace.nodes import BLOCK, Nodes, Target, take
from rtjax.inference.laplace.rollout import (
    Start,
    Steering,
    White,
    begin,
    bent,
    forward,
    gain_of,
    log_densities,
    of_step,
    replaced,
    with_row,
)
from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree, Series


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

    def started(outer: jax.Array, inner: jax.Array) -> tuple[PyTree, Start]:
        start = begin(target, nodes, steering._replace(outer=outer), inner)
        return (form.split(start.first), start.deviation, form.effects_of(start.inner), start.log_prior), start

    def keep(now: Series, moved: sites.Call, noise: jax.Array, fresh: jax.Array) -> PyTree:
        return noise, fresh, jnp.ravel(moved.outputs.get("rt", fresh)).astype(float)

    (_, _, effects, _), pull_begin, start = jax.vjp(started, steering.outer, white.inner, has_aux=True)
    noise, fresh, rt = forward(target, nodes, steering, white, start, keep)
    record, unchanged = form.record(start.first, fresh), jax.tree.map(jnp.zeros_like, (steering.outer, effects))
    shifted = near(lambda *both: form.prior(target.model, *both, density=False)[0].value, steering.outer, effects)
    no_changes = [jnp.zeros((BLOCK, part.size)) for part in form.parts]

    def move(step: jax.Array, params: PyTree, noise: jax.Array, change: list[jax.Array]) -> tuple[jax.Array, dict]:
        state = form.state(form.values(record, step), change)
        moved = form.step(target.model, params, state, target.at(step).inputs, noise)
        return form.coordinates(moved.value, fresh_only=True), moved.log_terms

    def back(done: jax.Array, carry: PyTree) -> PyTree:
        (log_joint, of_static, of_state, of_deviation, of_white), block = carry, target.blocks - 1 - done
        steps, fitted = target.block(block)
        own = take(noise, steps)

        def both(static: PyTree, changes: PyTree) -> tuple[PyTree, PyTree]:
            params = shifted(*static)
            moved, log_terms = jax.vmap(move, (0, None, 0, 0))(steps, params, own, no_changes)
            gained = log_densities(target, params, record, noise, block, changes)
            if log_terms:
                gained += sites.plus_terms(0.0, log_terms, counted=fitted).sum()
            return (gained, moved), dict.fromkeys(log_terms, 1.0)

        (gained, _), pull, of_terms = jax.vjp(both, unchanged, no_changes, has_aux=True)
        seen = pull((jnp.ones(()), jnp.zeros_like(fresh[:BLOCK])))[1]
        pulls = jax.vmap(lambda step, *rest: jax.vjp(lambda *x: move(step, start.params, *x), *rest)[1])(
            steps, own, no_changes
        )
        difference = take(fresh, steps) - of_step(nodes.path.fresh, slot, steps)
        bends = jax.grad(lambda x: bent(x, form.logged[~form.copied], steering.power).sum())(difference)

        def day(done: jax.Array, carry: PyTree) -> PyTree:
            (of_state, of_deviation, of_days), t = carry, fitted.sum() - 1 - done
            of_state, at = (
                [x + take(y, t) for x, y in zip(of_state, seen, strict=True)],
                take(places, block * BLOCK + t),
            )
            of_fresh = jnp.concatenate([own[: part.fresh] for part, own in zip(form.parts, of_state, strict=True)])
            of_fresh += take(bends, t) * take(of_deviation, at)
            of_noise, of_before = jax.tree.map(lambda leaf: take(leaf, t), pulls)((of_fresh, of_terms))
            of_noise = apart(of_noise - take(own, t))
            gain, cleared = gain_of(nodes, slot, block * BLOCK + t), replaced(of_deviation, at, jnp.zeros(len(at)))
            of_deviation = sum((of_noise[i] * gain[i] for i in range(form.noise)), cleared)
            copied = [jnp.pad(x[part.fresh :], (0, part.fresh)) for part, x in zip(form.parts, of_state, strict=True)]
            of_state = list(map(jnp.add, copied, of_before))
            return of_state, of_deviation, with_row(of_days, jnp.append(of_fresh, of_noise), t)

        of_days = jnp.zeros((BLOCK, fresh.shape[1] + form.noise))
        of_state, of_deviation, of_days = jax.lax.fori_loop(0, fitted.sum(), day, (of_state, of_deviation, of_days))
        of_fresh, of_noise = jnp.split(of_days, [fresh.shape[1]], axis=1)
        of_static = jax.tree.map(jnp.add, of_static, pull((jnp.ones(()), of_fresh))[0])
        of_block = jnp.sum(of_step(nodes.spread, slot, steps) * of_noise[..., None], axis=1)
        of_white = jax.lax.dynamic_update_slice_in_dim(of_white, of_block, block * BLOCK, 0)
        return log_joint + gained, of_static, of_state, of_deviation, of_white

    carry = start.log_prior, unchanged, form.unchanged(), *map(jnp.zeros_like, (start.deviation, white.noise))
    log_joint, (of_outer, of_effects), *of_start, of_noise = jax.lax.fori_loop(0, target.blocks, back, carry)
    more, of_inner = pull_begin((*of_start, of_effects, jnp.ones(())))
    return Slopes(log_joint, of_outer + more, White(of_inner, of_noise), rt, reported(start.parameters))

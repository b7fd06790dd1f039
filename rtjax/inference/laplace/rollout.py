"""Run the exact model under a node's feedback. The result is a draw, and its importance weight is exact.

The loops stop at the last step that is needed, so padding costs next to nothing. JAX cannot differentiate such a loop
backwards, which is why ``density_and_gradient`` walks back through the days itself.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.distributions import Distribution

from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.gaussian import Feedback, Path
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

_FURTHEST = 8.0  # deviations of a logarithm count as no larger than this


class Setting(NamedTuple):
    """What all trajectories of a fit share."""

    form: Form
    model: StateSpaceModel
    series: Series
    steps: Either  # with data
    power: Either
    """The feedback reads a positive quantity's ratio to the path's on this Box-Cox scale: 0 is its logarithm."""


class Node(NamedTuple):
    """One value of the outer parameters, with its Gaussian approximation."""

    outer: Float[Either, " outer"]
    path: Path
    feedback: Feedback


class White(NamedTuple):
    """The coordinates in which the approximation is standard normal."""

    inner: Float[Either, " inner"]
    noise: Float[Either, "step noise"]


class Draw(NamedTuple):
    """What a posterior keeps of a trajectory."""

    parameters: dict[str, jax.Array]
    outputs: dict[str, jax.Array]  # (step, ...)
    observed: dict[str, Distribution]
    """The distributions of the sites of ``observe``, stacked by step."""


class Rollout(NamedTuple):
    log_joint: jax.Array
    """log p(data, outer, inner, the fitted steps' noise), without the noise's constant."""
    path: Path
    draw: Draw


class _Carry(NamedTuple):
    state: PyTree
    deviation: jax.Array  # of the coordinates alone
    log_joint: jax.Array


def _deviation(difference: jax.Array, logged: np.ndarray, power: jax.Array) -> jax.Array:
    bounded = jnp.clip(difference, -_FURTHEST, _FURTHEST)
    bent = jnp.expm1(power * bounded) / jnp.where(power > 0, power, 1.0)
    return jnp.where(logged & (power > 0), bent, difference)


def _begin(setting: Setting, node: Node, white: jax.Array, stride: jax.Array | float) -> tuple[PyTree, PyTree]:
    """What every step reads and the first carry; then the inner parameters, the first coordinates, and all by name."""
    form, path = setting.form, node.path
    inner = path.inner + stride * node.feedback.shift + node.feedback.factor @ white
    prior, initial, log_prior = form.start(setting.model, node.outer, inner)
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), initial.value)
    first = form.coordinates(state)
    constants = prior.value, jnp.append((inner - path.inner)[: form.effects], stride)
    parameters = {name: site.value for name, site in prior.sites.items()} | prior.outputs | initial.outputs
    parameters |= {name: site.value for name, site in initial.sites.items() if not jnp.ndim(site.value)}
    carry = _Carry(state, _deviation(first - path.first, form.logged, setting.power), log_prior)
    return (constants, carry), (inner, first, parameters)


def _step(
    setting: Setting, node: Node, t: jax.Array, constants: PyTree, carry: _Carry, white: jax.Array
) -> tuple[_Carry, PyTree]:
    form, model, (params, statics), fitted = setting.form, setting.model, constants, t < setting.steps
    now = jax.tree.map(lambda leaf: leaf[t], setting.series)
    steered = jnp.sum(node.feedback.gain[t] * jnp.concatenate([carry.deviation, statics]), axis=-1)
    steered += (1 - statics[-1]) * node.path.noise[t]
    noise = jnp.where(fitted, steered, 0.0) + jnp.sum(node.feedback.spread[t] * white, axis=-1)
    moved = form.step(model, params, carry.state, now.inputs, noise)
    fresh = form.coordinates(moved.value, fresh_only=True)
    seen = sites.observe(model, params, moved.value, now.inputs, now.observed)
    gained = sites.log_likelihood(seen, now.mask) - 0.5 * jnp.sum(noise**2)
    deviation = _deviation(fresh - node.path.fresh[t], form.logged[~form.copied], setting.power)
    carry = _Carry(
        moved.value, form.advance(carry.deviation, deviation), carry.log_joint + jnp.where(fitted, gained, 0)
    )
    observed = {name: site.distribution for name, site in seen.sites.items()}
    return carry, (noise, fresh, moved.outputs | seen.outputs, observed)


def _scan(step: Callable[..., PyTree], carry: _Carry, length: int, steps: jax.Array) -> tuple[_Carry, PyTree]:
    """``lax.scan`` of ``step(t, carry)`` that stops after ``steps``. The rest of its outputs are ones."""
    step = jax.jit(step)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(step, jnp.zeros_like(steps), carry)[1]

    def body(t: jax.Array, both: tuple[_Carry, PyTree]) -> tuple[_Carry, PyTree]:
        carry, outputs = step(t, both[0])
        return carry, [jax.lax.dynamic_update_index_in_dim(*pair, t, 0) for pair in zip(both[1], flat(outputs))]  # noqa: B905

    flat = jax.tree.leaves
    empty = [jnp.ones((length, *leaf.shape), leaf.dtype) for leaf in flat(shapes)]
    carry, stacked = jax.lax.fori_loop(jnp.zeros_like(steps), steps, body, (carry, empty))
    return carry, jax.tree.unflatten(jax.tree.structure(shapes), stacked)


def rollout(setting: Setting, node: Node, white: White, stride: jax.Array | float, until: jax.Array) -> Rollout:
    """One trajectory of ``until`` steps. A ``stride`` below 1 takes only that part of the Gauss-Newton step."""
    (constants, carry), (inner, first, parameters) = _begin(setting, node, white.inner, stride)

    def step(t: jax.Array, carry: _Carry) -> tuple[_Carry, PyTree]:
        return _step(setting, node, t, constants, carry, white.noise[t])

    carry, (noise, fresh, outputs, observed) = _scan(step, carry, len(white.noise), until)
    return Rollout(carry.log_joint, Path(inner, noise, first, fresh), Draw(parameters, outputs, observed))


@kernel
def rollouts(setting: Setting, nodes: Node, white: White, strides: jax.Array, until: jax.Array) -> Rollout:
    """Trajectories along the two first axes, (node, lane), of ``white`` and ``strides``."""
    lanes = jax.vmap(rollout, in_axes=(None, None, 0, 0, None))
    return jax.vmap(lanes, in_axes=(None, 0, 0, 0, None))(setting, nodes, white, strides, until)


def density_and_gradient(setting: Setting, node: Node, white: White) -> tuple[jax.Array, tuple[jax.Array, White]]:
    """A trajectory's ``log_joint``, and its gradient in the node's outer parameters and in ``white``."""
    node, white = jax.tree.map(jnp.asarray, (node, white))

    def begin(outer: jax.Array, inner: jax.Array) -> tuple[PyTree, PyTree]:
        (constants, carry), _ = _begin(setting, node._replace(outer=outer), inner, 1.0)
        leaves, tree = jax.tree.flatten(constants)
        real = [leaf if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None for leaf in leaves]
        whole = [leaf if own is None else None for leaf, own in zip(leaves, real, strict=True)]
        return (real, carry), (whole, jax.tree.unflatten(tree, [0.0] * len(leaves)))

    (real, carry), pull_begin, (whole, layout) = jax.vjp(begin, node.outer, white.inner, has_aux=True)

    @jax.jit
    def step(t: jax.Array, real: PyTree, carry: _Carry, noise: jax.Array) -> _Carry:
        leaves = [other if leaf is None else leaf for leaf, other in zip(real, whole, strict=True)]
        constants, bare = jax.tree.unflatten(jax.tree.structure(layout), leaves), setting.form.without_asides
        carry = _step(setting, node, t, constants, carry._replace(state=bare(carry.state)), noise)[0]
        return carry._replace(state=bare(carry.state))

    def back(done: jax.Array, slopes: PyTree) -> PyTree:
        t, (of_real, of_carry, of_noise) = setting.steps - 1 - done, slopes
        before = jax.tree.map(lambda leaf: leaf[t], carries)
        more, of_carry, of_day = jax.vjp(partial(step, t), real, before, white.noise[t])[1](of_carry)
        return jax.tree.map(jnp.add, of_real, more), of_carry, of_noise.at[t].set(of_day)

    last, carries = _scan(lambda t, c: (step(t, real, c, white.noise[t]), c), carry, len(white.noise), setting.steps)
    of_real, of_carry, of_noise = jax.tree.map(jnp.zeros_like, (real, last, white.noise))
    slopes = of_real, of_carry._replace(log_joint=jnp.ones(())), of_noise
    of_real, of_carry, of_noise = jax.lax.fori_loop(jnp.zeros_like(setting.steps), setting.steps, back, slopes)
    of_outer, of_inner = pull_begin((of_real, of_carry))
    return last.log_joint, (of_outer, White(of_inner, of_noise))

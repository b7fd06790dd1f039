"""Approximate the model at several values of the outer parameters, each about a path near enough to its own mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.importance import or_impossible
from rtjax.inference.laplace.form import REGISTER
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.nodes import Nodes, Path, Target, put, take
from rtjax.inference.laplace.rollout import Steering, rollout
from rtjax.inference.parallel import largest, when

LANES = REGISTER
"""Nodes that are eliminated at once."""

_STRIDES = np.array([1.0, 0.55, 0.25, 0.08])
_LINEAR_ENOUGH = 0.5  # the error of the linearised log density at its own mode, below which a path is good for a node
_STALLED, _NEAR = 0.05, 10.0  # gains of a step: one that is not worth repeating, and one after which a path is not far


class Request(NamedTuple):
    """Values to try. Each starts from a given path, and takes Gauss-Newton steps with a line search."""

    outer: Float[Array, "request outer"]
    size: Int[Array, ""]
    first_slot: Int[Array, ""]
    patience: Int[Array, ""]
    """The most steps for each."""
    lowest: Float[Array, ""]
    """One whose log marginal is below this takes no more."""
    trusted: Float[Array, ""]
    """Below this log marginal, the linearised model is believed without a check."""
    tolerance: Float[Array, ""]
    """Steps go on while they gain more than this, even if the model is linear enough."""
    cold: Bool[Array, ""]
    """Whether to start from the model left to itself, with only the path's inner parameters."""

    @classmethod
    def of(cls, *given: ArrayLike, **named: ArrayLike) -> "Request":
        """With the types that all requests must share."""
        kinds = float, int, int, int, float, float, float, bool
        return cls(*map(jnp.asarray, cls(*given, **named), kinds))  # type: ignore[arg-type]


class Answer(NamedTuple):
    log_marginal: Float[Array, " request"]
    """-inf if there is no approximation, or no request."""
    paths: Path
    """The best that each has found, which is one step beyond its node's."""
    steps: Int[Array, " request"]


class _Progress(NamedTuple):
    answer: Answer
    pending: Bool[Array, " request"]
    far: Bool[Array, " request"]
    reach: Float[Array, " request"]  # the longest stride
    log_joint: Float[Array, " request"]  # on the path


def settle(target: Target, nodes: Nodes, request: Request, paths: Path) -> tuple[Nodes, Answer]:
    """A node that has not arrived when it stops keeps no more log marginal than the exact model confirms."""
    size = len(request.outer)

    def step(carry: tuple[Nodes, _Progress]) -> tuple[Nodes, _Progress]:
        nodes, progress = carry
        rank = jnp.cumsum(progress.pending)
        chosen = jnp.sum(rank < jnp.minimum(np.arange(1, LANES + 1), rank[-1])[:, None], axis=1)
        own = jax.tree.map(lambda leaf: take(leaf, chosen), progress)
        # Under ``vmap`` a series may have none left, and must then write beyond the tables' ends.
        chosen, slots = (
            jnp.where(rank[-1] > 0, each, len(nodes.outer)) for each in (chosen, request.first_slot + chosen)
        )
        nodes = approximate(target, nodes, slots, take(request.outer, chosen), own.answer.paths, own.far)
        log_marginal = or_impossible(take(nodes.log_marginal, slots))
        believed = own._replace(
            answer=own.answer._replace(log_marginal=log_marginal), pending=jnp.zeros_like(own.pending)
        )
        doubted = request.cold | jnp.any(log_marginal >= request.trusted)
        own = when(doubted, lambda own: _line_search(target, nodes, request, slots, own), believed)
        nodes = nodes._replace(log_marginal=put(nodes.log_marginal, own.answer.log_marginal, slots))
        return nodes, jax.tree.map(lambda table, new: put(table, new, chosen), progress, own)

    unknown, asked = jnp.full(size, -jnp.inf, float), jnp.arange(size) < request.size
    first = _Progress(
        Answer(unknown, paths, jnp.zeros(size, int)), asked, asked & request.cold, jnp.ones(size), unknown
    )
    nodes, progress = jax.lax.while_loop(lambda carry: largest(carry[1].pending.any()), step, (nodes, first))
    return nodes, progress.answer


def _line_search(target: Target, nodes: Nodes, request: Request, slots: jax.Array, progress: _Progress) -> _Progress:
    def one(slot: jax.Array, progress: _Progress) -> _Progress:
        (predicted, path, steps), _, far, reach, before = progress
        steered = ~(request.cold & (steps == 0))

        def along(stride: jax.Array) -> tuple[jax.Array, Path]:
            return rollout(target, nodes, Steering(slot, take(nodes.outer, slot), None, stride, steered), None)

        log_joints, paths = jax.vmap(along)(reach * _STRIDES)
        best = jnp.argmax(log_joints)
        moved, log_joint = log_joints[best] > before, jnp.maximum(log_joints[best], before)
        path = jax.tree.map(lambda new, old: jnp.where(moved, take(new, best), old), paths, path)
        gain, volume = jnp.where(moved, log_joint - before, 0.0), take(nodes.log_volume, slot)
        linear = (reach == 1) & (jnp.abs(log_joints[0] + volume - predicted) < _LINEAR_ENOUGH)
        stalled = jnp.where(moved, gain < _STALLED, reach < 0.01)
        arrived = ~far & (stalled | (linear & (gain <= request.tolerance)))
        hopeless = jnp.maximum(log_joint + volume, predicted) < request.lowest
        pending = ~steered | ~(arrived | hopeless | (predicted == -jnp.inf) | (steps >= request.patience))
        confirmed = jnp.minimum(predicted, jnp.maximum(log_joint + volume, request.lowest - 50) + 1)
        answer = Answer(or_impossible(jnp.where(linear, predicted, confirmed)), path, steps + 1)
        longer = jnp.where(moved, jnp.minimum(8 * reach * jnp.asarray(_STRIDES)[best], 1.0), 0.04 * reach)
        still_far = far & ((gain > _NEAR) | ~stalled & ~moved)
        return _Progress(answer, pending, still_far, jnp.where(far & ~still_far, 1.0, longer), log_joint)

    return jax.vmap(one)(slots, progress)

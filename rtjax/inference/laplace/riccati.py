"""The Riccati recursion that eliminates the days of a linear model, from the last to the first.

It runs for several models at once, in *lanes*. Those are every array's last axis, so that even an operation on a
single number of each model fills a vector register. A *joint* vector is (noise, deviation).

With histories laid out as rings, the next deviation is this one but for a few fresh coordinates. So a day clears
their rows and columns of the cost, and adds a few outer products to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as apart  # or XLA fuses loops into one that it cannot vectorise
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.nodes import take

_MOST_FUSED = 24  # outer products that are quicker summed in one loop than as a matrix product


class Linear(NamedTuple):
    """The slopes of each step. A *row* is one of the data's linked means or, lastly, their log likelihood."""

    moves: list[Float[Array, "step fresh _ lane"]]
    """Of the next fresh coordinates, in the pieces of the joint vector."""
    by_state: list[Float[Array, "step row _ lane"]]
    """Of the rows, in each part of the next state."""
    by_effects: list[Float[Array, "step row _ lane"]]
    weights: Float[Array, "step seen lane"]
    """The curvature in each linked mean."""
    pulls: Float[Array, "step row lane"]
    """The sum of the rows times these is the slope of the log likelihood."""
    log_likelihood: Float[Array, "step lane"]
    direct: Float[Array, "step row joint lane"] | None = None
    """Further slopes of the rows, in the joint vector itself. Only a model's own terms have any."""


class Cost(NamedTuple):
    """Minus twice the log probability of the later data, as a quadratic form in the deviation."""

    state: Float[Array, "coordinate deviation lane"]  # its rows for the coordinates, with histories as rings
    static: Float[Array, "static static lane"]  # its corner for the effects and the 1, which no step reads

    @classmethod
    def nothing(cls, form: Form, lanes: int) -> "Cost":
        size, static = len(form.copied), form.effects + 1
        return cls(jnp.zeros((size, size + static, lanes)), jnp.zeros((static, static, lanes)))

    def whole(self) -> Float[Array, "deviation deviation lane"]:
        return jnp.vstack([self.state, jnp.hstack([self.state[:, len(self.state) :].swapaxes(0, 1), self.static])])


def eliminate(
    form: Form,
    cost: Cost,
    linear: Linear,
    steps: Int[Array, " step"],
    places: Int[Array, "step fresh"],
    fitted: Bool[Array, " step"],
) -> tuple[Cost, Float[Array, "step noise deviation lane"], Float[Array, "step noise noise lane"]]:
    """The cost before those of these steps that are ``fitted``; and each one's gain and spread."""
    k, size = form.noise, len(form.copied)
    moves, left, right = apart(jax.vmap(lambda *one: _joint(form, *one))(apart(linear), steps))
    joint, count = moves.shape[2], fitted.sum()
    kept = jnp.all(places[:, :, None] != np.arange(joint - k), axis=1).astype(float)
    known = apart((moves, left, right, places, kept))
    noise, state, static = slice(k), slice(k, k + size), slice(k + size, joint)

    def back(done: jax.Array, carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        (cost, corner, panels), t = carry, count - 1 - done
        moves, left, right, at, keep = apart([take(each, t) for each in known])
        # A 1 that XLA cannot see through. It fuses no division into a larger loop, and with this element read it
        # does not update the cost in place. Either would keep that loop from being vectorised.
        one = 1 + 0 * cost[0, 0]
        rows = apart(take(cost, at))
        among = apart(_columns(rows, at) / (2 * one))
        cross = apart((apart(jnp.pad(keep[:, None] * rows, ((0, 0), (k, 0), (0, 0)))) + _products(among, moves)) / one)

        def added(down: slice, across: slice) -> jax.Array:
            pairs = (cross, moves), (moves, cross), (left, right)
            return sum(_products(one[:, down], other[:, across]) for one, other in pairs)  # type: ignore[return-value]

        panel = _cholesky(apart((added(noise, slice(None)) + np.eye(k, joint)[..., None]) / one))
        cleared = (keep[:size, None] * keep)[..., None] * (cost + 0 * cost[0, 0, 0])
        cost = cleared + added(state, slice(k, joint)) - _products(panel[:, state], panel[:, k:])
        corner += 0 * corner[0, 0, 0] + added(static, static) - _products(panel[:, static], panel[:, static])
        return cost, corner, jax.lax.dynamic_update_index_in_dim(panels, panel, t, 0, allow_negative_indices=False)

    panels = jnp.zeros((len(steps), k, joint, moves.shape[-1]))
    rows, corner, panels = jax.lax.fori_loop(0, count, back, (*cost, panels))

    def rule(panel: jax.Array) -> tuple[jax.Array, jax.Array]:
        spread = _inverse(panel[:, :k])
        return -_products(spread.swapaxes(0, 1), panel[:, k:]), spread

    # The score's products were added on one side only, since the other side has nothing outside the corner.
    score = jnp.sum(jnp.where(fitted[:, None, None], left[:, -1, static], 0.0), axis=0)
    gain, spread = apart(jax.vmap(rule)(panels))
    return Cost(rows, corner.at[-1].add(score)), gain, spread


def _joint(form: Form, linear: Linear, step: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One step's slopes in the joint vector: the moves, and two factors whose products add up to the data's cost."""
    moves = apart(_side_by_side(linear.moves))
    joint, parts = moves.shape[1], list(zip(form.parts, linear.by_state, strict=True))

    def zeros(count: int) -> jax.Array:
        return jnp.zeros((len(linear.pulls), count, moves.shape[-1]))

    copies = [piece for part, own in parts for piece in (own[:, part.fresh :], zeros(part.fresh))]
    fresh = jnp.concatenate([own[:, : part.fresh] for part, own in parts], axis=1).swapaxes(0, 1)
    rows = apart(_side_by_side([zeros(form.noise), *copies, *linear.by_effects, zeros(1)]))
    rows = rows if linear.direct is None else rows + linear.direct
    order = jnp.concatenate(
        [np.arange(form.noise), form.noise + form.ring(step), np.arange(form.noise + len(form.copied), joint)],
        dtype=np.int32,
    )
    rows = apart(_columns(apart(rows + _products(apart(fresh), moves)), order))
    one = jnp.broadcast_to(np.eye(joint)[-1:, :, None], rows[:1].shape)
    score = _products(linear.pulls[:, None], rows) + linear.log_likelihood * one
    left = jnp.vstack(apart([linear.weights[:, None] * rows[:-1], -score]))
    return _columns(moves, order), left, jnp.vstack([rows[:-1], one])


def _side_by_side(pieces: list[jax.Array]) -> jax.Array:
    """``hstack``, which XLA would compute one number at a time, together with all that leads up to it."""
    whole, start = jnp.zeros((len(pieces[0]), sum(piece.shape[1] for piece in pieces), pieces[0].shape[2])), 0
    for piece in pieces:
        whole, start = jax.lax.dynamic_update_slice_in_dim(whole, piece, start, 1), start + piece.shape[1]
    return whole


def _columns(rows: jax.Array, columns: jax.Array) -> jax.Array:
    return rows.at[:, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _products(left: Float[Array, "row i lane"], right: Float[Array, "row j lane"]) -> Float[Array, "i j lane"]:
    """``left.T @ right`` in each lane. For a few rows, a call to a matrix library costs more than the work."""
    if not 0 < len(left) <= _MOST_FUSED:
        return jnp.einsum("ril,rjl->ijl", left, right)
    return sum((left[i, :, None] * right[i] for i in range(1, len(left))), left[0, :, None] * right[0])


def _cholesky(rows: Float[Array, "noise joint lane"]) -> jax.Array:
    """The first rows of an upper factor, written out: at this size a call to LAPACK costs more than the work."""
    place = np.arange(len(rows))[:, None, None]
    for i in range(len(rows)):
        pivot, root = rows[i, i], jnp.sqrt(rows[i, i])
        reduced = rows - (place > i) * (rows[i, : len(rows), None] / pivot) * rows[i]
        rows = apart(reduced / jnp.where(place == i, root, 1.0))
    return rows


def _inverse(upper: Float[Array, "noise noise lane"]) -> jax.Array:
    """Of an upper triangle, by back substitution."""
    inverse, place = jnp.broadcast_to(np.eye(len(upper))[..., None], upper.shape), np.arange(len(upper))[:, None, None]
    for i in reversed(range(len(upper))):
        row = inverse[i] / upper[i, i]
        inverse = jnp.where(place == i, row, inverse - (place < i) * upper[:, i, None] * row)
    return inverse

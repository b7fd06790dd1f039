"""The Gaussian approximation to everything but the outer parameters, by one Gauss-Newton step.

The steps are those of docs/engines/laplace-derivation.md: linearise each day, eliminate the days from the last to the
first, and solve for the inner parameters. What the elimination leaves is, for each day, the distribution of that day's
noise given the state before it: a feedback rule that steers the model itself towards the data.

A *deviation* below is the vector (coordinates - path's, effects - path's, 1).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.links import Link, linked
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import Series, StateSpaceModel

_MOST_FUSED = 24  # outer products that are quicker summed in one loop than as a matrix product


class Path(NamedTuple):
    """The trajectory about which the model is linearised."""

    inner: Float[Either, " inner"]
    noise: Float[Either, "step noise"]
    first: Float[Either, " coordinate"]
    fresh: Float[Either, "step fresh"]


class Feedback(NamedTuple):
    """With standard normal e, inner = path's + ``shift`` + ``factor`` e; noise = ``gain`` deviation + ``spread`` e."""

    shift: Float[Either, " inner"]
    factor: Float[Either, "inner inner"]
    gain: Float[Either, "step noise deviation"]  # float32: any gain gives exact weights
    spread: Float[Either, "step noise noise"]
    log_volume: Float[Either, ""]  # the log determinant of that map
    log_marginal: Float[Either, ""]  # log p(data, outer), if the linearised model were exact


class _Linear(NamedTuple):
    """One day's slopes."""

    fresh: list[Float[Array, "fresh _"]]
    """Of the next fresh coordinates, in the pieces of the joint vector (noise, deviation). They are joined in the loop:
    before it, XLA would compute them one number at a time."""
    means: Float[Array, "seen joint"]  # of the data's linked means, in the next such vector
    weights: Float[Array, " seen"]
    score: Float[Array, " joint"]  # of the log likelihood, in the same; the last element is its value


@kernel
def approximate(
    form: Form, model: StateSpaceModel, series: Series, steps: int, outer: jax.Array, path: Path, far: bool
) -> Feedback:
    """Linearise about ``path`` and eliminate. Only the first ``steps`` steps have data.

    When ``far`` from the mode, residuals are taken between logarithms, which does not overshoot.
    """
    linearise = partial(_linearise, form, model, outer, path.inner[: form.effects], far)
    values = form.trajectory(path.first, path.fresh)
    linear = jax.vmap(linearise)(series, values[:-1], values[1:], path.fresh, path.noise)
    cost, gain, spread, log_volume = _eliminate(form, linear, steps)

    def first(inner: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, initial, log_prior = form.start(model, outer, inner)
        return log_prior, jnp.concatenate([form.coordinates(initial.value), inner[: form.effects]])

    def with_slope(inner: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
        (log_prior, value), slope = jax.value_and_grad(first, has_aux=True)(inner)
        return (value, slope), (value, slope, log_prior)

    (jacobian, curvature), (value, slope, log_prior) = jax.jacfwd(with_slope, has_aux=True)(path.inner)
    offset = jnp.append(value - jnp.concatenate([path.first, path.inner[: form.effects]]), 1.0)
    jacobian = jnp.pad(jacobian, ((0, 1), (0, 0)))
    root = jnp.linalg.cholesky(jacobian.T @ cost @ jacobian - curvature)
    factor = solve_triangular(root, jnp.eye(form.inner), lower=True).T
    pull = factor.T @ (slope - jacobian.T @ cost @ offset)
    log_volume += 0.5 * form.inner * np.log(2 * np.pi) - jnp.log(jnp.diag(root)).sum()
    log_marginal = log_prior - 0.5 * offset @ cost @ offset + 0.5 * pull @ pull + log_volume
    return Feedback(factor @ pull, factor, gain.astype(jnp.float32), spread, log_volume, log_marginal)


def _linearise(
    form: Form,
    model: StateSpaceModel,
    outer: jax.Array,
    effects: jax.Array,
    far: bool,
    now: Series,
    before: jax.Array,
    after: jax.Array,
    reached: jax.Array,
    noise: jax.Array,
) -> _Linear:
    def move(noise: jax.Array, change: list[jax.Array], effects: jax.Array) -> tuple[jax.Array, jax.Array]:
        params = form.prior(model, outer, effects, density=False)[0].value
        state = form.step(model, params, form.state(before, change), now.inputs, noise).value
        return (form.coordinates(state, fresh_only=True),) * 2

    def explain(change: list[jax.Array], effects: jax.Array) -> tuple[jax.Array, tuple[Link, jax.Array]]:
        params = form.prior(model, outer, effects, density=False)[0].value
        seen = sites.observe(model, params, form.state(after, change), now.inputs, now.observed)
        links = [[jnp.where(mask, x, 0.0).ravel() for x in linked(seen.sites[name])] for name, mask in now.mask.items()]
        link = Link(*map(jnp.concatenate, zip(*links, strict=True)))
        log_likelihood = sites.log_likelihood(seen, now.mask)
        return jnp.append(link.mean, log_likelihood), (link, log_likelihood)

    slopes, fresh = jax.jacrev(move, argnums=(0, 1, 2), has_aux=True)(noise, form.unchanged(), effects)
    gap = fresh - reached - slopes[0] @ noise
    moves = [*jax.tree.leaves(slopes), gap[:, None]]

    rows, (link, log_likelihood) = jax.jacrev(explain, argnums=(0, 1), has_aux=True)(form.unchanged(), effects)
    rows = jnp.pad(jnp.concatenate(jax.tree.leaves(rows), axis=1), ((0, 0), (form.noise, 1)))
    pull = link.information * (link.value - link.mean)
    score = jnp.where(far, jnp.sum(pull[:, None] * rows[:-1], axis=0), rows[-1]).at[-1].set(log_likelihood)
    return _Linear(moves, rows[:-1], jnp.where(far, link.information, link.curvature), score)


def _products(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left.T @ right``. For a few rows, a call to a matrix library costs more than the work."""
    if not 0 < len(left) <= _MOST_FUSED:
        return left.T @ right
    return sum((left[i][:, None] * right[i] for i in range(1, len(left))), left[0][:, None] * right[0])


def _eliminate(form: Form, linear: _Linear, steps: int) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Twice the cost of all the data as a quadratic form in the first deviation, and each step's feedback rule.

    This is a Riccati recursion. With histories laid out as rings, the next deviation is this one but for a few fresh
    coordinates. So a day clears their rows and columns of the form, and adds a few outer products to it.
    """
    k, (length, joint) = form.noise, linear.score.shape
    slots = np.tile(np.arange(joint), (length + 1, 1))
    slots[:, k : k + len(form.copied)] = k + form.slots(length)
    holds, fresh_slots = np.argsort(slots, axis=1), slots[1:, k + np.flatnonzero(~form.copied)]
    kept = np.tile(np.arange(joint) >= k, (length, 1)).astype(float)
    np.put_along_axis(kept, fresh_slots, 0.0, axis=1)
    rings = (
        linear.fresh,
        _picked(jnp.concatenate([linear.means, linear.score[:, None]], axis=1), holds[1:]),
        linear.weights,
        *map(jnp.asarray, (holds[:-1], fresh_slots, kept)),
    )
    prior, one = np.eye(k, joint), np.eye(joint)[-1]

    def back(done: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cost, panels = carry
        t = steps - 1 - done
        pieces, seen, weights, order, at, keep = jax.tree.map(lambda leaf: leaf[t], rings)
        moves = jnp.concatenate(pieces, axis=1).at[:, order].get(mode="promise_in_bounds")
        rows = jnp.concatenate([cost.at[at].get(mode="promise_in_bounds"), seen])
        at_fresh = rows.at[:, at].get(mode="promise_in_bounds") * np.repeat([0.5, 1.0], [len(at), len(seen)])[:, None]
        cross, means, score = jnp.split(keep * rows + _products(at_fresh.T, moves), [len(at), len(rows) - 1])
        left = jnp.vstack([cross, moves, weights[:, None] * means, -score, -one])
        right = jnp.vstack([moves, cross, means, one, score])
        left, right = jax.lax.optimization_barrier(
            (left, right)
        )  # or XLA fuses them into a loop that it cannot vectorise
        # The first rows of a Cholesky factor, written out: at this size a call to LAPACK costs more than the work.
        factor: list[jax.Array] = []
        for i, row in enumerate(_products(left[:, :k], right) + prior):
            row -= sum(earlier[i] * earlier for earlier in factor)
            factor.append(row * jax.lax.rsqrt(row[i]))
        panel = jax.lax.optimization_barrier(jnp.stack(factor) if factor else jnp.asarray(prior))
        # Reading one more element keeps XLA from updating the cost in place, which it does three times as slowly.
        cleared = (keep + 0 * cost[0, 0])[:, None] * keep * cost
        return cleared + _products(left, right) - _products(panel, panel), panels.at[t].set(panel)

    start = (jnp.zeros((joint, joint)), jnp.broadcast_to(prior, (length, *prior.shape)))
    cost, panels = jax.lax.fori_loop(0, steps, back, start)
    roots = panels[:, :, :k]
    spread = solve_triangular(roots, jnp.broadcast_to(jnp.eye(k), roots.shape))
    gain = -jax.vmap(_products)(spread.mT, _picked(panels, slots[:-1, k:]))
    return cost[k:, k:], gain, spread, -jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum()


def _picked(rows: jax.Array, columns: np.ndarray) -> jax.Array:
    """Of each step's rows, that step's columns."""
    first = np.arange(np.prod(rows.shape[:2])).reshape(*rows.shape[:2], 1) * rows.shape[2]
    return rows.ravel().at[(first + columns[:, None]).astype(np.int32)].get(mode="promise_in_bounds")

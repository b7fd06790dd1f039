"""The Gaussian approximation to everything but the outer parameters, by one Gauss-Newton step.

The steps are those of README.md in this folder: linearise each day, eliminate the days from the last to the
first, and solve for the inner parameters. What the elimination leaves is, for each day, the distribution of that day's
noise given the state before it: a feedback rule that steers the model itself towards the data.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from rtjax.inference.laplace import riccati, terms
from rtjax.inference.laplace.form import near
from rtjax.inference.laplace.links import Link, linked
from rtjax.inference.laplace.nodes import BLOCK, Nodes, Path, Slots, Target, put, take
from rtjax.statespace import sites


def approximate(
    target: Target, nodes: Nodes, slots: Slots, outer: Float[Array, "lane outer"], path: Path, far: Bool[Array, " lane"]
) -> Nodes:
    """With the approximations about these paths in ``slots``.

    When ``far`` from the mode, residuals are taken between logarithms, which does not overshoot.
    """
    form, lanes = target.form, len(slots)
    record = jax.vmap(form.record)(path.first, path.fresh)

    def back(done: jax.Array, carry: tuple[riccati.Cost, jax.Array, jax.Array, jax.Array]) -> tuple:
        (cost, log_volume, gains, spreads), block = carry, target.blocks - 1 - done
        steps, fitted = target.block(block)
        by_lane = jax.vmap(partial(_linearise, target), (None, 0, 0, 0, 0))
        linear = jax.vmap(by_lane, (0, None, None, None, None))(steps, outer, path, record, far)
        linear = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), riccati.apart(linear))
        cost, gain, spread = riccati.eliminate(
            form, cost, linear, steps, take(form.places(target.length), steps), fitted
        )
        gain = jnp.pad(gain.astype(jnp.float32), ((0, 0), (0, 0), (0, form.width - gain.shape[2]), (0, 0)))
        gain, spread = jnp.moveaxis(gain, -1, 0), jnp.moveaxis(spread, -1, 0)
        log_volume += jnp.log(jnp.where(fitted[:, None], jnp.diagonal(spread, axis1=2, axis2=3), 1.0)).sum((1, 2))
        spreads = jax.lax.dynamic_update_slice_in_dim(spreads, spread, block * BLOCK, 1)
        return cost, log_volume, put(gains, gain, slots, block), spreads

    start = riccati.Cost.nothing(form, lanes), jnp.zeros(lanes), nodes.gain, jnp.zeros((lanes, *nodes.spread.shape[1:]))
    cost, log_volume, gains, spreads = jax.lax.fori_loop(0, target.blocks, back, start)
    shift, factor, *logs = jax.vmap(partial(_solve_inner, target), (0, 0, -1, 0, 0))(
        outer, path, cost.whole(), log_volume, far
    )
    new = outer, path, shift, factor, spreads, *logs
    old = nodes.outer, nodes.path, nodes.shift, nodes.factor, nodes.spread, nodes.log_volume, nodes.log_marginal
    filled = jax.tree.map(lambda table, own: put(table, own, slots), old, new)
    return Nodes._make([*filled[:4], gains, *filled[4:]])


def _linearise(
    target: Target, step: jax.Array, outer: jax.Array, path: Path, record: list[jax.Array], far: jax.Array
) -> riccati.Linear:
    form, model, now = target.form, target.model, target.at(step)
    effects, noise = form.effects_of(path.inner), take(path.noise, step)
    before, after = form.values(record, step), form.values(record, step + 1)
    shifted = near(lambda own: form.prior(model, outer, own, density=False)[0].value, effects)
    names: list[str] = []  # of the step's terms, which tracing finds

    def move(noise: jax.Array, of_state: list[jax.Array], of_effects: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        moved = form.step(model, shifted(of_effects), form.state(before, of_state), now.inputs, noise)
        names.extend(term.name for term in moved.terms)
        return (form.coordinates(moved.value, fresh_only=True),) * 2

    def explain(of_state: list[jax.Array], of_effects: list[jax.Array]) -> tuple[jax.Array, tuple[Link, jax.Array]]:
        seen = sites.observe(model, shifted(of_effects), form.state(after, of_state), now.inputs, now.observed)
        names.extend(term.name for term in seen.terms)
        links = [[jnp.where(mask, x, 0.0).ravel() for x in linked(seen.sites[name])] for name, mask in now.mask.items()]
        link = Link(*map(jnp.concatenate, zip(*links, strict=True)))
        log_likelihood = sites.log_likelihood(seen, now.mask)
        return jnp.append(link.mean, log_likelihood), (link, log_likelihood)

    def log_terms(pieces: list[jax.Array]) -> jax.Array:
        noise, of_state, of_effects = pieces[0], pieces[1 : 1 + len(form.parts)], pieces[1 + len(form.parts) :]
        moved = form.step(model, params := shifted(of_effects), form.state(before, of_state), now.inputs, noise)
        seen = sites.observe(model, params, moved.value, now.inputs, now.observed)
        return sites.plus_terms(0.0, moved.log_terms, seen.log_terms)

    unchanged = form.unchanged(), jax.tree.map(jnp.zeros_like, effects)
    moves, fresh = jax.jacrev(move, (0, 1, 2), has_aux=True)(noise, *unchanged)
    gap = fresh - take(path.fresh, step) - jnp.sum(moves[0] * noise, axis=1)
    rows, (link, log_likelihood) = jax.jacrev(explain, (0, 1), has_aux=True)(*unchanged)
    pulls = jnp.append(jnp.where(far, link.information * (link.value - link.mean), 0.0), ~far)
    weights = jnp.where(far, link.information, link.curvature)
    linear = riccati.Linear([*jax.tree.leaves(moves), gap[:, None]], rows[0], rows[1], weights, pulls, log_likelihood)
    return terms.with_terms(linear, log_terms, jax.tree.leaves((noise, unchanged)), far) if names else linear


def _solve_inner(
    target: Target,
    outer: jax.Array,
    path: Path,
    cost: Float[Array, "deviation deviation"],
    log_volume: jax.Array,
    far: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The shift, the factor, the log volume and the log marginal."""
    form = target.form
    names: list[str] = []  # of the terms, which tracing finds

    def first(inner: jax.Array) -> tuple[jax.Array, jax.Array]:
        prior, initial, log_prior = form.start(target.model, outer, inner)
        names.extend(term.name for term in prior.terms + initial.terms)
        return log_prior, jnp.concatenate([form.coordinates(initial.value), inner[: form.effects]])

    def with_slope(inner: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
        (log_prior, value), slope = jax.value_and_grad(first, has_aux=True)(inner)
        return (value, slope), (value, slope, log_prior)

    def log_terms(inner: jax.Array) -> jax.Array:
        return sites.plus_terms(0.0, *(call.log_terms for call in form.start(target.model, outer, inner)[:2]))

    (jacobian, curvature), (value, slope, log_prior) = jax.jacfwd(with_slope, has_aux=True)(path.inner)
    if names:
        height, tilt, weights, rows = terms.parabola(log_terms, path.inner, far)
        log_prior, slope, curvature = log_prior + height, slope + tilt, curvature - (rows.T * weights) @ rows
    offset = jnp.append(value - jnp.concatenate([path.first, path.inner[: form.effects]]), 1.0)
    affine = jnp.column_stack([jnp.pad(jacobian, ((0, 1), (0, 0))), offset])
    cost = affine.T @ cost @ affine
    root = jnp.linalg.cholesky(cost[:-1, :-1] - curvature)
    factor = solve_triangular(root, jnp.eye(form.inner), lower=True).T
    pull = jnp.sum(factor.T * (slope - cost[:-1, -1]), axis=1)
    log_volume += 0.5 * form.inner * np.log(2 * np.pi) - jnp.log(jnp.diag(root)).sum()
    log_marginal = log_prior - 0.5 * cost[-1, -1] + 0.5 * jnp.sum(pull**2) + log_volume
    return jnp.sum(factor * pull, axis=1), factor, log_volume, log_marginal

"""The Gaussian approximation to everything but the outer parameters, by one Gauss-Newton step.

The Hessian is banded, with a border for the effects. Eliminating it from the last day to the first is a Riccati
recursion, linear in the number of days. What the elimination leaves is, for each day, the distribution of that day's
noise given the state before it: a feedback rule that steers the model itself towards the data.

A *deviation* below is the vector (coordinates - reference's, effects - reference's, 1).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from rtjax.inference.laplace.form import Form, linked
from rtjax.statespace import sites
from rtjax.statespace.protocol import Series, StateSpaceModel


class Path(NamedTuple):
    """The trajectory about which the model is linearised."""

    inner: Any  # (inner,)
    noise: Any  # (step, noise)
    coordinates: Any  # (step + 1, coordinate)


class Guide(NamedTuple):
    """With standard normal e, inner = path's + ``shift`` + ``factor`` e; noise = ``gain`` deviation + ``spread`` e."""

    shift: Any  # (inner,)
    factor: Any  # (inner, inner)
    gain: Any  # (step, noise, deviation)
    spread: Any  # (step, noise, noise)
    log_volume: Any  # the log determinant of that map
    log_marginal: Any  # log p(data, outer), if the linearised model were exact


class _Linear(NamedTuple):
    fresh: jax.Array  # (fresh, noise + deviation): the next fresh coordinates' deviations
    left: jax.Array  # left.T @ right is twice the data's cost, as a quadratic form in the next deviation
    right: jax.Array


@jax.jit
def approximate(
    form: Form, model: StateSpaceModel, series: Series, steps: int, outer: jax.Array, path: Path, far: bool
) -> Guide:
    """Linearise about ``path`` and eliminate. Only the first ``steps`` steps have data.

    When ``far`` from the mode, residuals are taken between logarithms, which does not overshoot.
    """
    linearise = partial(_linearise, form, model, outer, path.inner[: form.effects], far)
    linear = jax.vmap(linearise)(series, path.coordinates[:-1], path.coordinates[1:], path.noise)
    cost, gain, spread, log_volume = _eliminate(form, linear, steps)

    def first(inner: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, initial, log_prior = form.start(model, outer, inner)
        return jnp.concatenate([form.coordinates(initial.value), inner[: form.effects]]), log_prior

    def with_slope(inner: jax.Array) -> tuple[Any, Any]:
        (log_prior, value), slope = jax.value_and_grad(lambda x: first(x)[::-1], has_aux=True)(inner)
        return (value, slope), (value, slope, log_prior)

    (jacobian, curvature), (value, slope, log_prior) = jax.jacfwd(with_slope, has_aux=True)(path.inner)
    offset = jnp.append(value - jnp.concatenate([path.coordinates[0], path.inner[: form.effects]]), 1.0)
    jacobian = jnp.pad(jacobian, ((0, 1), (0, 0)))
    root = jnp.linalg.cholesky(jacobian.T @ cost @ jacobian - curvature)
    factor = solve_triangular(root, jnp.eye(form.inner), lower=True).T
    pull = factor.T @ (slope - jacobian.T @ cost @ offset)
    log_volume += 0.5 * form.inner * np.log(2 * np.pi) - jnp.log(jnp.diag(root)).sum()
    log_marginal = log_prior - 0.5 * offset @ cost @ offset + 0.5 * pull @ pull + log_volume
    return Guide(factor @ pull, factor, gain, spread, log_volume, log_marginal)


def _linearise(
    form: Form,
    model: StateSpaceModel,
    outer: jax.Array,
    effects: jax.Array,
    far: bool,
    now: Series,
    before: jax.Array,
    after: jax.Array,
    noise: jax.Array,
) -> _Linear:
    def move(noise: jax.Array, coordinates: jax.Array, effects: jax.Array) -> tuple[jax.Array, jax.Array]:
        params = form.prior(model, outer, effects, density=False)[0].value
        state = form.step(model, params, form.state(coordinates), now.inputs, noise).value
        return (form.coordinates(state, fresh_only=True),) * 2

    def explain(coordinates: jax.Array, effects: jax.Array) -> tuple[jax.Array, Any]:
        params = form.prior(model, outer, effects, density=False)[0].value
        seen = sites.observe(model, params, form.state(coordinates), now.inputs, now.observed)
        rows = [(*linked(seen.sites[name]), mask) for name, mask in now.mask.items()]
        mean, weight, target, mask = (jnp.concatenate([jnp.ravel(x) for x in xs]) for xs in zip(*rows, strict=True))
        log_likelihood = sites.log_likelihood(seen, now.mask)
        masked = [jnp.where(mask, x, 0.0) for x in (mean, weight, target - mean)]
        return jnp.append(masked[0], log_likelihood), (*masked[1:], log_likelihood)

    slopes, fresh = jax.jacrev(move, argnums=(0, 1, 2), has_aux=True)(noise, before, effects)
    gap = fresh - after[np.flatnonzero(~form.copied)] - slopes[0] @ noise

    rows, (weight, residual, log_likelihood) = jax.jacrev(explain, argnums=(0, 1), has_aux=True)(after, effects)
    rows = jnp.pad(jnp.concatenate(rows, axis=1), ((0, 0), (0, 1)))
    one = jnp.zeros(rows.shape[1]).at[-1].set(1.0)
    score = jnp.where(far, (weight * residual) @ rows[:-1], rows[-1]) + log_likelihood * one
    return _Linear(
        fresh=jnp.concatenate([*slopes, gap[:, None]], axis=1),
        left=jnp.vstack([weight[:, None] * rows[:-1], -score, -one]),
        right=jnp.vstack([rows[:-1], one, score]),
    )


def _eliminate(form: Form, linear: _Linear, steps: int) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Twice the cost of all the data as a quadratic form in the first deviation, and each step's feedback rule."""
    k, copied = form.noise, form.copied
    length, size = linear.left.shape[0], linear.left.shape[2]
    fresh = np.flatnonzero(~copied)
    # Where each of (noise, deviation) is copied to in the next deviation, if anywhere.
    goes_to = np.concatenate([np.zeros(k, int), np.arange(1, len(copied) + 1), np.arange(len(copied), size)])
    survives = np.concatenate([np.zeros(k), copied[1:], [0], np.ones(size - len(copied))])

    def back(done: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cost, panels = carry
        t = steps - 1 - done
        now = jax.tree.map(lambda leaf: leaf[t], linear)

        def pull_back(matrix: jax.Array) -> jax.Array:
            return survives[:, None] * matrix[goes_to] + now.fresh.T @ matrix[fresh]

        joint = pull_back(pull_back(cost + now.left.T @ now.right).T)
        # The first rows of a Cholesky factor, written out: at this size a call to LAPACK costs more than the work.
        rows: list[jax.Array] = []
        for i, row in enumerate(joint[:k] + prior):
            row -= sum(earlier[i] * earlier for earlier in rows)
            rows.append(row * jax.lax.rsqrt(row[i]))
        panel = jnp.stack(rows) if rows else jnp.asarray(prior)
        return joint[k:, k:] - panel[:, k:].T @ panel[:, k:], panels.at[t].set(panel)

    prior = np.eye(k, k + size)
    start = (jnp.zeros((size, size)), jnp.broadcast_to(prior, (length, *prior.shape)))
    cost, panels = jax.lax.fori_loop(0, steps, back, start)
    roots = panels[:, :, :k]
    spread = solve_triangular(roots, jnp.broadcast_to(jnp.eye(k), roots.shape))
    return cost, -spread @ panels[:, :, k:], spread, -jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum()

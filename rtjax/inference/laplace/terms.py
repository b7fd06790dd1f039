"""A model's own terms, from ``obs=`` and ``numpyro.factor``, as parabolas.

A factor has no mean and variance, so the curvature is that of the term itself. Where a term curves upwards, it counts
as flat. The weights of the draws correct for that, as they do for the rest of the approximation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from rtjax.inference.laplace.riccati import Linear
from rtjax.statespace import dependence


def parabola(log_density: Callable[[jax.Array], jax.Array], point: jax.Array, far: jax.Array) -> tuple[jax.Array, ...]:
    """The value, the slope, weights and rows. The weighted sum of the rows' outer products is the downward curvature.

    When ``far`` from the mode, an upward curve counts as a downward one, which keeps the step short.
    """

    def with_slope(vector: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        value, slope = jax.value_and_grad(log_density)(vector)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(with_slope, has_aux=True)(point)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0.0)
    # Which directions curve upwards must not depend on the units, as a state may hold both a logarithm and a count.
    units = jnp.sqrt(jnp.abs(jnp.diag(hessian)) + slope**2)
    units = jnp.where(units > 1e-100, units, 1.0)
    curvatures, axes = jnp.linalg.eigh(-hessian / units / units[:, None])
    return value, slope, jnp.where(far, jnp.abs(curvatures), jnp.maximum(curvatures, 0.0)), axes.T * units


def with_terms(
    linear: Linear, log_density: Callable[[list[jax.Array]], jax.Array], point: list[jax.Array], far: jax.Array
) -> Linear:
    """One step with further rows, for the parabola of ``log_density`` at ``point``.

    The point is in the pieces of the joint vector: the path's noise, and no change of the state or the effects.
    """
    read = dependence.used(log_density, point)[0]  # a long history, which most terms ignore, would be costly
    start, unravel = ravel_pytree([piece for piece, used in zip(point, read, strict=True) if used] + [jnp.zeros(0)])

    def of_vector(vector: jax.Array) -> jax.Array:
        changed = iter(unravel(vector))
        return log_density([next(changed) if used else piece for piece, used in zip(point, read, strict=True)])

    value, slope, weights, rows = parabola(of_vector, start, far)
    rows = jnp.vstack([rows, slope])
    columns, count = np.append(np.repeat(read, [piece.size for piece in point]), True), len(rows)
    direct = jnp.zeros((count + len(linear.pulls), len(columns)))
    direct = direct.at[:count, np.flatnonzero(columns)].set(jnp.column_stack([rows, -rows @ start]))
    by_state, by_effects = jax.tree.map(lambda own: jnp.pad(own, ((count, 0), (0, 0))), linear[1:3])
    return linear._replace(
        by_state=by_state,
        by_effects=by_effects,
        weights=jnp.concatenate([weights, jnp.zeros(1), linear.weights]),
        pulls=jnp.concatenate([jnp.zeros_like(weights), jnp.ones(1), linear.pulls]),
        log_likelihood=linear.log_likelihood + value,
        direct=direct,
    )

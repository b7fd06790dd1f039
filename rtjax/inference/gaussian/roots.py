"""Square roots of covariances that may be singular, or mix very different scales."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "*batch n n"]

_LEAST_PIVOT = 1e-6  # in standard deviations


def scales(covariance: Matrices) -> Float[Array, "*batch n"]:
    """The standard deviations, with 1 where there is no variance."""
    variance = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    return jnp.sqrt(jnp.where(variance > 0, variance, 1.0))


def root(covariance: Matrices, scale: Float[Array, "*batch n"] | None = None) -> Matrices:
    """R with R R' = ``covariance``, or NaN where that is not finite.

    A covariance that is the difference of two needs their ``scale``, beside which its rounding errors are small.
    """
    scale = (scales(covariance) if scale is None else scale)[..., None]
    scaled = covariance / scale / scale.mT
    finite = jnp.isfinite(scaled).all(axis=(-2, -1), keepdims=True)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, scaled, 0.0))
    # The symmetric root is continuous in the covariance, so rounding cannot flip the sign of a draw.
    return jnp.where(finite, scale * (vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]) @ vectors.mT, jnp.nan)


def cholesky_root(covariance: Matrices) -> Matrices:
    """Cholesky's factor, with a column of zeros for each pivot of zero. Far quicker than ``root`` for many matrices."""
    scale = scales(covariance)[..., None]

    def column(left: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        sds = jnp.sqrt(jnp.maximum(jnp.diagonal(left, axis1=-2, axis2=-1), 0.0))
        pivot = sds[..., k, None]
        own = jnp.clip(jnp.where(pivot > _LEAST_PIVOT, left[..., k] / pivot, 0.0), -sds, sds)
        return left - own[..., :, None] * own[..., None, :], own

    columns = jax.lax.scan(column, covariance / scale / scale.mT, jnp.arange(covariance.shape[-1]))[1]
    return scale * jnp.moveaxis(columns, 0, -1)

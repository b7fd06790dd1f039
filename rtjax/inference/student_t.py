"""The multivariate Student t, from which the engines' adaptive importance samplers propose parameters."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from rtjax.statespace.randomness import normals


def scores(key: jax.Array, degrees: Float[Array, " point"], size: int, most: int) -> Float[Array, "point size"]:
    """Draws about zero, with the identity as their scale. The ``degrees`` are whole numbers, up to ``most``."""
    noise = normals(key, (len(degrees), size + most))
    chi_square = jnp.sum(noise[:, size:] ** 2, axis=1, where=jnp.arange(most) < degrees[:, None])
    return noise[:, :size] * jnp.sqrt(degrees / chi_square)[:, None]


def log_constant(degrees: Float[Array, "*batch"] | float, size: int) -> Float[Array, "*batch"]:
    """The log density of such draws at zero."""
    return gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * jnp.log(jnp.pi * degrees)


def log_kernel(squares: Float[Array, "*batch"], degrees: Float[Array, "*batch"] | float, size: Array | int) -> Array:
    """What is added to that at this squared distance."""
    return -(degrees + size) / 2 * jnp.log1p(squares / degrees)


def scatter(
    points: Float[Array, "point size"], weights: Float[Array, " point"]
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    """The weighted mean, and the weighted sum of squares about it, to which a proposal is fitted."""
    mean = weights @ points / weights.sum()
    return mean, (weights[:, None] * (points - mean)).T @ (points - mean)

"""Newton steps in the smooth outer parameters, from a *slice* through each: its log marginal at three values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtjax.inference.laplace.proposals import Space
from rtjax.inference.laplace.settling import LANES

_WIDTH = 1.2  # from the middle of a slice to its ends, in sds
_FLATTEN = 0.7  # a slice is narrower than the marginal that it stands for
_STEPS = np.array([1.0, 0.55, 1.7, 0.2, 0.0])  # times the Newton step; the other lanes move one coordinate each


class Sliced(NamedTuple):
    means: Float[Array, " smooth"]
    sds: Float[Array, " smooth"]
    gain: Float[Array, ""]
    """What the step promises."""
    candidates: Float[Array, "lane outer"]


def points(space: Space, outer: jax.Array, sds: jax.Array) -> Float[Array, "2*smooth outer"]:
    """The ends of the slices."""
    offsets = _WIDTH * sds[:, None] * np.eye(len(outer))[space.smooth]
    return outer + jnp.vstack([-offsets, offsets])


def parabolas(space: Space, outer: jax.Array, sds: jax.Array, changes: jax.Array) -> Sliced:
    """From the log marginals at ``points``, less that at ``outer``."""
    count, width = len(space.smooth), _WIDTH * sds
    below, above = jnp.maximum(changes[: 2 * count], -1e3).reshape(2, count)
    slope, curvature = (above - below) / (2 * width), jnp.maximum(-(above + below) / width**2, 0.5 / space.sds**2)
    reach = jnp.minimum(5 * width, 1.5 * space.sds)
    step = jnp.nan_to_num(jnp.clip(slope / curvature, -reach, reach))
    gains = jnp.nan_to_num(step * (slope - curvature * step / 2))
    ranks = jnp.sum(gains[:, None] < gains, axis=1)
    parts = jnp.vstack([np.outer(_STEPS, np.ones(count)), ranks == np.arange(LANES - len(_STEPS))[:, None]])
    candidates = outer + space.joined(parts * step, jnp.zeros((LANES, len(space.searched))))
    sds = jnp.clip(jnp.nan_to_num(jax.lax.rsqrt(_FLATTEN * curvature)), sds / 5, jnp.minimum(3 * sds, space.sds))
    return Sliced(outer[space.smooth] + step, sds, gains.sum(), candidates)

"""What is watched of the chains, and how well that has mixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtjax.inference.laplace.gradient import Slopes
from rtjax.inference.laplace.nodes import Target, take
from rtjax.statespace.arrays import Either

DOUBTFUL, USELESS = (100, 45, 45), (40, 24, 18)
"""The sizes, in the order of ``Mixing``, at which the user is warned, and at which the fit is unreliable."""

_DAYS = 20


class Mixing(NamedTuple):
    """Effective sample sizes."""

    median: Float[Either, ""]  # of Rt, over the days
    least: Float[Either, ""]
    parameter: Float[Either, ""]  # the least of any reported parameter

    def rt_reaches(self, sizes: tuple[float, ...]) -> jax.Array:
        return (self.median >= sizes[0]) & (self.least >= sizes[1])

    def reaches(self, sizes: tuple[float, ...]) -> jax.Array:
        return self.rt_reaches(sizes) & (self.parameter >= sizes[2])


def aim(draws: int) -> tuple[float, ...]:
    """The sizes at which chains may stop early."""
    return tuple(map(max, (draws / 8, draws / 22, draws / 44), DOUBTFUL))


def watched(target: Target, found: Slopes) -> Float[Array, " quantity"]:
    """Rt on some days, and then the parameters."""
    days = np.arange(_DAYS) * (target.steps - 1) // (_DAYS - 1)
    return jnp.append(take(found.rt, days), found.parameters)


def watched_count(target: Target) -> tuple[int, int]:
    """How many of those are of Rt, and how many are parameters."""
    return _DAYS * (target.form.rts or int((~target.form.copied).sum())), target.form.reported


def of(draws: Float[Array, "draw chain quantity"], days: int) -> Mixing:
    """The first ``days`` quantities are Rt. What is positive is judged by its logarithm, and a constant not at all."""
    from blackjax.diagnostics import effective_sample_size  # slow to import

    varies = jnp.ptp(draws, axis=(0, 1)) > 1e-12 * jnp.abs(draws).max(axis=(0, 1))
    draws = jnp.where(draws.min(axis=(0, 1)) > 0, jnp.log(jnp.abs(draws)), draws)
    half = len(draws) // 2
    split = jnp.concatenate([draws[:half], draws[-half:]], axis=1)
    sizes = jnp.nan_to_num(effective_sample_size(split, chain_axis=1, sample_axis=0)).reshape(-1)
    most = float(split.shape[0] * split.shape[1])
    sizes = jnp.where(varies, jnp.minimum(sizes, most), most)
    median = jnp.nan_to_num(jnp.nanmedian(jnp.where(varies, sizes, jnp.nan)[:days]), nan=most)
    return Mixing(median, sizes[:days].min(initial=most), sizes[days:].min(initial=most))

"""A passing fall in reporting over the last rows, which is a rival to a fall in Rt.

It is a *dip*, as holidays make, or a *lag*: reports that are still to come, most of all for the newest rows. Either
lowers the last rows at once, which no change in transmission can do through a delay.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from rtjax.models.renewal import priors
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import scanned_at

_DIP_LEVELS = priors.DIP_CHANCE * (np.arange(7) + 0.02) / 7
_SCAN = scanned_at([*_DIP_LEVELS, 0.5, *(1 - priors.LAG_CHANCE * np.array([0.6, 0.35, 0.1]))])


class RowAge(NamedTuple):
    """How near a day's row is to the end of the data. A day without a row is far from it."""

    following: Float[Either, "*step"]  # rows
    lateness: Float[Either, "*step"]  # its odds of being unreported, over those of the last day

    @classmethod
    def of(cls, seen: np.ndarray, span: np.ndarray) -> "RowAge":
        steps = np.flatnonzero(seen)
        following, lateness = np.full(len(seen), float(len(seen))), np.zeros(len(seen))
        following[steps] = np.arange(len(steps))[::-1]
        age = np.arange(steps[-1] + 1)[::-1]
        sums = np.append(0.0, np.cumsum(np.exp(-age / priors.LAG_DAYS) / (1 + age)))
        lateness[steps] = (sums[steps + 1] - sums[np.maximum(steps + 1 - span[steps].astype(int), 0)]) / span[steps]
        return cls(following, lateness)


def longest_dip(seen: np.ndarray) -> float:
    """In rows, and no more than a third of all."""
    steps = np.flatnonzero(seen)
    return float(min(max(np.sum(steps > steps[-1] - priors.DIP_DAYS), priors.DIP_ROWS), len(steps) // 3))


def prior(role: str, longest: Float[Either, ""]) -> Float[Either, " 2"]:
    """The rows in a dip, and the odds of a lag on the last day. Mostly both are 0, and always if ``longest`` is.

    One uniform number gives both: its lowest values are dips, and its highest are lags.
    """
    place = numpyro.sample(f"_{role}_fall_place", dist.Uniform(), infer=_SCAN)
    dip, lag = jnp.maximum(1 - place / priors.DIP_CHANCE, 0.0), jnp.maximum(1 - (1 - place) / priors.LAG_CHANCE, 0.0)
    fall = jnp.stack([longest * dip, (longest > 0) * priors.MOST_LAG_ODDS * lag**2])
    return numpyro.deterministic(f"_{role}_fall", fall)


def lowered(fall: Float[Either, "*draw 2"], age: RowAge, size: Either) -> tuple[Either, Either]:
    """The share of a row's reports to expect, and their negative binomial's size."""
    dip, reported = (fall[..., 0] - age.following).clip(0.0, 1.0), 1 / (1 + fall[..., 1] * age.lateness)
    spread = priors.DIP_SD * dip + priors.LAG_SD * (1 - reported)
    return reported - priors.DIP_DEPTH * dip, size / (1 + size * spread**2)

"""Rt after the data: it returns towards 1, at a pace that depends on the series, and makes short excursions.

In a long epidemic a trend rarely lasts, and carrying it on scores far worse than damping it (see docs/backtests.md). A
young outbreak, most of whose infections are recent, goes on growing. Each trajectory has its own persistence and its
own size of excursion, so that a trend that does last, and a sudden surge, are both within the intervals. Reporting
wanders too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.models.renewal import priors
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import Aside


class Memory(NamedTuple):
    """What the forecast needs of the past."""

    log_rt: jax.Array  # on the last day of data
    recent: jax.Array  # infections, with weights that fade
    total: jax.Array
    excursion: jax.Array
    excursion_change: jax.Array
    persistence_score: jax.Array
    excursion_score: jax.Array
    reporting_score: jax.Array


@pytree
@dataclass(frozen=True)
class Outlook:
    persistence: Either  # the median, in days; 0 to let it depend on the series

    def initial(self, log_rt: jax.Array, pressure: jax.Array) -> Aside:
        scores = numpyro.sample("_future", dist.Normal(np.zeros(3), 1.0))
        return Aside(jnp.concatenate([jnp.stack([log_rt, pressure, pressure]), jnp.zeros(2), scores]))

    def log_rt(
        self, kept: Aside, ahead: Either, fitted: jax.Array, noise: jax.Array, generation_time: jax.Array
    ) -> tuple[Memory, jax.Array]:
        """The day's log Rt: ``fitted`` within the data, and the forecast's when it is ``ahead`` days after them."""
        memory, future = Memory(*kept.values), ahead > 0
        median, sd = priors.EXCURSION_PUSH
        push = future * median * jnp.exp(sd * memory.excursion_score) * noise
        before = jnp.stack([memory.excursion, memory.excursion_change])
        excursion, change = branching.matern_move(before, priors.EXCURSION_DECAY, push)
        damped = memory.log_rt * jnp.exp(-ahead * self._pace(memory, generation_time)) + jnp.tanh(excursion)
        last = jnp.where(future, memory.log_rt, fitted)
        return memory._replace(log_rt=last, excursion=excursion, excursion_change=change), jnp.where(
            future, damped, last
        )

    def remember(self, memory: Memory, ahead: Either, infections: jax.Array) -> Aside:
        recent = jnp.where(ahead > 0, memory.recent, np.exp(-1 / priors.RECENT_DAYS) * memory.recent + infections)
        total = jnp.where(ahead > 0, memory.total, memory.total + infections)
        return Aside(jnp.stack(memory._replace(recent=recent, total=total)))

    def reporting_shift(
        self, memory: Memory, ahead: Either, size: jax.Array, generation_time: jax.Array, found_by_search: bool
    ) -> jax.Array:
        """Of the log of expected reports. They wander the more, the noisier they have been.

        Early in an outbreak, cases also rise because the search for them widens, and that part of the rise soon ends.
        """
        wander = priors.REPORTING_SD * jnp.maximum(size, 10.0) ** -0.5 * memory.reporting_score
        if found_by_search:
            growth = _growth(memory, generation_time)
            sd = priors.FINDING_SD + priors.FINDING_SD_OF_GROWTH * growth
            finding = sd * memory.reporting_score - priors.FINDING_FALL_OF_GROWTH * growth
            wander += (self.persistence == 0) * _youth(memory) * finding
        return jnp.sqrt(ahead) * wander

    def _pace(self, memory: Memory, generation_time: jax.Array) -> jax.Array:
        """One over this trajectory's persistence."""
        youth, (old, old_sd), (young, young_sd) = _youth(memory), priors.OLD_PERSISTENCE, priors.YOUNG_PERSISTENCE
        own = np.log(old) + youth * np.log(young / old)
        given = jnp.asarray(self.persistence) > 0
        median = jnp.where(given, jnp.log(self.persistence + ~given), own)
        spread = jnp.where(given, old_sd, old_sd + youth * (young_sd - old_sd))
        limit = _growth(memory, generation_time) / priors.FURTHER_GROWTH
        return jnp.exp(-median - spread * memory.persistence_score) + ~given * limit


def _youth(memory: Memory) -> jax.Array:
    """From 0, for an old epidemic, to 1."""
    return jax.nn.sigmoid((memory.recent / memory.total - priors.YOUNG_SHARE) / priors.YOUNG_SHARE_WIDTH)


def _growth(memory: Memory, generation_time: jax.Array) -> jax.Array:
    """About the daily rate at the end of the data, or 0 in a decline."""
    return jnp.maximum(memory.log_rt, 0.0) / (np.arange(1, len(generation_time) + 1) @ generation_time)

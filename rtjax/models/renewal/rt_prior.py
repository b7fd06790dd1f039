"""The prior of log Rt: a smooth process of learned amplitude, one sharp change of unknown date, and known steps.

After the data, Rt returns towards 1 and makes short excursions. In real epidemics a trend rarely lasts, and carrying
it on scores far worse (see docs/backtests.md). Each trajectory has its own persistence and its own size of
excursion, so that a trend that does last, and a sudden surge, are both within the intervals.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.models import branching
from rtjax.statespace.protocol import EFFECT, SEARCH

INTERVENTION_SD = 0.4

_PERSISTENCE_SD = 1.2  # of its logarithm, between trajectories
_EXCURSION_SD, _EXCURSION_SD_SD, _EXCURSION_DAYS = 0.21, 0.4, 4.0


class Day(NamedTuple):
    index: Any
    ahead: Any  # days since the last day of data, or 0
    interventions: Any  # (intervention,): 1 from each one's date on


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RtPrior:
    length: Any
    change_window: Any  # the first and last step at which the sharp change can be centred
    change_sd: Any
    persistence: Any  # the median number of days in which a forecast's log Rt falls by the factor e
    first_day: Day

    def sample(self) -> dict[str, jax.Array]:
        place = numpyro.sample("_change_place", dist.Uniform(), infer=SEARCH)
        size = self.change_sd * numpyro.sample("_change_score", dist.Normal(), infer=EFFECT)
        steps = dist.Normal(np.zeros(len(self.first_day.interventions)), INTERVENTION_SD)
        future = numpyro.sample("_rt_future", dist.Normal(np.zeros(2), 1.0), infer=EFFECT)
        return {
            "persistence": self.persistence * jnp.exp(_PERSISTENCE_SD * future[0]),
            "excursion_sd": _EXCURSION_SD * jnp.exp(_EXCURSION_SD_SD * future[1]),
            "amplitude": numpyro.sample("rt_amplitude", dist.LogNormal(np.log(0.15), 0.8)),
            "day": numpyro.deterministic("change_day", self.change_window @ jnp.stack([1 - place, place])),
            "size": numpyro.deterministic("change_log_ratio", size),
            # Steps start from a level of their own. The smooth part would have to grow to supply it, and mimic them.
            "level": numpyro.sample("_rt_level", dist.Normal(0.0, 0.5), infer=EFFECT) if steps.batch_shape[0] else 0.0,
            "interventions": numpyro.sample("intervention_log_ratio", steps, infer=EFFECT),
        }

    def start(self) -> jax.Array:
        return branching.matern_start("rt_start")

    def first(self, params: dict[str, jax.Array], state: jax.Array) -> jax.Array:
        """Log Rt on the day before the data."""
        return self._log_rt(params, state, self.first_day)

    def step(self, params: dict[str, jax.Array], state: jax.Array, day: Day) -> tuple[jax.Array, jax.Array]:
        """The next state, and log Rt. In a forecast the state keeps its value, and has the excursion for a slope."""
        noise, future = numpyro.sample("rt_noise", dist.Normal()), day.ahead > 0
        excursion = (day.ahead > 1) * np.exp(-1 / _EXCURSION_DAYS) * state[1] + params["excursion_sd"] * noise
        state = jnp.where(future, jnp.stack([state[0], excursion]), branching.matern_move(state, self.length, noise))
        kept = jnp.exp(-day.ahead / params["persistence"])
        return state, kept * self._log_rt(params, state, day) + future * jnp.tanh(excursion)

    def _log_rt(self, params: dict[str, jax.Array], state: jax.Array, day: Day) -> jax.Array:
        change = 0.5 * params["size"] * jnp.tanh((day.index - params["day"]) / 3.5)
        return (
            params["amplitude"] * state[0]
            + change
            + params["level"]
            + jnp.sum(params["interventions"] * day.interventions)
        )

"""The prior of log Rt over the data: a level, a smooth process, sharp changes of unknown date, and known steps."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import INTERCHANGEABLE, REPLACEABLE, scanned_at
from rtjax.statespace.protocol import EFFECT

INTERVENTION_SD = 0.4

# The medians of the priors, for 100 days of a disease with a generation time of 4.7 days. docs/models/renewal.md says
# on what they were chosen.
_USUAL_DAYS, _USUAL_GENERATION = 100.0, 4.7
_AMPLITUDE, _LEVEL_SD, _CHANGE_SD = 0.1, 0.1, 0.45
_LENGTH, _LENGTH_PER_BLUR, _MOST_BLUR = 15.0, 10.0, 3.5
_LOWEST_RT, _HIGHEST_RT = 1 / 16, 16.0  # the prior bends towards these; the second is about that of measles
_CHANGES, _CHANGE_CHANCE = 3, 0.48
_CHANGE_DAYS = 30.0  # in a shorter series, the chance of each change is smaller in proportion
_SCAN = scanned_at([*(_CHANGE_CHANCE * (np.arange(20) + 0.5) / 20), _CHANGE_CHANCE + 0.001, 0.5, 0.8])


class RtDay(NamedTuple):
    step: Either  # 0 on the first day
    interventions: Either  # (intervention,): 1 from each one's date on


class Medians(NamedTuple):
    """Of the priors. They depend on the disease and on how long the series is, never on its counts."""

    amplitude: Either
    length: Either
    level_sd: Either
    change_sd: Either

    @classmethod
    def of(cls, days: int, generation: float, blur: float, *, sharp_change: bool) -> "Medians":
        """Log Rt is about the growth rate times the ``generation`` time, so it varies more the longer that is.

        And the longer a series is, the nearer to 1 its Rt must stay, or it would outgrow any population.
        Changes much quicker than the delay's sd, the ``blur``, cannot be told from noise in transmission.
        """
        slow, brief = np.clip(generation / _USUAL_GENERATION, 0.75, 3.0), _USUAL_DAYS / days
        acute = np.clip(brief**0.7, 1.0, 2.0)
        length = (_LENGTH + _LENGTH_PER_BLUR * min(blur, _MOST_BLUR)) / np.sqrt(acute)
        level_sd = np.clip(_LEVEL_SD * slow * brief, _LEVEL_SD, 0.6)
        return cls(_AMPLITUDE * slow * acute, length, level_sd, _CHANGE_SD * np.clip(slow, 1, 2) * sharp_change)


@pytree
@dataclass(frozen=True)
class RtPrior:
    """Its state is the smooth process and its last change, in units of log Rt."""

    medians: Medians
    length: Either | None  # None if it is learned
    change_window: np.ndarray  # the first and last step at which a sharp change can be centred
    change_width: Either  # three quarters of a sharp change take twice this many days
    before: RtDay  # the day before the data

    def prior(self) -> dict[str, jax.Array]:
        medians, length = self.medians, self.length
        amplitude = numpyro.sample("rt_amplitude", dist.LogNormal(jnp.log(medians.amplitude), 0.65), infer=REPLACEABLE)
        if length is None:
            length = numpyro.sample("rt_length_scale", dist.LogNormal(jnp.log(medians.length), 0.55), infer=REPLACEABLE)
        decay, push, change = branching.matern_steps(length)
        level_sd = numpyro.sample("_rt_level_sd", dist.LogNormal(jnp.log(medians.level_sd), 0.9))
        level = level_sd * numpyro.sample("_rt_level", dist.Normal(), infer=EFFECT)
        steps = dist.Normal(np.zeros(np.shape(self.before.interventions)), INTERVENTION_SD)
        return self._changes() | {
            "decay": decay,
            "push": amplitude * push,
            "spread": amplitude * jnp.array([[1.0, 0.0], [change**2 / 2, change * jnp.sqrt(1 - change**2 / 4)]]),
            "level": numpyro.deterministic("rt_log_level", level),
            "interventions": numpyro.sample("intervention_log_ratio", steps, infer=EFFECT),
        }

    def _changes(self) -> dict[str, jax.Array]:
        """One uniform number says both whether a change happens, and when."""
        places = numpyro.sample("_change_places", dist.Uniform(np.zeros(_CHANGES)), infer=_SCAN | INTERCHANGEABLE)
        first, last = self.change_window[0], self.change_window[1]
        days = last - (1 - places / _CHANGE_CHANCE) * jnp.maximum(last - first, _CHANGE_DAYS)
        scores = numpyro.sample("_change_scores", dist.Normal(np.zeros(_CHANGES), 1.0), infer=EFFECT)
        sizes = jnp.where((first <= days) & (days <= last), self.medians.change_sd * scores, 0.0)
        return {"days": numpyro.deterministic("_change_days", days), "sizes": numpyro.deterministic("_changes", sizes)}

    def initial(self, params: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The state and log Rt on the day before the data."""
        state = params["spread"] @ numpyro.sample("rt_start", dist.Normal().expand([2]))
        return state, self._log_rt(params, state, self.before)

    def transition(
        self, params: dict[str, jax.Array], state: jax.Array, day: RtDay, noise: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The next state and log Rt, from standard normal ``noise``."""
        state = branching.matern_move(state, params["decay"], params["push"] * noise)
        return state, self._log_rt(params, state, day)

    def _log_rt(self, params: dict[str, jax.Array], state: jax.Array, day: RtDay) -> jax.Array:
        changes = params["sizes"] * jnp.tanh((day.step - params["days"]) / self.change_width) / 2
        steps = jnp.sum(params["interventions"] * day.interventions)
        return bounded(params["level"] + state[0] + jnp.sum(changes) + steps)


def bounded(log_rt: jax.Array) -> jax.Array:
    """Unchanged near 0, and bent so as never to pass the lowest and the highest Rt."""
    above, below = log_rt - np.log(_HIGHEST_RT), np.log(_LOWEST_RT) - log_rt
    return log_rt - jnp.log((1 + jnp.exp(2 * above)) / (1 + jnp.exp(2 * below))) / 2

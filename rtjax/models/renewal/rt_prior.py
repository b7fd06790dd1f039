"""The prior of log Rt over the data: a level, a smooth process, sharp changes of unknown date, and known steps."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.models.renewal import priors
from rtjax.models.renewal.rt_process import RtDay, RtProcess, bounded, unbounded
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import INTERCHANGEABLE, REPLACEABLE, scanned_at
from rtjax.statespace.protocol import EFFECT

_SCAN = scanned_at([*(priors.CHANGE_CHANCE * (np.arange(20) + 0.5) / 20), priors.CHANGE_CHANCE + 0.001, 0.5, 0.8])


class Medians(NamedTuple):
    """Of the priors. They depend on the disease and on how long the series is, never on its counts."""

    amplitude: Float[Either, ""]
    length: Float[Either, ""]
    level_sd: Float[Either, ""]
    change_sd: Float[Either, ""]

    @classmethod
    def of(cls, days: int, generation: float, blur: float, *, sharp_change: bool) -> "Medians":
        """Log Rt is about the growth rate times the ``generation`` time, so it varies more the longer that is.

        And the longer a series is, the nearer to 1 its Rt must stay, or it would outgrow any population.
        Changes much quicker than the delay's sd, the ``blur``, cannot be told from noise in transmission.
        """
        slow, brief = np.clip(generation / priors.USUAL_GENERATION, 0.75, 3.0), priors.USUAL_DAYS / days
        acute = np.clip(brief**0.7, 1.0, 2.0)
        length = (priors.LENGTH + priors.LENGTH_PER_BLUR * min(blur, priors.MOST_BLUR)) / np.sqrt(acute)
        level_sd = np.clip(priors.LEVEL_SD * slow * brief, priors.LEVEL_SD, 0.6)
        return cls(
            priors.AMPLITUDE * slow * acute, length, level_sd, priors.CHANGE_SD * np.clip(slow, 1, 2) * sharp_change
        )


@pytree
@dataclass(frozen=True)
class RtPrior(RtProcess):
    """Its state is the smooth process and its last change, in units of log Rt."""

    medians: Medians
    length: Float[Either, ""] | None  # None if it is learned
    change_window: Float[np.ndarray, " 2"]  # the first and last step at which a sharp change can be centred
    change_width: Float[Either, ""]  # three quarters of a sharp change take twice this many days
    before: RtDay  # the day before the data

    may_be_rough = True

    def prior(self) -> dict[str, jax.Array]:
        medians, length = self.medians, self.length
        amplitude = numpyro.sample(
            "rt_amplitude", dist.LogNormal(jnp.log(medians.amplitude), priors.AMPLITUDE_SD), infer=REPLACEABLE
        )
        if length is None:
            length = numpyro.sample(
                "rt_length_scale", dist.LogNormal(jnp.log(medians.length), priors.LENGTH_SD), infer=REPLACEABLE
            )
        decay, push, change = branching.matern_steps(length)
        level_sd = numpyro.sample("_rt_level_sd", dist.LogNormal(jnp.log(medians.level_sd), priors.LEVEL_SD_SD))
        level = level_sd * numpyro.sample("_rt_level", dist.Normal(), infer=EFFECT)
        steps = dist.Normal(np.zeros(np.shape(self.before.interventions)), priors.INTERVENTION_SD)
        return self._changes() | {
            "decay": decay,
            "push": amplitude * push,
            "spread": amplitude * jnp.array([[1.0, 0.0], [change**2 / 2, change * jnp.sqrt(1 - change**2 / 4)]]),
            "level": numpyro.deterministic("rt_log_level", level),
            "interventions": numpyro.sample("intervention_log_ratio", steps, infer=EFFECT),
        }

    def _changes(self) -> dict[str, jax.Array]:
        """One uniform number says both whether a change happens, and when."""
        places = numpyro.sample("_change_places", dist.Uniform(np.zeros(priors.CHANGES)), infer=_SCAN | INTERCHANGEABLE)
        first, last = self.change_window[0], self.change_window[1]
        days = last - (1 - places / priors.CHANGE_CHANCE) * jnp.maximum(last - first, priors.CHANGE_DAYS)
        scores = numpyro.sample("_change_scores", dist.Normal(np.zeros(priors.CHANGES), 1.0), infer=EFFECT)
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

    def state_from(self, params: dict[str, jax.Array], log_rt: jax.Array, days: RtDay) -> jax.Array:
        others = jax.vmap(lambda day: self._log_rt(params, jnp.zeros(2), day))(days)
        before, last = unbounded(log_rt) - unbounded(others)
        return jnp.stack([last, last - before])

    def _log_rt(self, params: dict[str, jax.Array], state: jax.Array, day: RtDay) -> jax.Array:
        changes = params["sizes"] * jnp.tanh((day.step - params["days"]) / self.change_width) / 2
        steps = jnp.sum(params["interventions"] * day.interventions)
        return bounded(params["level"] + state[0] + jnp.sum(changes) + steps)

    def derived(self, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The sharp changes' number, and each draw's largest. A draw without one has one of no size, on any day."""
        if not self.medians.change_sd:
            return {}
        sizes, days, window = parameters["_changes"], parameters["_change_days"], self.change_window
        largest = np.argmax(np.abs(sizes), axis=-1)[..., None]
        size, day = (np.take_along_axis(values, largest, -1)[..., 0] for values in (sizes, days))
        anywhere = window[0] + (day - window[0]) % max(np.ptp(window), 1e-9)
        count = np.count_nonzero(sizes, axis=-1).astype(float)
        return {"change_day": np.where(size == 0, anywhere, day), "change_log_ratio": size, "sharp_changes": count}

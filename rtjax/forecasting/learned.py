"""The forecasters of a pooled fit: Rt leads to the weekly totals that ``weekly`` has learned from all regions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from rtjax.forecasting.protocol import Course, Forecaster, Past, Seed
from rtjax.forecasting.weekly.combination import FORECASTERS, WeeksAhead

_SOONEST = 4.0  # days, before which infections cannot bend to a target without a wild Rt
_TINY = 1e-9


@dataclass(frozen=True)
class Learned:
    weeks: WeeksAhead
    """Of one region."""
    afterwards: Forecaster
    """For the days beyond those that the learned weeks tell of."""
    name: str = "learned"

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        memory, wanted = len(past.generation_time), self._bent(past)[:days]
        infections = np.concatenate([past.infections[-memory:], np.exp(wanted)])
        log_rt = self.afterwards.course(past, days, seed).log_rt
        for day, own in enumerate(wanted):
            log_rt[day] = own - np.log(past.generation_time[::-1] @ infections[day : day + memory] + _TINY)
        members = zip(FORECASTERS[self.name], self.weeks.weights, strict=True)
        weights = {f"weight_of_{member}": float(weight) for member, weight in members}
        return Course(log_rt, totals=self.weeks.counts.T, learned=weights if len(weights) > 1 else None)

    def _bent(self, past: Past) -> Float[np.ndarray, "ahead draw"]:
        """Log infections that grow at a steady rate to those that each week's reports call for, one delay before it."""
        pressure = past.generation_time[::-1] @ past.infections[-len(past.generation_time) - 1 : -1]
        places = 7 * np.arange(self.weeks.expected.shape[1]) + 4 - np.arange(len(past.delay)) @ past.delay
        later = places >= min(_SOONEST, places[-1])
        knots = np.array([0.0, *np.maximum(places[later], _SOONEST)])
        logs = np.vstack([np.log(pressure + _TINY) + past.log_rt[-1], np.log(self.weeks.expected[:, later].T / 7)])
        return interpolate.make_interp_spline(knots, logs, k=1)(np.arange(1, int(knots[-1]) + 1))

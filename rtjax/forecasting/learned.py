"""The forecaster of a pooled fit: Rt leads to the weekly totals that ``seasons`` has learned from all regions."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from rtjax.epidemiology.uncertain_times import convolved
from rtjax.forecasting.protocol import Course, Forecaster, Past, Seed
from rtjax.forecasting.seasons import WeeksAhead

_SOONEST = 4.0  # days, before which infections cannot bend to a target without a wild Rt
_TINY = 1e-9


@dataclass(frozen=True)
class Learned:
    weeks: WeeksAhead
    """Of one region."""
    afterwards: Forecaster
    """For the days beyond those that the learned weeks tell of."""

    name: ClassVar[str] = "learned"

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        """What the infections leave unexplained of each week's total is put down to reporting."""
        settled = 7 * self.weeks.counts.shape[1]
        log_rt = self.afterwards.course(past, max(days, settled), seed).log_rt.copy()
        memory, wanted = len(past.generation_time), self._bent(past)
        infections = np.concatenate([past.infections[-memory:], np.zeros((settled, log_rt.shape[1]))])
        for day in range(settled):
            pressure = past.generation_time[::-1] @ infections[day : day + memory] + _TINY
            if day < len(wanted):
                log_rt[day] = wanted[day] - np.log(pressure)
            infections[memory + day] = np.exp(log_rt[day]) * pressure
        due = convolved(infections.T, past.delay)[:, memory:].reshape(-1, settled // 7, 7).sum(axis=2)
        by_week = np.log((self.weeks.counts + _TINY) / (due + _TINY)).T
        return Course(log_rt[:days], by_week[np.minimum(np.arange(days), settled - 1) // 7], settled)

    def _bent(self, past: Past) -> Float[np.ndarray, "ahead draw"]:
        """Log infections that grow at a steady rate to those that each week's reports call for, one delay before it."""
        pressure = past.generation_time[::-1] @ past.infections[-len(past.generation_time) - 1 : -1]
        places = 7 * np.arange(self.weeks.expected.shape[1]) + 4 - np.arange(len(past.delay)) @ past.delay
        later = places >= min(_SOONEST, places[-1])
        knots = np.array([0.0, *np.maximum(places[later], _SOONEST)])
        logs = np.vstack([np.log(pressure + _TINY) + past.log_rt[-1], np.log(self.weeks.expected[:, later].T / 7)])
        return interpolate.make_interp_spline(knots, logs, k=1)(np.arange(1, int(knots[-1]) + 1))

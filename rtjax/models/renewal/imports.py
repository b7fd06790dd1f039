"""Imported cases, which cause infections but were not caused locally."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Observations
from rtjax.data.series.daily import refuse_negative
from rtjax.errors import Notice
from rtjax.models.renewal.kernels import Kernel

_NEAREST = 28


class Imports(NamedTuple):
    """Arrays over the model's days."""

    infections: np.ndarray
    pressure: np.ndarray
    notices: tuple[Notice, ...]


def imports_of(observations: Observations, days: np.ndarray, delay: Kernel, generation_time: Kernel) -> Imports | None:
    """Each case is spread back over its delay. Outside the data, imports arrive at the nearest four weeks' rate."""
    if "imported" not in observations.roles:
        return None
    counts = observations.counts("imported")
    refuse_negative(observations, "imported", counts)
    if not counts.value.any():
        return None
    given = counts.spread(days[0], observations.last_day)
    daily = np.nan_to_num(given)
    lead, trail = generation_time.days + delay.days, len(days) - len(daily) + delay.days - 1
    reported = np.concatenate([np.full(lead, daily[:_NEAREST].mean()), daily, np.full(trail, daily[-_NEAREST:].mean())])
    steps = np.arange(-lead, len(days))
    by_era = np.array([np.correlate(reported, pmf, mode="valid") for pmf in delay.eras])
    infected = by_era[delay.era_of(steps), steps + lead]
    by_era = np.array([np.convolve(infected, np.append(0.0, pmf)) for pmf in generation_time.eras])
    pressure = by_era[generation_time.era_of(steps), steps + lead]
    blank = days[0] + np.flatnonzero(np.isnan(given))
    message = f"No count of imported cases is given for {observations.calendar.labels(blank)}. It is taken as zero."
    return Imports(infected[lead:], pressure[lead:], (Notice("blank-imports", message, "note"),) if len(blank) else ())

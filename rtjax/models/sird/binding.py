"""From settings and observations to the arrays that the dynamics run on."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Calendar, Observations
from rtjax.data.series.compartments import Compartments, compartments
from rtjax.models.sird.dynamics import FLOWS, Daily, ReportDay
from rtjax.models.sird.settings import SIRDSettings
from rtjax.statespace.protocol import Series, pad, padded_length

_FATALITY_GUESSES = (1e-3, 0.9)  # the prior must leave the data room to overrule the guess


class Bound(NamedTuple):
    settings: SIRDSettings
    data: Compartments
    """From the first row with an active case, which is the initial state."""
    dynamics: Daily
    series: Series
    days: np.ndarray
    calendar: Calendar

    @property
    def fitted_steps(self) -> int:
        return int(self.data.days[-1] - self.data.days[0])

    @property
    def earlier_rows(self) -> np.ndarray:
        """For each day: the place of the last row before it."""
        return np.searchsorted(self.data.days, self.days) - 1


def bind(settings: SIRDSettings, observations: Observations, horizon: int) -> Bound:
    """The data are the changes from row to row. A total that falls is no count, and is not scored."""
    whole = compartments(observations, settings.population)
    first = min(int(np.argmax(whole.active > 0)), len(whole.days) - 2)
    data = Compartments(
        whole.days[first:], whole.active[first:], whole.recovered[first:], whole.deaths[first:], whole.notices
    )
    days = np.arange(data.days[0] + 1, observations.last_day + horizon + 1)
    before = np.searchsorted(data.days, days) - 1
    span = np.where(days > data.days[-1], 1, days - data.days[before])
    inputs = ReportDay(
        weekday=observations.calendar.weekday(days),
        continues=(span > 1).astype(float),
        span=span.astype(float),
        follows_row=days - 1 == data.days[before],
        active=data.active[before],
        cases=data.cases[before],
    )
    observed, mask = {}, {}
    for name, total in zip(FLOWS, (data.cases, data.recovered, data.deaths), strict=True):
        change = np.append(np.diff(total), 0.0)[before]
        mask[name] = np.isin(days, data.days) & (change >= 0)
        observed[name] = np.where(mask[name], change, 0.0)
    has_deaths = "deaths" in observations.roles and bool(observations.table["deaths"].notna().any())
    mask["new_deaths"] &= has_deaths
    fatality = np.clip(settings.fatality_guess, *_FATALITY_GUESSES) * has_deaths
    numbers = (settings.population, settings.infectious_period, fatality, data.active[0], data.cases[0])
    series = pad(Series(inputs, observed, mask), padded_length(len(days), least=96))
    return Bound(settings, data, Daily(*np.array(numbers, float)), series, days, observations.calendar)

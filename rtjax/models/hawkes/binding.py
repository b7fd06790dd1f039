"""From settings and observations to the arrays that the dynamics run on."""

from typing import NamedTuple

import numpy as np

from rtjax.data.meaning import bands
from rtjax.data.observations import Calendar, Observations
from rtjax.errors import InputError, Notice
from rtjax.models.hawkes.dynamics import WEEK, Dynamics, Kernels, Parameters, State, Week
from rtjax.models.hawkes.settings import HawkesSettings
from rtjax.models.hawkes.structure import Structure, groups_of, kept, structure
from rtjax.models.hawkes.weeks import FEWEST_WEEKS, Weeks, lay_out
from rtjax.statespace.protocol import Series

_AROUND_STEADY = np.array([0.3, 3.0])


class Bound(NamedTuple):
    members: dict[str, tuple]
    """The data's groups within each modelled one; None stands for data without groups."""
    structure: Structure
    weeks: Weeks
    dynamics: Dynamics
    series: Series
    days: np.ndarray
    """The last day of each week."""
    calendar: Calendar
    partial_from: int
    notices: tuple[Notice, ...]


def bind(settings: HawkesSettings, observations: Observations, horizon: int) -> Bound:
    members: dict[str, tuple] = {"all": (None,)}
    if observations.groups:
        members = groups_of(settings, observations.groups, observations.source)
    groups = structure(settings, tuple(members))
    weeks = lay_out(settings, observations, members)
    dynamics = assemble(settings, groups, weeks.seeds)
    _require_susceptibles(settings, groups, weeks, dynamics.start.susceptibles)

    steps = -(-(observations.last_day + horizon + 1 - weeks.first_day) // WEEK)
    forecast = [(0, steps - len(weeks.cases)), (0, 0)]
    cases = np.pad(weeks.cases, forecast, constant_values=np.nan)
    inputs = Week(np.arange(steps) == 0, np.pad(weeks.exposure, forecast, constant_values=1.0))
    series = Series(inputs, {"cases": np.nan_to_num(cases)}, {"cases": np.isfinite(cases)})
    days = weeks.first_day + WEEK * np.arange(1, steps + 1) - 1
    median_delay = int(np.searchsorted(np.cumsum(settings.delay.pmf()), 0.5))
    notices = (*_about_labels(settings, observations), *groups.notices, *weeks.notices)
    partial_from = observations.last_day - median_delay + 1
    return Bound(members, groups, weeks, dynamics, series, days, observations.calendar, partial_from, notices)


def without_seeding_weeks(bound: Bound) -> Bound:
    """Cases that gave the seeds are part of the prior, and an evidence must not score them again.

    Where too few weeks would be left they all stay, and ``finish`` withholds the evidence.
    """
    seen = bound.series.mask["cases"] & (np.arange(len(bound.days)) >= bound.weeks.seeding)[:, None]
    if seen.sum(axis=0).min() < FEWEST_WEEKS:
        return bound
    return bound._replace(series=bound.series._replace(mask={"cases": seen}))


def assemble(settings: HawkesSettings, groups: Structure, seeds: np.ndarray) -> Dynamics:
    """The dynamics after (day, group) ``seeds``, which cover whole weeks."""
    kernels = Kernels.of(settings.generation_time.pmf(first_day=1), settings.delay.pmf(), settings.reporting_rate)
    susceptibles = groups.susceptibles
    if susceptibles is None:
        susceptibles = np.maximum(np.round(groups.population - seeds.sum(axis=0)), 0.0)
    empty = (np.zeros((days, seeds.shape[1])) for days in (len(kernels.pressure) - WEEK, len(kernels.reports)))
    state = State(_first_weight(settings, groups, susceptibles, seeds), susceptibles, *empty)
    for week in seeds.reshape(-1, WEEK, seeds.shape[1]):
        state = state.after(week, kernels)
    ranges = Parameters(np.array(settings.smoothness), np.array(settings.dispersion))
    return Dynamics(kernels, groups.contacts, groups.population, state, ranges, settings.record_parents)


def _first_weight(
    settings: HawkesSettings, groups: Structure, susceptibles: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    """(2, weights): the bounds of a uniform prior."""
    count = len(groups.groups) if settings.variant == "separate" else 1
    offspring = (np.maximum(susceptibles, 1.0) / groups.population)[:, None] * groups.contacts
    if settings.initial_weight is not None:
        return np.outer(settings.initial_weight, np.ones(count))
    if settings.initial_rt is not None:
        return np.outer(settings.initial_rt, np.full(count, len(offspring) / offspring.sum()))
    recent = seeds[-2 * WEEK :].sum(axis=0) + 1 / settings.reporting_rate  # one more case, as a group may have none
    caused = offspring @ recent
    return np.outer(_AROUND_STEADY, recent / caused if count > 1 else [recent.sum() / caused.sum()])


def _require_susceptibles(settings: HawkesSettings, groups: Structure, weeks: Weeks, susceptibles: np.ndarray) -> None:
    cases = np.nansum(weeks.cases, axis=0)
    shortfall = (cases / settings.reporting_rate - susceptibles) / groups.population
    worst = int(shortfall.argmax())
    if shortfall[worst] <= 0:
        return
    fix = "Check population and susceptibles, or raise reporting_rate."
    if settings.seroprevalence is not None and cases[worst] < settings.reporting_rate * groups.population[worst]:
        least = np.ceil(100 * (settings.immune_escape + shortfall[worst])) / 100
        fix = f"Raise reporting_rate, or raise immune_escape to {least:g} or more."
    raise InputError(
        f"The group {groups.groups[worst]!r} has {cases[worst]:,.0f} cases, so "
        f"{cases[worst] / settings.reporting_rate:,.0f} infections at a reporting_rate of {settings.reporting_rate:g}, "
        f"but only {susceptibles[worst]:,.0f} susceptibles. {fix}"
    )


def _about_labels(settings: HawkesSettings, observations: Observations) -> list[Notice]:
    notices = []
    if ignored := [label for label in observations.groups if label not in kept(settings, observations.groups)]:
        notices.append(Notice("groups-ignored", f"The cases of {', '.join(ignored)} were left out.", "note"))
    inputs = (settings.contacts, settings.population, settings.susceptibles, settings.seroprevalence)
    labels = [*observations.groups, *(label for given in inputs if given is not None for label in given.labels)]
    if dates := [f"{label} as {bands.meaning(label)}" for label in dict.fromkeys(labels) if bands.was_date(label)]:
        message = f"Age bands that a spreadsheet had turned into dates were read back: {', '.join(dates)}."
        notices.append(Notice("bands-repaired", message, "note"))
    return notices

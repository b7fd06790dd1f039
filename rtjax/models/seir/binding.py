"""From settings and observations to a ``Problem``, and from an engine's draws to what the model reports."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rtjax.data.cleaning import clean, future_rows
from rtjax.data.observations import Calendar, Counts, Observations
from rtjax.errors import InputError, Notice
from rtjax.models.seir.dynamics import Day, Dynamics
from rtjax.models.seir.priors import Prior
from rtjax.models.seir.settings import COVID_INFECTIOUS_PERIOD, COVID_LATENT_PERIOD, CompartmentSettings
from rtjax.posterior import Posterior
from rtjax.statespace.protocol import Problem, Series, pad, padded_length


def dynamics_of(settings: CompartmentSettings, latent_period: Prior | None) -> Dynamics:
    rates = settings.reporting_rate
    return Dynamics(
        population=settings.population,
        infectious_period=settings.infectious_period,
        latent_period=latent_period,
        volatility=settings.volatility,
        overdispersion=settings.overdispersion,
        reporting_rates=rates * (len(settings.reporting_changes) + 1) if len(rates) == 1 else rates,
        initial_contact_rate=settings.initial_contact_rate,
        initial_removed=settings.initial_removed,
        log_initial_range=np.log(settings.initial_infectious),
        observation=settings.observation,
        steps_per_day=settings.steps_per_day,
    )


def bind(
    settings: CompartmentSettings, latent_period: Prior | None, observations: Observations, horizon: int
) -> Problem:
    calendar, last_day = observations.calendar, observations.last_day
    days = np.arange(observations.first_day, last_day + horizon + 1)
    counts, notices = _counts(settings, observations)
    ahead_day, ahead_span = future_rows(counts, calendar, int(days[-1] - counts.day[-1]))

    continues, shown = np.zeros(len(days)), np.full(len(days), np.median(counts.span) < 2)
    for day, span in zip([*counts.day, *ahead_day], [*counts.span, *ahead_span], strict=True):
        continues[(days > day - span + 1) & (days <= day)] = 1
        shown[(days > day - span) & (days <= day)] = False
        shown[days == day] = True
    value, seen = np.ones(len(days)), np.isin(days, counts.day)
    value[seen] = counts.value

    period = np.searchsorted(_changes(settings, calendar, days[0], last_day), days, side="right")
    series = pad(Series(Day(continues, period), {"cases": value}, {"cases": seen}), padded_length(len(days)))
    tables = {"fitted_data": pd.DataFrame({"day": counts.day, "cases": counts.value})} if notices else {}
    finish = partial(_finish, shown, last_day, (*notices, *_assumed(settings, latent_period)), tables, latent_period)
    return Problem(dynamics_of(settings, latent_period), series, days, len(days) - horizon, calendar, finish)


def _counts(settings: CompartmentSettings, observations: Observations) -> tuple[Counts, tuple[Notice, ...]]:
    counts, calendar, source = observations.counts("cases"), observations.calendar, observations.source
    counts, notices = clean(counts, calendar, "cases") if settings.clean else (counts, ())
    if np.any(counts.value < 0):
        dates = calendar.labels(counts.day[counts.value < 0])
        raise InputError(f"{source} has negative cases on {dates}. Correct the file there, or set clean=true.")
    if not counts.value.any():
        raise InputError(f"{source} has no cases above zero that can be used, so it says nothing of Rt.")
    most = max(rate.bounds[1] for rate in settings.reporting_rate) * (1 - settings.initial_removed.bounds[0])
    if counts.value.sum() > most * settings.population:
        raise InputError(
            f"The cases in {source} add up to {counts.value.sum():,.0f}, but a population of "
            f"{settings.population:,.0f} can give at most {most * settings.population:,.0f} with this reporting_rate "
            "and initial_removed. Check those three settings, and whether the counts are --cumulative."
        )
    return counts, tuple(notices)


def _changes(settings: CompartmentSettings, calendar: Calendar, first: int, last: int) -> np.ndarray:
    days = np.array([calendar.day(date) for date in settings.reporting_changes], int)
    if np.any(np.diff(days) <= 0):
        raise InputError(
            "Setting reporting_changes has dates out of order, or repeated. List each once, earliest first."
        )
    outside = days[(days <= first) | (days > last)]
    if len(outside):
        raise InputError(
            f"Setting reporting_changes: {calendar.labels(outside)} is not after the first day of data and up to the "
            f"last ({calendar.label(first)} to {calendar.label(last)}), so one period has no data. Remove it."
        )
    return days


def _assumed(settings: CompartmentSettings, latent_period: Prior | None) -> tuple[Notice, ...]:
    defaults = {"infectious_period": COVID_INFECTIOUS_PERIOD, "latent_period": COVID_LATENT_PERIOD}
    given = {"infectious_period": settings.infectious_period, "latent_period": latent_period}
    names = [name for name, prior in given.items() if prior == Prior.of(defaults[name])]
    message = f"Rt rests on COVID-19's prior for {' and '.join(names)}. For another disease, set your own."
    return (Notice("assumed-periods", message, "note"),) if names else ()


def _finish(
    shown: np.ndarray,
    last_day: int,
    notices: tuple[Notice, ...],
    tables: dict[str, pd.DataFrame],
    latent_period: Prior | None,
    posterior: Posterior,
) -> Posterior:
    partial_from = None
    if latent_period is not None:  # until its median latent period is over, an infection is more likely unseen
        latent = np.median(posterior.parameters.get("latent_period", latent_period.centre))
        partial_from = last_day + 1 - int(np.ceil(latent * np.log(2) - 0.5))
    return replace(
        posterior,
        series=posterior.series | {"cases": np.where(shown, np.round(posterior.series["cases"]), np.nan)},
        parameters={name: draws for name, draws in posterior.parameters.items() if not name.startswith("_")},
        notices=(*notices, *posterior.notices),
        tables=posterior.tables | tables,
        partial_from=partial_from,
    )

"""From settings and observations to a ``Problem``, and from an engine's draws to what the model reports."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar, Counts, Observations
from rtjax.data.series.daily import by_day, change_days, usable_counts
from rtjax.errors import InputError, Notice
from rtjax.models.seir.dynamics import Dynamics, RowDay
from rtjax.models.seir.priors import CompartmentPrior
from rtjax.models.seir.settings import COVID_INFECTIOUS_PERIOD, COVID_LATENT_PERIOD, CompartmentSettings
from rtjax.statespace.protocol import Problem, Series, pad, padded_length

_MOST_INFECTED = 0.05  # of the population in one step of the solver


class _Layout(NamedTuple):
    settings: CompartmentSettings
    latent_period: CompartmentPrior | None
    calendar: Calendar
    counts: Counts
    cleaning: tuple[Notice, ...]
    shown: np.ndarray


def dynamics_of(settings: CompartmentSettings, latent_period: CompartmentPrior | None) -> Dynamics:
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
    settings: CompartmentSettings, latent_period: CompartmentPrior | None, observations: Observations, horizon: int
) -> Problem:
    days = np.arange(observations.first_day, observations.last_day + horizon + 1)
    counts, cleaning = usable_counts(observations, "cases", settings.clean)
    _check_total(settings, counts, observations.source)
    changes = change_days("reporting_changes", settings.reporting_changes, observations)
    if np.any(np.diff(changes) <= 0):
        raise InputError("Setting reporting_changes has dates out of order, or repeated. List the earliest first.")
    calendar, daily = observations.calendar, by_day(counts, observations.calendar, days)
    inputs = RowDay((daily.span > 1).astype(float), np.searchsorted(changes, days, side="right"))
    series = pad(Series(inputs, {"cases": daily.value}, {"cases": daily.seen}), padded_length(len(days)))
    finish = partial(_finish, _Layout(settings, latent_period, calendar, counts, cleaning, daily.shown))
    return Problem(dynamics_of(settings, latent_period), series, days, len(days) - horizon, calendar, finish)


def _check_total(settings: CompartmentSettings, counts: Counts, source: str) -> None:
    most = max(rate.bounds[1] for rate in settings.reporting_rate) * (1 - settings.initial_removed.bounds[0])
    if counts.value.sum() > most * settings.population:
        raise InputError(
            f"The cases in {source} add up to {counts.value.sum():,.0f}, but a population of "
            f"{settings.population:,.0f} can give at most {most * settings.population:,.0f} with this reporting_rate "
            "and initial_removed. Check those three settings, and whether the counts are --cumulative."
        )


def _assumed(
    settings: CompartmentSettings, latent_period: CompartmentPrior | None, posterior: Posterior
) -> tuple[Notice, ...]:
    defaults = {"infectious_period": COVID_INFECTIOUS_PERIOD, "latent_period": COVID_LATENT_PERIOD}
    given = {"infectious_period": settings.infectious_period, "latent_period": latent_period}
    names = [name for name, prior in given.items() if prior == CompartmentPrior.of(defaults[name])]
    names = [name for name in names if name not in posterior.diagnostics.get("replaced_priors", ())]
    message = f"Rt rests on COVID-19's prior for {' and '.join(names)}. For another disease, set your own."
    return (Notice("assumed-periods", message, "note"),) if names else ()


def _too_fast(layout: _Layout, posterior: Posterior) -> tuple[Notice, ...]:
    share = np.median(posterior.series["infections"], axis=(0, 1)) / layout.settings.population
    fast = share > _MOST_INFECTED * layout.settings.steps_per_day
    if not fast.any():
        return ()
    dates, steps = layout.calendar.labels(posterior.days[fast]), np.ceil(share.max() / _MOST_INFECTED) + 1
    message = (
        f"Up to {share.max():.0%} of the population is infected in a day ({dates}), which is too fast for the solver "
        f"to be accurate. Set steps_per_day={steps:.0f}."
    )
    return (Notice("coarse-solver", message),)


def _finish(layout: _Layout, posterior: Posterior) -> Posterior:
    settings, latent_period, _, counts, cleaning, shown = layout
    # Until its median latent period is over, an infection is more likely unseen.
    latent = (
        0.0 if latent_period is None else np.median(posterior.parameters.get("latent_period", latent_period.centre))
    )
    tables = {"fitted_data": pd.DataFrame({"day": counts.day, "cases": counts.value})} if cleaning else {}
    return replace(
        posterior,
        series=posterior.series | {"cases": np.where(shown, np.round(posterior.series["cases"]), np.nan)},
        notices=(
            *cleaning,
            *_assumed(settings, latent_period, posterior),
            *_too_fast(layout, posterior),
            *posterior.notices,
        ),
        tables=posterior.tables | tables,
        partial_from=int(counts.day[-1] + 1 - np.ceil(latent * np.log(2) - 0.5)),
    )

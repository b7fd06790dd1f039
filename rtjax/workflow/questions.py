"""What can be asked of a finished fit: another forecast, and whether the outbreak is over."""

import numbers
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rtjax.errors import InputError
from rtjax.forecasting.extinction import Ending
from rtjax.forecasting.scenarios import Scenario
from rtjax.models.renewal import ending, future
from rtjax.models.renewal.binding import Bound, bind, bind_region
from rtjax.models.renewal.origin import Origin
from rtjax.models.renewal.signals.ahead import Kept
from rtjax.planning.plans import MOST_HORIZON, Plan, whole_number
from rtjax.results import plausibility
from rtjax.results.checks import require_finite
from rtjax.results.outcomes import require_current
from rtjax.results.record import Record

_ANEW = (*future.NOTICES, "impossible-forecast")


def _plan(record: Record, known: Plan | None) -> Plan:
    """Of a fit that can answer. That of a saved one has no priors, which no question needs and which may be code."""
    if record.model_name != "renewal":
        raise InputError(
            f"Only a fit of the model renewal can be carried on without refitting, and this is of {record.model_name}. "
            "For another horizon, fit it again."
        )
    require_current(record)
    if "last_day" not in record.posterior.state:
        raise InputError("This is the total of a pooled fit, which has no dynamics of its own. Ask each region's fit.")
    return known or Plan.from_plain(record.settings | {"priors": {}})


def forecast(
    record: Record, known: Plan | None, horizon: object, forecaster: object, changes: object, covariates: object
) -> tuple[Record, Plan | None]:
    started, plan = time.perf_counter(), _plan(record, known)
    fitted = future.removed(record.posterior)
    model, last_day, calendar = plan.model, int(fitted.days[-1]), record.calendar
    if forecaster is not None:
        model = replace(model, forecaster=forecaster)
    least = last_day - record.observations.last_day  # a pooled fit goes on to the last day of any region
    horizon = plan.horizon if horizon is None else whole_number("horizon", horizon, least, MOST_HORIZON)
    plan = replace(plan, model=model, horizon=horizon)
    scenario = _scenario(record).but(changes, covariates, model.covariates, calendar, last_day)
    bound = _bound(record, plan)
    posterior = future.add(bound, replace(fitted, notices=()), scenario)
    require_finite(posterior, calendar)
    supposed = {change.covariate for change in scenario.changes if change.covariate and change.day == last_day + 1}
    held = tuple(f"The forecast holds {name} at " for name in supposed)
    new = (*bound.notices, *posterior.notices, *plausibility.impossible(posterior, record.observations))
    notices = (
        *(notice for notice in fitted.notices if notice.code not in _ANEW),
        *(notice for notice in new if notice.code in _ANEW and not notice.message.startswith(held)),
    )
    settings = record.settings | {"model": plan.to_plain()["model"], "horizon": horizon}
    timings = record.timings | {"forecast": round(time.perf_counter() - started, 3)}
    record = replace(record, posterior=replace(posterior, notices=notices), settings=settings, timings=timings)
    return record, known and plan


def probability_over(record: Record, known: Plan | None, date: object) -> float:
    plan = _plan(record, known)
    calendar, last_day = record.calendar, int(record.posterior.state["last_day"][0])
    wait = 0 if date is None else calendar.day(date) - last_day
    if not 0 <= wait <= ending.LONGEST_WAIT:
        raise InputError(
            f"Give a date from {calendar.label(last_day)}, the last day of data, to a year after it. For an earlier "
            "date, fit the data up to then."
        )
    if (chance := _ending(record, plan, wait).chance(wait)) is None:
        raise InputError(
            f"This fit all but rules out that no case is seen until {calendar.label(last_day + wait)}. If none is, "
            "fit again with those days."
        )
    return chance


def date_over(record: Record, known: Plan | None, probability: Any) -> pd.Timestamp | int | None:
    plan = _plan(record, known)
    if isinstance(probability, bool) or not isinstance(probability, numbers.Real) or not 0 < float(probability) < 1:
        raise InputError(f"probability cannot be {probability!r:.40}. Give a number between 0 and 1, such as 0.95.")
    wait = _ending(record, plan, ending.LONGEST_WAIT).days_until(float(probability), ending.LONGEST_WAIT)
    if wait is None:
        return None
    date = record.calendar.dates(record.posterior.state["last_day"] + wait)[0]
    return pd.Timestamp(date) if isinstance(date, np.datetime64) else int(date)


def _ending(record: Record, plan: Plan, wait: int) -> Ending:
    if record.is_prior or not record.reliable:
        why = "are draws from the prior" if record.is_prior else "failed their checks"
        raise InputError(f"These numbers {why}, so they cannot tell whether the outbreak is over. See the notices.")
    origin = Origin(_bound(record, plan), Kept(future.removed(record.posterior)))
    return ending.of(origin, _scenario(record), wait)


def _scenario(record: Record) -> Scenario:
    return Scenario.from_plain(record.posterior.forecast.get("changes", ()))


def _bound(record: Record, plan: Plan) -> Bound:
    if "pooled" not in record.posterior.state:
        return bind(plan.model, record.observations, plan.horizon)
    return bind_region(plan.model, record.observations, int(record.posterior.days[0]), plan.horizon, None)

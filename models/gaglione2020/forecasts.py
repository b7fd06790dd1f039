"""Each method's forecasts of active cases from many origins, with the reports that followed."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

import rtjax
from rtjax.contracts.components import Run
from rtjax.data.observations import Observations
from rtjax.planning.plans import Plan

HORIZON = 14

Band = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The mean and the 90% interval on each day ahead."""


def _band(draws: np.ndarray) -> Band:
    return draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)


def filtered(plan: Plan, observations: Observations, days: list[int]) -> Iterable[Band]:
    """The run file fixes every setting, so one pass of the filter serves all origins."""
    problem = plan.model.bind(observations, HORIZON)
    posterior = plan.engine.run(problem, Run(plan.seed))
    for day in days:
        # The forecast looks back no further than its longest window.
        known = posterior.between(day - plan.model.slope_window[1], day)
        yield _band(problem.finish(known).series["active"][0, :, -HORIZON:])


def with_defaults(plan: Plan, observations: Observations, days: list[int]) -> Iterable[Band]:
    """Grids and noise are chosen from what was known at each origin."""
    model, engine, state = rtjax.models.SwitchingSIR(population=plan.model.population), rtjax.inference.Mixture(), {}
    for day in days:
        problem = model.bind(observations.until(day), HORIZON)
        posterior = problem.finish(engine.resume(problem, Run(plan.seed), state))
        state = posterior.state
        yield _band(posterior.series["active"][0, :, -HORIZON:])


def curve(name: str, plan: Plan, observations: Observations, days: list[int]) -> Iterable[Band]:
    baseline = getattr(rtjax.baselines, name)(population=plan.model.population, draws=100)
    for day in days:
        exact = baseline.estimate(observations.until(day), HORIZON, Run()).exact["active"][-HORIZON:]
        yield exact[:, 0], exact[:, 3], exact[:, 7]


def growth(plan: Plan, observations: Observations, days: list[int]) -> Iterable[Band]:
    """The last week's growth rate, extended."""
    active, none = observations.table.set_index("day")["active"], np.full(HORIZON, np.nan)
    for day in days:
        yield active[day] * (active[day] / active[day - 7]) ** (np.arange(1, HORIZON + 1) / 7), none, none


def _table(method: Callable[..., Iterable[Band]], plan: Plan, data: Observations, origins: pd.Index) -> pd.DataFrame:
    days, leads = [data.calendar.day(origin) for origin in origins], np.arange(1, HORIZON + 1)
    active, parts = data.table.set_index("day")["active"], []
    for origin, day, band in zip(origins, days, method(plan, data, days), strict=True):
        keys = {"origin": origin, "lead": leads, "date": data.calendar.dates(day + leads)}
        values = dict(zip(("mean", "lower_90", "upper_90"), band, strict=True))
        parts.append(pd.DataFrame(keys | values | {"reported": active[day + leads].to_numpy()}))
    return pd.concat(parts)


METHODS = {
    "switching-sir": partial(_table, filtered),
    "defaults": partial(_table, with_defaults),
    "growth": partial(_table, growth),
    "sir-fit": partial(_table, partial(curve, "SIRFit")),
    "gseir-fit": partial(_table, partial(curve, "GSEIRFit")),
}

"""The days after the data, put on a finished fit. All that this needs is in the fit, so a saved one serves as well."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.errors import Notice
from rtjax.forecasting.learned import Learned
from rtjax.forecasting.protocol import AVERTED, Course
from rtjax.forecasting.scenarios import Scenario
from rtjax.forecasting.spread import Spread, spread
from rtjax.models.renewal import ending, further_outputs
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.onward import Process
from rtjax.models.renewal.origin import Origin
from rtjax.models.renewal.signals.ahead import REPORTING, Ahead, Kept, Later

NOTICES = ("covariate-held", "change-outside", "change-unseen", "learned-forecast")
"""The codes of those that depend on the horizon or on the forecaster."""

_LONGEST_ROW = 100  # days


def add(bound: Bound, fitted: Posterior, scenario: Scenario | None = None) -> Posterior:
    """``bound`` reaches to the end of the forecast, and ``fitted`` only to its start."""
    origin, scenario = Origin(bound, Kept(fitted)), scenario or Scenario()
    forecaster, horizon = origin.forecaster, len(bound.days) - origin.steps
    about: dict[str, Any] = {"forecaster": forecaster.name}
    whole = fitted
    if horizon:
        course = forecaster.course(origin.past, horizon, origin.seed)
        ahead, found = _epidemic(origin, course, Scenario())
        later = _later(origin, ahead, found)
        whole, about = _joined(origin, later), about | (course.learned or {})
        if REPORTING in later.series:
            last = np.quantile(later.series[REPORTING][-1], [0.05, 0.5, 0.95]).tolist()
            about[REPORTING] = dict(zip(("lower_90", "median", "upper_90"), last, strict=True))
    if horizon and scenario.changes:
        usual = further_outputs.projected(bound, whole, origin.seed)[0]
        changed, found = _epidemic(origin, course, scenario)
        whole = _joined(origin, _later(origin, changed._replace(usual=ahead.found), found))
    whole = further_outputs.outcomes(bound, whole, origin.seed)
    if horizon and scenario.changes:
        whole = replace(whole, parameters=whole.parameters | _averted(bound, usual, whole))
    if scenario.changes:
        about["changes"] = scenario.to_plain(bound.calendar)
        whole = whole.noting(*(_too_late(bound, scenario) or _unseen(origin, scenario)))
    if origin.has_data and (outbreak := ending.small_outbreak(origin, scenario)):
        about["outbreak"] = outbreak
    if isinstance(forecaster, Learned):
        message = "The forecast was learned from the earlier weeks of all regions."
        whole = whole.noting(Notice("learned-forecast", message, "note"))
    return replace(whole, forecast=about)


def removed(posterior: Posterior) -> Posterior:
    """The fit as ``add`` took it."""
    parameters = {name: draws for name, draws in posterior.parameters.items() if not name.endswith(AVERTED)}
    return replace(posterior, parameters=parameters).between(posterior.days[0], int(posterior.state["last_day"][0]))


def _epidemic(origin: Origin, course: Course, scenario: Scenario) -> tuple[Ahead, Spread]:
    bound, kept, dynamics, inputs = origin.bound, origin.kept, origin.bound.dynamics, origin.bound.series.inputs
    steps, effects = np.arange(origin.steps, len(bound.days)), origin.effects()
    generation_time = kept.kernel(dynamics.generation_time, "generation_time", steps)
    settled = 0 if course.totals is None else 7 * len(course.totals)
    earlier, surge = (origin.infections, 1.0) if settled else (origin.start, kept.of("surge", 1.0))
    earlier = earlier[-(dynamics.memory + _LONGEST_ROW) :]
    found = spread(
        earlier * surge,
        course.log_rt + origin.shifts(scenario),
        generation_time,
        inputs.imported_pressure[steps] * (steps >= origin.steps + settled),
        origin.offspring,
        origin.seed,
        immunity=origin.immunity,
        effects=list(effects.values()),
        settled=settled,
    )
    infections = np.concatenate([earlier * surge, found.infections])
    before_data = np.arange(len(bound.days) - len(infections), len(bound.days))[:, None] < 0
    findable = infections * np.where(before_data, kept.of("earlier_share_found", 1.0), 1.0)
    ahead = Ahead(
        kept=kept,
        days=bound.days,
        horizon=len(steps),
        infections=infections,
        found=findable,
        weekday=inputs.weekday,
        holiday=inputs.holiday,
        rt=found.rt * _catching_up(earlier, found.infections, surge, generation_time),
        reporting=np.ones((len(steps), 1)) if course.log_reporting is None else np.exp(course.log_reporting),
        totals=course.totals,
        usual=findable,
        effects=effects,
        seed=origin.seed,
    )
    return ahead, found


def _later(origin: Origin, ahead: Ahead, found: Spread) -> Later:
    bound, unit, steps = origin.bound, origin.kept.of("unit"), np.arange(origin.steps, len(origin.bound.days))
    growth = bound.dynamics.generation_time.growth_rate(ahead.rt.T, origin.steps, origin.kept.of("_generation_time")).T
    series = {"rt": ahead.rt, "growth_rate": growth, "susceptible_fraction": found.susceptible}
    series["infections"] = series["relative_infections"] = found.infections / unit
    if bound.imports is not None:
        series["imported_infections"] = bound.imports.infections[steps, None] / unit
    if bound.process_sites:
        series |= _process_sites(origin, len(steps))
    parts = [signal.forecast(bound.layouts[signal.role], ahead) for signal in bound.dynamics.signals]
    series |= {name: draws for part in parts for name, draws in part.series.items()}
    return Later(series, {name: table for part in parts for name, table in part.tables.items()})


def _catching_up(earlier: np.ndarray, later: np.ndarray, surge: Any, generation_time: np.ndarray) -> Any:
    """The factor on Rt by which the fit's infections, which lack a surge, lead to those that go on from one."""
    if np.all(surge == 1):
        return 1.0
    memory, factors = generation_time.shape[1], np.ones(later.shape)
    for day in range(min(memory, len(later))):
        sources = np.concatenate([earlier[len(earlier) - memory + day :], later[:day]]) * generation_time[day, ::-1]
        factors[day] += (surge - 1) * sources[: memory - day].sum(axis=0) / (sources.sum(axis=0) + 1e-100)
    return factors


def _process_sites(origin: Origin, days: int) -> dict[str, np.ndarray]:
    """Those of a user's process have values only if it makes the forecast."""
    if not isinstance(forecaster := origin.forecaster, Process):
        return {}
    found = forecaster.run(days, origin.seed)
    return {name: np.swapaxes(found[name], 0, 1) for name in origin.bound.process_sites}


def _joined(origin: Origin, later: Later) -> Posterior:
    fitted, series = origin.kept.posterior, {}
    others = further_outputs.hidden_series(fitted)
    for name in (*fitted.series, *others):
        draws = others[name] if name in others else fitted.series[name]
        whole = series[name] = np.empty((*draws.shape[:2], len(origin.bound.days), *draws.shape[3:]))
        whole[:, :, : origin.steps] = draws
        if name not in others:
            fitted.series[name] = whole[:, :, : origin.steps]  # the same values, so that the first copy is freed
        ahead = whole.reshape(-1, *whole.shape[2:])[:, origin.steps :]
        ahead[:] = np.swapaxes(later.series[name], 0, 1) if name in later.series else np.nan
    return replace(fitted, days=origin.bound.days, series=series, tables=fitted.tables | dict(later.tables))


def _averted(bound: Bound, usual: Posterior, changed: Posterior) -> dict[str, np.ndarray]:
    """By draw, over the forecast."""
    names = [one.role for one in bound.dynamics.signals if one.counts_people]
    names += [*(f"projected_{role}" for role in bound.settings.project or ()), *["infections"] * bool(names)]
    spared = {name: (usual.series[name] - changed.series[name])[:, :, bound.days > bound.last_day] for name in names}
    return {name + AVERTED: np.nansum(own, axis=2) for name, own in spared.items() if np.isfinite(own).any()}


def _too_late(bound: Bound, scenario: Scenario) -> list[Notice]:
    if not (days := sorted({change.day for change in scenario.changes if change.day > bound.days[-1]})):
        return []
    message = (
        f"The change on {bound.calendar.labels(days)} is after the forecast's last day, and has no effect on it. Check "
        "the year, or give a longer horizon."
    )
    return [Notice("change-outside", message)]


def _unseen(origin: Origin, scenario: Scenario) -> list[Notice]:
    lag = round(float(origin.past.delay @ np.arange(len(origin.past.delay))))
    if origin.bound.days[-1] + 1 - min(change.day for change in scenario.changes) >= 2 * lag:
        return []
    message = (
        f"Counts follow infections by about {lag} days, so most of the scenario's effect on them comes after this "
        "forecast ends. Give a longer horizon to see it."
    )
    return [Notice("change-unseen", message, "note")]

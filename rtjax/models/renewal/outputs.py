"""What the renewal model reports, made from an engine's draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from, poisson
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.errors import Notice
from rtjax.models.renewal import cautions, strays, wastewater_outputs
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.covariates import effects_table
from rtjax.models.renewal.rt_prior import INTERVENTION_SD, RtPrior

_BANDWIDTH = 0.3  # of a kernel, in posterior sds


def finish(bound: Bound, posterior: Posterior) -> Posterior:
    settings, raw, parameters = bound.settings, posterior.series, posterior.parameters
    generation_time = np.asarray(parameters.get("_generation_time", bound.dynamics.generation_time.nominal))
    series = {"rt": raw["rt"], "growth_rate": exact_growth_rate(raw["rt"], generation_time)}
    series["infections"] = raw["infections"] / (settings.reporting_rate or 1.0)
    for role, rows in bound.rows.items():
        series[role] = np.where(rows.shown, raw[role], np.nan)
    if "_unreported_odds" in raw:
        series[settings.counted] = _nowcast(bound, posterior, series[settings.counted])
    series, about_strays = strays.weigh(bound, posterior, series)
    series |= {role: series[role] / rows.unit for role, rows in bound.rows.items() if rows.unit != 1}
    if bound.imports is not None:
        imported = bound.imports.infections / (settings.reporting_rate or 1.0)
        series["imported_infections"] = np.broadcast_to(imported, raw["rt"].shape)
    extras = (
        "susceptible_fraction",
        "prevalence",
        "admissions_ratio",
        "deaths_ratio",
        "ed_visits_ratio",
        "concentration_ratio",
    )
    series |= {name: raw[name] for name in (*extras, *bound.own_sites) if name in raw}

    fitted = {role: np.where(rows.seen, rows.value / rows.unit, np.nan) for role, rows in bound.rows.items()}
    tables = {"fitted_data": pd.DataFrame({"day": bound.days} | fitted).dropna(how="all", subset=list(fitted))}
    tables = tables if fitted else {}
    if len(bound.interventions):
        tables["interventions"] = _interventions(bound, posterior)
    if settings.covariates:
        tables["covariates"] = effects_table(settings.covariates, parameters["covariate_effect"])
    notices: tuple[Notice, ...] = (*bound.notices, *about_strays, *posterior.notices, *cautions.about(bound, posterior))
    reported = replace(
        posterior,
        series=series,
        parameters=_reported(bound, parameters),
        tables=posterior.tables | tables,
        notices=notices,
        partial_from=bound.partial_from,
    )
    return reported if bound.samples is None else wastewater_outputs.add(bound, bound.samples, posterior, reported)


def _reported(bound: Bound, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Without the parts of the model that are not in use."""
    unused = {f"{signal.role}_weekday" for signal in bound.dynamics.signals if not signal.weekday_sd}
    if isinstance(bound.dynamics.rt, RtPrior) and bound.dynamics.rt.medians.change_sd:
        parameters = parameters | _sharp_changes(parameters, bound.dynamics.rt.change_window)
    return {name: draws for name, draws in parameters.items() if draws.size and name not in unused}


def _sharp_changes(parameters: dict[str, np.ndarray], window: np.ndarray) -> dict[str, np.ndarray]:
    """Their number, and each draw's largest. A draw without one has a change of no size, on any day."""
    sizes, days = parameters["_changes"], parameters["_change_days"]
    largest = np.argmax(np.abs(sizes), axis=-1)[..., None]
    size, day = (np.take_along_axis(values, largest, -1)[..., 0] for values in (sizes, days))
    anywhere = window[0] + (day - window[0]) % max(np.ptp(window), 1e-9)
    count = np.count_nonzero(sizes, axis=-1).astype(float)
    return {"change_day": np.where(size == 0, anywhere, day), "change_log_ratio": size, "sharp_changes": count}


def _nowcast(bound: Bound, posterior: Posterior, cases: np.ndarray) -> np.ndarray:
    """On incomplete days: the count so far, plus a draw of what is to come given that count and the model's mean."""
    role = bound.settings.counted
    rows = bound.rows[role]
    steps = np.flatnonzero(rows.inputs.unreported_odds > 0)
    mean, odds = (posterior.series[name][:, :, steps].astype(float) for name in (f"_{role}_mean", "_unreported_odds"))
    size = posterior.parameters[f"{role}_overdispersion"][:, :, None] ** -2.0 * rows.inputs.days[steps]
    rng = generator_from(mean)
    seen, sd = rows.seen[steps], rows.inputs.unreported_sd[steps]
    so_far = np.where(seen, rows.value[steps], 0.0)
    rate = rng.gamma(size + so_far, 1 / (size / mean + seen))
    to_come = (odds * np.exp(sd * rng.normal(size=odds.shape)) + ~seen) * rate
    cases = cases.copy()
    cases[:, :, steps] = np.where(rows.shown[steps], so_far + poisson(to_come, rng), np.nan)
    return cases


def _interventions(bound: Bound, posterior: Posterior) -> pd.DataFrame:
    """Each step's ratio of Rt after to before, and the Savage-Dickey Bayes factor for it against no step.

    That needs the posterior density of the log ratio at zero. Only a fitted normal reaches a zero far out in the tail.
    But a rougher smooth process can stand in for the step, which puts more there: a kernel estimate finds that.
    """
    logs = posterior.parameters["intervention_log_ratio"].reshape(-1, len(bound.interventions))
    lower, median, upper = np.exp(np.quantile(logs, [0.05, 0.5, 0.95], axis=0))
    mean, sd = logs.mean(axis=0), logs.std(axis=0)
    centres = (mean + np.sqrt(1 - _BANDWIDTH**2) * (logs - mean)) / sd  # drawn in, so that a normal stays as it is
    kernel = special.logsumexp(-((centres / _BANDWIDTH) ** 2) / 2, axis=0) - np.log(len(logs) * _BANDWIDTH)
    log_factor = np.log(sd / INTERVENTION_SD) - np.maximum(-((mean / sd) ** 2) / 2, kernel)
    columns = {"rt_ratio": median, "lower_90": lower, "upper_90": upper, "log_bayes_factor": log_factor}
    return pd.DataFrame({"day": bound.interventions} | columns)

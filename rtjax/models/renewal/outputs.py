"""What the renewal model reports, made from an engine's draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.models.renewal import cautions, further_outputs, priors
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.covariates import effects_table
from rtjax.models.renewal.signals.base import Fitted

_KEPT = ("_seed", "_generation_time", "_rt_parameters")
_BANDWIDTH = 0.3  # of a kernel, in posterior sds


def of_data(bound: Bound, raw: Posterior) -> Posterior:
    """The fitted days, which are those of ``raw``, with all that a forecast needs of them in the state."""
    bound = bound.until(len(raw.days))
    settings, dynamics = bound.settings, bound.dynamics
    growth = dynamics.generation_time.growth_rate(raw.series["rt"], 0, raw.parameters.get("_generation_time"))
    series = {"rt": raw.series["rt"], "growth_rate": growth}
    unit = settings.reporting_rate or 1.0
    if not settings.has_counts:
        unit = raw.series["infections"][:, :, : max(bound.partial_from - bound.days[0], 1)].mean(axis=2, keepdims=True)
    series["infections" if settings.has_counts else "relative_infections"] = raw.series["infections"] / unit
    if bound.imports is not None:
        series["imported_infections"] = np.broadcast_to(
            bound.imports.infections[: len(raw.days)] / unit, series["rt"].shape
        )
    series |= {name: raw.series[name] for name in ("susceptible_fraction", *bound.process_sites) if name in raw.series}

    tables = {}
    if data := {role: np.where(rows.seen, rows.value / rows.unit, np.nan) for role, rows in bound.rows.items()}:
        tables["fitted_data"] = pd.DataFrame({"day": bound.days} | data).dropna(how="all", subset=list(data))
    if len(bound.interventions):
        tables["interventions"] = _interventions(bound, raw)
    if settings.covariates:
        tables["covariates"] = effects_table(settings.covariates, raw.parameters["covariate_effect"])
    parameters = raw.parameters | dynamics.rt.derived(raw.parameters)
    reported = replace(
        raw,
        series=series,
        parameters={name: draws for name, draws in parameters.items() if draws.size},
        tables=raw.tables | tables,
        notices=bound.notices,
        partial_from=bound.partial_from,
        state=_state(raw, unit),
    )
    for signal in dynamics.signals:
        reported = signal.report(bound.layouts[signal.role], Fitted(bound.context, raw, unit), reported)
    return further_outputs.of_data(bound, raw, reported).noting(*raw.notices, *cautions.about(bound, raw))


def _state(raw: Posterior, unit: float | np.ndarray) -> dict[str, np.ndarray]:
    last = raw.series["rt"][:, :, -1:]
    state = {"last_day": raw.days[-1:], "seed": generator_from(last).integers(2**62, size=1)}
    state["unit"] = np.broadcast_to(unit, last.shape)[..., 0]
    state |= {name: raw.parameters[name] for name in _KEPT if name in raw.parameters}
    return state | ({"_rt_state": raw.series["_rt_state"][:, :, -1].copy()} if "_rt_state" in raw.series else {})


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
    log_factor = np.log(sd / priors.INTERVENTION_SD) - np.maximum(-((mean / sd) ** 2) / 2, kernel)
    columns = {"rt_ratio": median, "lower_90": lower, "upper_90": upper, "log_bayes_factor": log_factor}
    return pd.DataFrame({"day": bound.interventions} | columns)

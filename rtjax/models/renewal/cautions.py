"""Notices for what the data could not settle, so that the prior is not mistaken for a finding."""

from collections.abc import Iterator

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.errors import Notice
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.priors import HOLIDAY_SD, INTERVENTION_SD, UNINFORMED

_FEW = 30


def about(bound: Bound, posterior: Posterior) -> Iterator[Notice]:
    settings, parameters = bound.settings, posterior.parameters
    if settings.lacks_delay and settings.incubation is None:
        message = "No delay was given, so Rt is dated by the cases' own dates and lags the infections behind them."
        yield Notice("no-delay", f"{message} Give one with --delay, or --delay fixed:0 if there is none.")
    if settings.has_counts and "cases" not in settings.by_role and tuple(settings.by_role) != ("admissions",):
        yield Notice("cases-unused", "Cases are not part of this fit. To add them, give their --delay too.", "note")
    if not settings.has_counts:
        message = (
            "These data give Rt and the shape of the epidemic, but no count of people. So infections are relative to "
            "their mean over the data."
        )
        yield Notice("relative-infections", message, "note")
    total = sum(rows.value.sum() for rows in bound.rows.values() if rows.unit == 1)
    if settings.has_counts and bound.context.observations.samples is None and total < _FEW:
        yield Notice("few-cases", f"The data hold only {total:g} cases, so Rt reflects the prior as much as the data.")
    for index, day in enumerate(bound.interventions):
        if parameters["intervention_log_ratio"][..., index].std() > UNINFORMED * INTERVENTION_SD:
            message = (
                f"The data say little about the intervention on {bound.calendar.label(day)}: it is too close to an "
                "end of the data or to another one, or counts are too low. Its effect mostly reflects the prior."
            )
            yield Notice("unidentified", message)
    if bound.dynamics.covariates is not None:
        ratios = parameters["covariate_effect"].std(axis=(0, 1)) / bound.dynamics.covariates.sd
        for name in np.array(settings.covariates)[ratios > UNINFORMED]:
            yield Notice(
                "unidentified", f"The data say little about the effect of {name}. It mostly reflects the prior."
            )
    if settings.holidays:
        effect = parameters[f"{next(iter(bound.rows))}_holiday_log_effect"]
        if effect[..., 0].std() > UNINFORMED * HOLIDAY_SD:
            message = "The data have too few holidays with a count of their own to give the holiday effect."
            yield Notice("unidentified", f"{message} It mostly reflects the prior.")
    for name, label in (("generation_time", "generation time"), (f"{settings.counted}_delay", "delay")):
        if f"_{name}_scores" in parameters and parameters[f"_{name}_scores"][..., 0].std() > UNINFORMED:
            message = f"The data cannot tell the {label}. Its prior widens the intervals, and is not an estimate."
            yield Notice("unidentified", message, "note")
    if settings.population is not None:
        yield from _about_depletion(bound, posterior)


def _about_depletion(bound: Bound, posterior: Posterior) -> Iterator[Notice]:
    left = float(np.median(posterior.series["susceptible_fraction"][:, :, bound.last_day - bound.days[0]]))
    if bound.settings.reporting_rate is None:
        message = (
            f"Depletion ({left:.1%} still susceptible) assumes that every infection is reported, which the counts "
            "cannot tell. Set reporting_rate; a lower one means fewer susceptibles and an earlier peak."
        )
        yield Notice("unidentified", message)

"""Notices for what the data could not settle, so that the prior is not mistaken for a finding."""

from collections.abc import Iterator

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.errors import Notice
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.dynamics import HOLIDAY_SD
from rtjax.models.renewal.passing_fall import RowAge, lowered
from rtjax.models.renewal.rt_prior import INTERVENTION_SD

_UNINFORMED = 0.7  # posterior sd over prior sd, above which the data have added less than the prior held
_FEW = 30
_FALL_ROWS, _LOW_SHARE, _LIKELY_FALL = 28, 0.85, 0.5  # a last row is named if it more likely than not lacks 15%
_ERRATIC = 1.3  # the sd of a day's count over its mean, beyond Poisson noise


def about(bound: Bound, posterior: Posterior) -> Iterator[Notice]:
    settings, parameters = bound.settings, posterior.parameters
    if "cases" in settings.signals and settings.delay is None and settings.incubation is None:
        message = "No delay was given, so Rt is dated by the cases' own dates and lags the infections behind them."
        yield Notice("no-delay", f"{message} Give one with --delay, or --delay fixed:0 if there is none.")
    if settings.has_counts and "cases" not in settings.signals and tuple(settings.signals) != ("admissions",):
        yield Notice("cases-unused", "Cases are not part of this fit. To add them, give their --delay too.", "note")
    if (
        bound.samples is None
        and (total := sum(rows.value.sum() for rows in bound.rows.values() if rows.unit == 1)) < _FEW
    ):
        yield Notice("few-cases", f"The data hold only {total:g} cases, so Rt reflects the prior as much as the data.")
    for role in bound.rows:
        if np.median(parameters[f"{role}_overdispersion"]) > _ERRATIC:
            message = (
                f"The {role} jump so much that the fit puts most of that down to reporting. If the jumps are real, Rt "
                "changed more than shown, and after a jump at the end the median forecast is too low."
            )
            yield Notice("erratic-counts", message)
        if f"_{role}_fall" in parameters:
            yield from _about_fall(bound, role, parameters[f"_{role}_fall"])

    for index, day in enumerate(bound.interventions):
        if parameters["intervention_log_ratio"][..., index].std() > _UNINFORMED * INTERVENTION_SD:
            message = (
                f"The data say little about the intervention on {bound.calendar.label(day)}: it is too close to an "
                "end of the data or to another one, or counts are too low. Its effect mostly reflects the prior."
            )
            yield Notice("unidentified", message)
    if bound.dynamics.covariates is not None:
        ratios = parameters["covariate_effect"].std(axis=(0, 1)) / bound.dynamics.covariates.sd
        for name in np.array(settings.covariates)[ratios > _UNINFORMED]:
            yield Notice(
                "unidentified", f"The data say little about the effect of {name}. It mostly reflects the prior."
            )
    if settings.holidays:
        effect = parameters[f"{next(iter(bound.rows))}_holiday_log_effect"]
        if effect[..., 0].std() > _UNINFORMED * HOLIDAY_SD:
            message = "The data have too few holidays with a count of their own to give the holiday effect."
            yield Notice("unidentified", f"{message} It mostly reflects the prior.")
    for name, label in (("generation_time", "generation time"), (f"{settings.counted}_delay", "delay")):
        if f"_{name}_scores" in parameters and parameters[f"_{name}_scores"][..., 0].std() > _UNINFORMED:
            message = f"The data cannot tell the {label}. Its prior widens the intervals, and is not an estimate."
            yield Notice("unidentified", message)
    if settings.population is not None:
        yield from _about_depletion(bound, posterior)


def _about_fall(bound: Bound, role: str, fall: np.ndarray) -> Iterator[Notice]:
    rows = bound.rows[role]
    age = RowAge(*(values[rows.seen][-_FALL_ROWS:] for values in rows.inputs.age))
    chances = np.mean(lowered(fall[:, :, None], age, 1.0)[0] < _LOW_SHARE, axis=(0, 1))
    if len(days := bound.days[rows.seen][-_FALL_ROWS:][chances > _LIKELY_FALL]):
        message = (
            f"The {role} of {bound.calendar.labels(days)} fall faster than a change in Rt readily explains. The fit "
            f"gives a chance of {min(chances[-1], 0.99):.0%} that they are incomplete or fall on a holiday, and the "
            "latest Rt and the forecast allow for both. If you know why, set truncation or holidays. To take every row "
            "at face value, set clean=false."
        )
        yield Notice("low-last-days", message)


def _about_depletion(bound: Bound, posterior: Posterior) -> Iterator[Notice]:
    left = float(np.median(posterior.series["susceptible_fraction"][:, :, bound.last_day - bound.days[0]]))
    if bound.settings.reporting_rate is None:
        message = (
            f"Depletion ({left:.1%} still susceptible) assumes that every infection is reported, which the counts "
            "cannot tell. Set reporting_rate; a lower one means fewer susceptibles and an earlier peak."
        )
        yield Notice("unidentified", message)

"""The outcomes that a fit's settings and columns call for."""

from dataclasses import replace

import numpy as np

from rtjax.contracts.posterior import Posterior
from rtjax.epidemiology import fatality
from rtjax.epidemiology.durations import Duration
from rtjax.epidemiology.uncertain_times import Candidates
from rtjax.errors import InputError, Notice
from rtjax.forecasting.protocol import Seed
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.outcomes import beds, projections

_LEAST_VARIATION = 0.3  # the sd over the mean of the time from a case's date to death


_ADMISSIONS = "_admissions"  # the rows so far on every day, also on those that have no value to report


def of_data(bound: Bound, raw: Posterior, reported: Posterior) -> Posterior:
    if raw.scored and {"cases", "deaths"} <= set(bound.rows):
        reported = _with_fatality(bound, reported)
    if "admissions" not in bound.rows or not (bound.settings.stay or _beds_counted(bound, reported)):
        return reported
    rows = bound.rows["admissions"]
    totals = np.where(rows.shown, reported.series["admissions"], raw.series["admissions"])
    totals = np.where(bool(raw.scored) & rows.seen & (rows.inputs.unreported_odds == 0), rows.value, totals)
    return replace(reported, state=reported.state | {_ADMISSIONS: totals})


def hidden_series(fitted: Posterior) -> dict[str, np.ndarray]:
    """Those that ``outcomes`` needs through the forecast, and takes out again."""
    return {name: draws for name, draws in fitted.state.items() if name == _ADMISSIONS}


def projected(bound: Bound, whole: Posterior, seed: Seed) -> tuple[Posterior, dict[str, np.ndarray]]:
    """With the projections; and by role, their counts on every day."""
    daily = {}
    for role, projection in (bound.settings.project or {}).items():
        daily[role], first = projection.daily(whole, bound.settings.incubation, seed.stream(f"projected {role}"))
        whole = projections.add(role, daily[role], first, whole)
    return whole, daily


def outcomes(bound: Bound, whole: Posterior, seed: Seed) -> Posterior:
    """Projections and beds, from whole trajectories."""
    settings, data, counted = bound.settings, bound.context.observations, _beds_counted(bound, whole)
    series = hidden_series(whole) | whole.series
    totals = series.pop(_ADMISSIONS, None)
    whole, daily = projected(bound, replace(whole, series=series), seed)
    if totals is not None:  # each row is spread evenly over its days
        ends = np.flatnonzero(np.append(bound.rows["admissions"].inputs.continues[1:] == 0, True))
        spans = np.diff(ends, prepend=-1)
        daily["admissions"] = np.repeat(totals[..., ends] / spans, spans, axis=-1)
    if not (counted or settings.stay):
        return whole
    stays = settings.stay and Candidates.of(settings.stay, settings.stay_uncertainty)
    seen = data.counts(beds.ROLE) if counted else None
    return beds.add(daily["admissions"], stays, seen, data, whole, seed.stream("beds"))


def _beds_counted(bound: Bound, posterior: Posterior) -> bool:
    """Draws from the prior take nothing from the data."""
    data = bound.context.observations
    in_file = beds.ROLE in {*bound.settings.further_roles} & {*data.roles} and len(data.counts(beds.ROLE).day)
    return bool(posterior.scored and in_file)


def _with_fatality(bound: Bound, reported: Posterior) -> Posterior:
    """The time from a case's date to death is the gamma time that makes up the difference of the two delays."""
    case, death = (bound.settings.by_role[role].delay for role in ("cases", "deaths"))
    if (mean := death.mean - case.mean) < 1:
        return reported
    sd = np.sqrt(max(death.sd**2 - case.sd**2, (_LEAST_VARIATION * mean) ** 2))
    try:
        ratio = fatality.estimate(bound.context.observations, Duration("gamma", mean, float(sd)))
    except InputError as error:
        return reported.noting(Notice("no-fatality-ratio", f"There is no fatality ratio. {error}", "note"))
    if any(notice.level == "unreliable" for notice in ratio.notices):
        message = "There is no fatality ratio: the cases cannot have led to so many deaths. Check the two delays."
        return reported.noting(Notice("no-fatality-ratio", message, "note"))
    shape = reported.series["rt"].shape[:2]
    draws = np.random.default_rng(0).permutation(ratio.draws(shape[0] * shape[1])).reshape(shape)
    parameters, tables = reported.parameters | {"fatality_ratio": draws}, reported.tables | {"severity": ratio.table()}
    notices = (replace(notice, level="note") if notice.code == "cases-filled" else notice for notice in ratio.notices)
    return replace(reported, parameters=parameters, tables=tables).noting(*notices)

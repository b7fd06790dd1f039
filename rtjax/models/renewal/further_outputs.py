"""The outcomes that a fit's settings and columns call for."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.epidemiology import fatality
from rtjax.epidemiology.durations import Duration
from rtjax.epidemiology.uncertain_times import Candidates
from rtjax.errors import InputError, Notice
from rtjax.models.renewal.binding import Bound
from rtjax.models.renewal.outcomes import beds, projections

_LEAST_VARIATION = 0.3  # the sd over the mean of the time from a case's date to death


def add(bound: Bound, raw: Posterior, reported: Posterior) -> Posterior:
    settings, data = bound.settings, bound.context.observations
    fitted = bool(raw.scored)  # draws from the prior take nothing from the data
    if fitted and {"cases", "deaths"} <= set(bound.rows):
        reported = _with_fatality(bound, reported)
    counted = fitted and beds.ROLE in {*settings.further_roles} & {*data.roles} and len(data.counts(beds.ROLE).day)
    if not (counted or settings.stay or settings.project):
        return reported
    rng, daily = generator_from(raw.series["rt"][..., -1]), {}
    for role, projection in (settings.project or {}).items():
        daily[role], first = projection.daily(reported, settings.incubation, rng)
        reported = projections.add(role, daily[role], first, reported)
    if counted or settings.stay:
        admissions = daily["admissions"] if "admissions" in daily else _daily_admissions(bound, raw, reported)
        stays = settings.stay and Candidates.of(settings.stay, settings.stay_uncertainty)
        reported = beds.add(admissions, stays, data.counts(beds.ROLE) if counted else None, data, reported, rng)
    return reported


def _daily_admissions(bound: Bound, raw: Posterior, reported: Posterior) -> Float[np.ndarray, "chain draw step"]:
    """The data where they are complete, and draws elsewhere. Each row is spread evenly over its days."""
    rows = bound.rows["admissions"]
    totals = np.where(rows.shown, reported.series["admissions"], raw.series["admissions"])
    totals = np.where(bool(raw.scored) & rows.seen & (rows.inputs.unreported_odds == 0), rows.value, totals)
    ends = np.flatnonzero(np.append(rows.inputs.continues[1:] == 0, True))
    return np.repeat(totals[..., ends] / np.diff(ends, prepend=-1), np.diff(ends, prepend=-1), axis=-1)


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

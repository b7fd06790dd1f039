"""The regions' weekly totals, from which the forecasters ``combined`` and ``learned`` are made."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rtjax.data.observations import Counts
from rtjax.data.role_table import RANGE_ROLES, SHARE, VISIT_ROLES
from rtjax.forecasting.weekly import combination, renewal
from rtjax.forecasting.weekly.combination import FORECASTERS, WeeksAhead
from rtjax.forecasting.weekly.panel import Panel
from rtjax.forecasting.weekly.regression import MOST_WEEKS_AHEAD
from rtjax.models.renewal.signals import truncation
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.regions import Region, bound_of

Outlooks = dict[str, WeeksAhead]
"""By forecaster."""

# The least history, in weeks and in weeks summed over the regions. The priors are those of weekly reports of
# respiratory viruses, so other files need enough to overrule them.
_LIKE_THE_PRIORS, _UNLIKE = (4, 100), (40, 200)
_LONGEST_GENERATION = 9.0  # days: a little more than RSV's
_MOST_WEEKS = 530


def first_signal(region: Region) -> str:
    return next(iter(region.plan.model.by_role))


def weekly_totals(counts: Counts, last_day: int, weeks: int) -> np.ndarray:
    """Of the weeks up to ``last_day``, with each row spread over its days. A week that lacks a day is NaN."""
    counts = Counts(*(part[counts.day <= last_day] for part in counts))
    totals = counts.spread(last_day - 7 * weeks + 1, last_day).reshape(weeks, 7).sum(axis=1)
    return np.where(totals >= 0, totals, np.nan)


def learned_outlooks(
    regions: Sequence[Region], hierarchy: Hierarchy, draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, Outlooks]:
    """By region, for those whose last week is whole, if the file has enough history."""
    regions, last_day = [region for region in regions if _free_to_learn(region)], hierarchy.last_day
    horizon = max((region.observations.last_day + region.plan.horizon - last_day for region in regions), default=0)
    if horizon < 1:
        return {}
    visits = {region.name: own for region in regions if (own := _visits(region)) is not None}
    first_day = min(
        *(region.observations.first_day for region in regions), *(own.day[0] for own in visits.values()), last_day
    )
    weeks = min((last_day - first_day + 1) // 7 + 1, _MOST_WEEKS)
    totals = {region.name: _final_totals(region, hierarchy, weeks) for region in regions}
    if not (regions := [region for region in regions if np.isfinite(totals[region.name][0]).any()]):
        return {}
    counts, doubt = np.stack([totals[region.name] for region in regions], axis=-1)
    familiar, known = all(map(_is_like_the_priors, regions)), np.isfinite(counts)
    if np.any(np.less((known.any(axis=1).sum(), known.sum()), _LIKE_THE_PRIORS if familiar else _UNLIKE)):
        return {}

    people = [region.plan.model.population for region in regions]
    winter = last_day if familiar and regions[0].observations.calendar.dated else None
    panel = Panel(counts, doubt, None, np.array(people) if all(people) else None, winter)
    panel = _with_visits(panel, [visits.get(region.name) for region in regions], last_day)
    delay = max(region.plan.model.by_role[first_signal(region)].delay.mean for region in regions)
    ahead = min(int(np.ceil((horizon + delay) / 7)), MOST_WEEKS_AHEAD)
    found = combination.outlooks(panel, _linearised(regions[0], hierarchy, draws), ahead, len(draws["shared"]), rng)
    return {
        region.name: {
            name: own._replace(counts=own.counts[..., index], expected=own.expected[..., index])
            for name, own in found.items()
        }
        for index, region in enumerate(regions)
        if known[-1, index]
    }


def _free_to_learn(region: Region) -> bool:
    """Not if the user has said what drives the forecast."""
    model = region.plan.model
    chosen = model.forecaster not in ("auto", *FORECASTERS) or model.forecast_persistence
    return not (chosen or model.covariates or "concentration" in model.by_role) and first_signal(region) in RANGE_ROLES


def _is_like_the_priors(region: Region) -> bool:
    spans = region.observations.counts(first_signal(region)).span
    return bool(np.median(spans) == 7 and region.plan.model.generation_time.mean <= _LONGEST_GENERATION)


def _final_totals(region: Region, hierarchy: Hierarchy, weeks: int) -> np.ndarray:
    """(2, week): the totals with the reports that are still to come, and the variance that those add to their logs."""
    data, role = region.observations, first_signal(region)
    counts = data.counts(role)
    logs, sds = np.zeros((2, len(counts.day)))
    if region.plan.model.truncation is not None or "report_day" in data.table:
        bound = bound_of(region, hierarchy)
        inputs, steps = bound.rows[role].inputs, (counts.day - bound.days[0])[fitted := counts.day >= bound.days[0]]
        odds = inputs.unreported_odds[steps]
        logs[fitted], sds[fitted] = (
            np.log1p(odds),
            np.hypot(inputs.unreported_sd[steps], truncation.LEAST_SD) * odds / (1 + odds),
        )
    elif len(late := data.late_rows(role)):
        rows = np.searchsorted(counts.day, late["day"])
        logs[rows], sds[rows] = late["log_factor"], late["sd"]
    final = counts.value * np.exp(logs)
    totals, errors = (
        weekly_totals(counts._replace(value=own), hierarchy.last_day, weeks) for own in (final, (final + 1) * sds)
    )
    return np.array([totals, np.nan_to_num(errors / (totals + 1)) ** 2])


def _visits(region: Region) -> Counts | None:
    """A share is a mean over its row's days, so it is scaled to their sum."""
    for data in filter(None, (region.observations, region.observations.aside)):
        for role in (role for role in VISIT_ROLES if role in data.roles and role != first_signal(region)):
            if len((rows := data.counts(role)).day):
                return rows._replace(value=rows.value * rows.span) if role == SHARE else rows
    return None


def _with_visits(panel: Panel, visits: Sequence[Counts | None], last_day: int) -> Panel:
    """With one more week if most regions' visits reach so far. Weeks before any data are left out."""
    weeks = len(panel.counts) + 1
    totals = np.column_stack(
        [np.full(weeks, np.nan) if own is None else weekly_totals(own, last_day + 7, weeks) for own in visits]
    )
    counts, doubt = np.vstack([panel.counts, np.nan * totals[:1]]), np.pad(panel.doubt, ((0, 1), (0, 0)))
    totals[:, ~np.any(counts * totals > 0, axis=0)] = np.nan  # they cannot be put on the scale of the counts
    leads = int(np.isfinite(totals[-1]).mean() > 0.5)
    rows = slice(np.argmax(np.isfinite(np.fmax(counts, totals)).any(axis=1)), weeks - 1 + leads)
    return Panel(counts[rows], doubt[rows], totals[rows], panel.people, panel.winter and panel.winter + 7 * leads)


def _linearised(like: Region, hierarchy: Hierarchy, draws: Mapping[str, np.ndarray]) -> renewal.Linearised:
    """With the medians of the hyperparameters."""
    values, model = hierarchy.values(np.median(draws["scores"], axis=0)), like.plan.model
    knots = int(renewal.DAYS / hierarchy.spacing) + 4
    spline = replace(hierarchy, last_day=renewal.DAYS - 1, knots=knots)
    basis, amplitude = spline.basis(np.arange(renewal.DAYS)), np.median(draws["amplitudes"])[None]
    shared, own = (
        basis @ each[:knots, :knots] @ basis.T
        for each in (spline.shared(values), spline.deviations(values, amplitude)[0])
    )
    times = model.generation_time.pmf(first_day=1), model.by_role[first_signal(like)].delay.pmf()
    return renewal.Linearised(*times, shared, own, float(values["shared_reporting_sd"]))

"""Put a learned forecast of weekly totals in the place of a region's own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import interpolate

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Counts
from rtjax.data.role_table import RANGE_ROLES
from rtjax.epidemiology import uncertain_times
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.models.renewal.binding import Bound
from rtjax.pooling import seasons
from rtjax.pooling.regions import Region
from rtjax.pooling.seasons import WeeksAhead

_SOONEST = 4.0  # days, before which infections cannot bend to a target without a wild Rt


def first_signal(region: Region) -> str:
    return next(iter(region.plan.model.by_role))


def weekly_totals(counts: Counts, last_day: int, weeks: int) -> np.ndarray:
    """Of the weeks up to ``last_day``, with each row spread over its days. A week that lacks a day is NaN."""
    totals = counts.spread(last_day - 7 * weeks + 1, last_day).reshape(weeks, 7).sum(axis=1)
    return np.where(totals >= 0, totals, np.nan)


def learned_outlooks(
    regions: Sequence[Region], last_day: int, draws: int, rng: np.random.Generator
) -> dict[str, WeeksAhead]:
    """By region, for those whose last week is whole, if the file has enough history."""
    regions = [region for region in regions if _free_to_learn(region)]
    horizon = max((region.observations.last_day + region.plan.horizon - last_day for region in regions), default=0)
    if horizon < 1:
        return {}
    weeks = (last_day - min(region.observations.first_day for region in regions) + 1) // 7 + 1
    totals = {one.name: weekly_totals(one.observations.counts(first_signal(one)), last_day, weeks) for one in regions}
    regions = [region for region in regions if np.isfinite(totals[region.name]).any()]
    if not regions or not seasons.can_learn(counts := np.column_stack([totals[region.name] for region in regions])):
        return {}
    people = [region.plan.model.population for region in regions]
    delay = max(region.plan.model.by_role[first_signal(region)].delay.mean for region in regions)
    ahead = min(int(np.ceil((horizon + delay) / 7)), seasons.MOST_WEEKS_AHEAD)
    found = seasons.outlook(counts, np.array(people) if all(people) else None, ahead, draws, rng)
    return {
        region.name: WeeksAhead(*(part[..., index] for part in found))
        for index, region in enumerate(regions)
        if np.isfinite(counts[-1, index])
    }


def _free_to_learn(region: Region) -> bool:
    """Not if the user has said what drives the forecast, or if the last rows are incomplete."""
    model = region.plan.model
    told = model.forecast_persistence or model.covariates or "concentration" in model.by_role
    incomplete = model.truncation is not None or "report_day" in region.observations.table
    return not (told or incomplete) and first_signal(region) in RANGE_ROLES


def convolved(infections: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Along the last axis. Before the first day, infections are taken to be as on it."""
    earlier = uncertain_times.left_over(infections[..., 0], np.zeros(()), probabilities, infections.shape[-1])
    return uncertain_times.convolved(infections, probabilities) + earlier + 1e-100


def following(posterior: Posterior, bound: Bound, last_day: int, outlook: WeeksAhead) -> Posterior:
    """The first signal's weeks get the outlook's totals. Infections bend to lead to them, and the rest follows."""
    series, ahead = dict(posterior.series), posterior.days - last_day
    first, *others = bound.dynamics.signals
    old = series["infections"][0].astype(float)
    due = convolved(old, first.kernel.nominal) * (bound.settings.reporting_rate or 1.0)
    weeks = min(-(-ahead[-1] // 7), outlook.counts.shape[1])

    new, generation_time = _bent(posterior, bound, ahead, outlook), bound.dynamics.generation_time.nominal
    pressures = convolved(new, np.append(0.0, generation_time))
    series["infections"], series["rt"] = new[None], np.where(ahead > 0, new / pressures, series["rt"])
    series["growth_rate"] = np.where(ahead > 0, exact_growth_rate(series["rt"], generation_time), series["growth_rate"])

    for each in (first, *others):
        ratio = convolved(new, each.kernel.nominal) / convolved(old, each.kernel.nominal)
        unit = bound.rows[each.role].unit
        series[each.role] = np.round(series[each.role] * ratio * unit) / unit
    counts, spans = series[first.role][0], bound.rows[first.role].inputs.span
    for week in range(weeks):
        if len(rows := np.flatnonzero((-(-ahead // 7) == week + 1) & np.isfinite(counts[0]))):
            shares = counts[:, rows] + 0.05 * due[:, rows] + 1e-9
            total = outlook.counts[:, week, None] * spans[rows].sum() / 7
            running = np.round(total * np.cumsum(shares, axis=1) / shares.sum(axis=1, keepdims=True))
            counts[:, rows] = np.diff(running, axis=1, prepend=0)
    return replace(posterior, series=series)


def _bent(posterior: Posterior, bound: Bound, ahead: np.ndarray, outlook: WeeksAhead) -> np.ndarray:
    """Infections that grow at a steady rate from the last day's to those that each week's reports call for.

    Those lie one delay before the week, and only infections after the data may change. Beyond the last week that was
    learned, they grow as in the region's own forecast.
    """
    old, delay = posterior.series["infections"][0].astype(float), bound.dynamics.signals[0].kernel.nominal
    last = int(np.searchsorted(ahead, 0))
    pressure = convolved(old[:, : last + 1], np.append(0.0, bound.dynamics.generation_time.nominal))[:, -1]
    level = np.log(pressure * posterior.series["rt"][0, :, last])
    places = 7 * np.arange(outlook.expected.shape[1]) + 4 - np.arange(len(delay)) @ delay
    later = places >= min(_SOONEST, places[-1])
    targets = np.log(outlook.expected[:, later] / 7 / (bound.settings.reporting_rate or 1.0))
    knots = np.array([0.0, *np.maximum(places[later], _SOONEST)])
    curve = interpolate.make_interp_spline(knots, np.column_stack([level, targets]), k=1, axis=1)
    reached = np.minimum(np.arange(len(ahead)), last + int(knots[-1]))
    return np.where(ahead > 0, np.exp(curve(np.maximum(ahead[reached], 0))) * old / old[:, reached], old)

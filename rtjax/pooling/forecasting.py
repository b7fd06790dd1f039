"""The regions' weekly totals, from which the forecaster ``learned`` is made."""

from collections.abc import Sequence

import numpy as np

from rtjax.data.observations import Counts
from rtjax.data.role_table import RANGE_ROLES
from rtjax.forecasting import seasons
from rtjax.forecasting.seasons import WeeksAhead
from rtjax.pooling.regions import Region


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
    chosen = model.forecaster not in ("auto", "learned") or model.forecast_persistence
    told = chosen or model.covariates or "concentration" in model.by_role
    incomplete = model.truncation is not None or "report_day" in region.observations.table
    return not (told or incomplete) and first_signal(region) in RANGE_ROLES

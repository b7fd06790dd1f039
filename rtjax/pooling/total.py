"""The regions added up draw by draw, so that the total's intervals allow for what they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.epidemiology.uncertain_times import convolved, left_over
from rtjax.models.renewal.binding import Bound
from rtjax.pooling.forecasting import first_signal
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.regions import Region

_NEARLY = 0.03  # published totals differ from the sum of their parts by up to this


class Summand(NamedTuple):
    """One region, or a sum of them: arrays over (draw, day), up to the pool's last day of forecast."""

    sums: dict[str, np.ndarray]
    spans: np.ndarray  # of the first signal's rows; NaN where there is none, or where the regions' differ
    data: pd.Series  # the counts that were fitted, by day
    generation_time: np.ndarray
    partial_from: int
    forecasters: frozenset[str]

    @classmethod
    def of(cls, posterior: Posterior, bound: Bound) -> "Summand":
        generation_time, rt = bound.dynamics.generation_time.nominal, posterior.series["rt"][0]
        named = generation_time, bound.partial_from, frozenset([posterior.forecast["forecaster"]])
        if not bound.settings.has_counts:  # its infections have no scale, so each region's Rt counts alike
            sums, nothing = {"pressure": np.ones_like(rt), "caused": rt}, np.full(len(bound.days), np.nan)
            return cls(sums, nothing, pd.Series(dtype=float), *named)
        (role, rows), infections = next(iter(bound.rows.items())), posterior.series["infections"][0]
        pressure = _pressure(infections, np.append(0.0, generation_time))
        sums = {
            "infections": infections,
            "pressure": pressure,
            "caused": rt * pressure,
            role: posterior.series[role][0],
        }
        data = pd.Series(rows.value[rows.seen], bound.days[rows.seen])
        return cls(sums, np.where(rows.shown, rows.inputs.span, np.nan), data, *named)

    def plus(self, other: "Summand") -> "Summand":
        """On the days that both have."""
        days = min(len(self.spans), len(other.spans))
        sums = {
            name: own[:, -days:] + other.sums[name][:, -days:] for name, own in self.sums.items() if name in other.sums
        }
        spans = np.where(self.spans[-days:] == other.spans[-days:], self.spans[-days:], np.nan)
        data = (self.data + other.data).dropna()
        partial_from, forecasters = min(self.partial_from, other.partial_from), self.forecasters | other.forecasters
        return Summand(sums, spans, data, self.generation_time, partial_from, forecasters)


def _pressure(infections: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Along the last axis. Before the first day, infections are taken to be as on it."""
    earlier = left_over(infections[..., 0], np.zeros(()), probabilities, infections.shape[-1])
    return convolved(infections, probabilities) + earlier + 1e-100


def total_of(total: Summand, hierarchy: Hierarchy, end: int, like: Observations) -> tuple[Posterior, Observations]:
    """``end`` is the last day of the forecast. Rt is that of all regions' infectors together."""
    days, series = np.arange(end - len(total.spans) + 1, end + 1), {name: own[None] for name, own in total.sums.items()}
    rt = series.pop("caused") / series.pop("pressure")
    series = {"rt": rt, "growth_rate": exact_growth_rate(rt, total.generation_time)} | series
    rows = np.isfinite(total.spans)
    table = pd.DataFrame({"day": days, "row": 0})
    for role in set(series) & set(VALUE_ROLES):
        series[role] = np.where(rows, series[role], np.nan)
        table[role] = np.where(rows, total.data.reindex(days), np.nan)
        table[f"{role}_span"] = np.where(rows, total.spans, 1).astype(int)
    table = table[table["day"] <= hierarchy.last_day]
    if not table.drop(columns=["day", "row"]).iloc[:, :1].notna().any(axis=None):
        # No row is common to all regions, so there is no total of the data to show.
        series, table = {name: own for name, own in series.items() if name not in VALUE_ROLES}, like.table
    posterior = Posterior(days, series, partial_from=total.partial_from, evidence="a pooled fit has no evidence")
    posterior = replace(posterior, forecast={"forecaster": " and ".join(sorted(total.forecasters))})
    return posterior, Observations(table, like.calendar, "the regions together")


def sum_of_the_others(regions: Sequence[Region]) -> str | None:
    """The name of a series that is all the others added up, such as a country among its states."""
    if not all(region.plan.model.has_counts for region in regions):
        return None
    counts: Mapping[str, pd.Series] = {
        region.name: pd.Series((rows := region.observations.counts(first_signal(region))).value, rows.day)
        for region in regions
    }
    largest = max(counts, key=lambda name: counts[name].sum())
    others = pd.Series(dtype=float)
    for own in (own for name, own in counts.items() if name != largest):
        others = others.add(own, fill_value=0)
    apart = (counts[largest] - others).dropna().abs()
    return (
        largest
        if len(regions) > 2 and len(apart) > 4 and apart.sum() < _NEARLY * counts[largest][apart.index].sum()
        else None
    )

"""The second stage of ``sird``: the low-pass filter, the sensitivity band and the RRMSE; and a forecast."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.data.observations import Calendar
from rtjax.data.series.compartments import Compartments
from rtjax.errors import Notice
from rtjax.models.sird.dynamics import Dynamics
from rtjax.models.sird.simulation import advance
from rtjax.statespace.filter_forms import VARIANTS
from rtjax.statespace.normal import floored_statistics

_COUNTS = ("active", "recovered", "deaths")
_RECENT = 28  # days
_MISMATCH = 2.0


def trailing_mean(daily: np.ndarray, window: int) -> np.ndarray:
    """Equation 32, from each day's own mean (..., day). The first windows are shorter."""
    totals = np.concatenate([np.zeros_like(daily[..., :1]), np.cumsum(daily, axis=-1)], axis=-1)
    ends = np.arange(1, daily.shape[-1] + 1)
    starts = np.maximum(ends - window, 0)
    return (totals[..., ends] - totals[..., starts]) / (ends - starts)


def rrmse(reported: np.ndarray, estimated: np.ndarray) -> float:
    """Equation 33, which takes no root. A day with a report of zero adds nothing."""
    errors = np.divide(reported - estimated, reported, out=np.zeros(len(reported)), where=reported != 0)
    return float(np.mean(errors**2))


@dataclass(frozen=True)
class Finish:
    dynamics: Dynamics
    data: Compartments
    calendar: Calendar
    horizon: int
    window: int
    fatality: float

    def __call__(self, posterior: Posterior) -> Posterior:
        draws = {name: values[0] for name, values in posterior.series.items()}
        days, data = posterior.days, self.data
        rt, infections = (trailing_mean(draws[name], self.window) for name in ("rt", "infections"))
        variants = posterior.tables.get(VARIANTS)
        others = (
            []
            if variants is None
            else [trailing_mean(v["rt"].to_numpy(), self.window) for _, v in variants.groupby("variant")]
        )
        estimates = np.maximum([rt.mean(axis=0), *others], 0)

        # Without active cases Rt has no meaning. Between rows the interpolation has used the later one.
        hidden = self.dynamics.causal & ~np.isin(days, data.days)
        idle = trailing_mean(np.interp(days, data.days, data.active), self.window) < 1e-9
        tables = {"rrmse": self._errors(draws, days)}
        if others:
            band = {"day": days, "variable": "rt", "lower": estimates.min(axis=0), "upper": estimates.max(axis=0)}
            tables["sensitivity_band"] = pd.DataFrame(band)[~(hidden | idle)].reset_index(drop=True)

        fitted = {"rt": rt, "infections": infections} | {name: draws[name] for name in (*_COUNTS, "new_cases")}
        later = self._forecast(draws, rt, estimates[0][~idle])
        series = {name: np.hstack([np.where(hidden, np.nan, values), later[name]]) for name, values in fitted.items()}
        series["rt"][:, np.r_[idle, np.full(self.horizon, idle[-1])]] = np.nan
        exact = {"rt": floored_statistics(series["rt"].mean(axis=0), series["rt"].std(axis=0))}
        series = {name: np.maximum(values, 0) for name, values in series.items()}
        series["growth_rate"] = (series["rt"] - 1) / self.dynamics.period
        exact["growth_rate"] = (exact["rt"] - (np.arange(exact["rt"].shape[1]) != 1)) / self.dynamics.period
        return replace(
            posterior,
            days=np.arange(days[0], days[-1] + self.horizon + 1),
            series={name: values[None] for name, values in series.items()},
            exact=exact,
            tables=tables,
            partial_from=int(days[-1]) + 1,
        ).noting(*data.notices, *self._mismatch())

    def _errors(self, draws: dict[str, np.ndarray], days: np.ndarray) -> pd.DataFrame:
        data = self.data
        reported = {name: getattr(data, name)[1:] for name in _COUNTS}
        reported["new_cases"] = np.diff(data.cases) / np.diff(data.days)
        rows = data.days[1:] - days[0]
        errors = {name: rrmse(values, draws[f"_{name}"].mean(axis=0)[rows]) for name, values in reported.items()}
        return pd.DataFrame({"variable": [*errors, "total"], "rrmse": [*errors.values(), sum(errors.values())]})

    def _forecast(self, draws: dict[str, np.ndarray], rt: np.ndarray, estimates: np.ndarray) -> dict[str, np.ndarray]:
        """Rt walks on from its last value, as fast as its estimate has lately moved from week to week.

        The filter's own process noise is a tuning parameter, and would spread Rt by 4.5 in a day.
        """
        model, count = self.dynamics, len(rt)
        rng = generator_from(rt[:, 0])
        recent = estimates[-_RECENT:]
        lag = min(7, len(recent) - 1)
        pace = np.sqrt(np.mean((recent[lag:] - recent[:-lag]) ** 2) / lag) if lag > 0 else 0.0
        half = rng.normal(0, pace, (-(-count // 2), self.horizon)).cumsum(axis=1)
        future = rt[:, -1:] + np.concatenate([half, -half])[:count]
        counts = np.maximum(np.rint([draws[f"_{name}"][:, -1] for name in _COUNTS]), 0).astype(np.int64)
        path = np.empty((4, count, self.horizon))
        for day in range(self.horizon):
            before = counts.sum(axis=0)
            counts = advance(counts, np.maximum(future[:, day], 0), model.population, model.period, self.fatality, rng)
            path[:, :, day] = *counts, counts.sum(axis=0) - before
        return dict(zip((*_COUNTS, "infections", "new_cases", "rt"), (*path, path[-1], future), strict=True))

    def _mismatch(self) -> Iterator[Notice]:
        data, period = self.data, self.dynamics.period
        person_days, removals = np.trapezoid(data.active, data.days), data.removed[-1] - data.removed[0]
        if person_days > 50 * period and not 1 / _MISMATCH < removals * period / person_days < _MISMATCH:
            seen = f"stay active for about {person_days / removals:.0f} days" if removals > 0 else "are never removed"
            message = (
                f"In these data cases {seen}, but infectious_period is {period:g}. Rt is then a compromise between "
                "new and active cases, and the forecast is poor. Check the recovered counts, or set infectious_period."
            )
            yield Notice("period-mismatch", message)

"""The second stage of the paper's form: the low-pass filter, the sensitivity band and the RRMSE; and a forecast."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import generator_from
from rtjax.data.observations import Calendar
from rtjax.data.series.compartments import Compartments
from rtjax.errors import Notice
from rtjax.models.sird import checks
from rtjax.models.sird.paper_dynamics import Dynamics
from rtjax.models.sird.simulation import carried_on
from rtjax.statespace.filter_forms import VARIANTS
from rtjax.statespace.normal import floored_statistics

_COUNTS = ("active", "recovered", "deaths")
_RECENT = 28  # days
_TUNED = Notice(
    "tuned-intervals",
    "The engine ekf fits the paper's form of sird, whose noise is fixed and not learned. On real reports its "
    "intervals are far too narrow. For intervals, leave out the engine and the filter's settings.",
)


def trailing_mean(daily: np.ndarray, window: int) -> np.ndarray:
    """Equation 32, from each day's own mean (..., day). The first windows are shorter."""
    totals = np.concatenate([np.zeros_like(daily[..., :1]), np.cumsum(daily, axis=-1)], axis=-1)
    ends = np.arange(1, daily.shape[-1] + 1)
    starts = np.maximum(ends - window, 0)
    return (totals[..., ends] - totals[..., starts]) / (ends - starts)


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
        rows = data.days[1:] - days[0]
        tables = {
            "rrmse": checks.errors(data, {name: draws[f"_{name}"].mean(axis=0)[rows] for name in checks.COMPARED})
        }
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
        ).noting(*data.notices, *checks.period_mismatch(data, self.dynamics.period, learned=False), _TUNED)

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
        counts = np.maximum(np.rint([draws[f"_{name}"][:, -1] for name in _COUNTS]), 0)
        if not self.horizon:
            return dict.fromkeys((*checks.COMPARED, "infections", "rt"), future)
        susceptible = np.maximum(1 - counts.sum(axis=0) / model.population, 1e-6)[:, None]
        undepleted, seed = np.maximum(future, 0) / susceptible, int(rng.integers(2**32))
        later = carried_on(counts, undepleted, model.population, model.period, self.fatality, seed)
        return later | {"rt": np.where(future > 0, later["rt"], future)}

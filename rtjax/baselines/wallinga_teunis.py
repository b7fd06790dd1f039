"""Wallinga and Teunis (2004): each case is shared out among the earlier ones that could have infected it."""

from dataclasses import dataclass

import numpy as np

from rtjax.baselines.incidence import Incidence, Windowed
from rtjax.contracts.components import Run
from rtjax.contracts.posterior import QUANTILES, Posterior
from rtjax.data.observations import Observations
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.errors import InputError, Notice

_COMPLETE = 0.95


@dataclass(frozen=True, kw_only=True)
class WallingaTeunis(Windowed):
    """The mean number of cases caused by each window's cases, as EpiEstim gives it. It makes no forecast."""

    def estimate(self, observations: Observations, horizon: int, run: Run) -> Posterior:
        weights = self.generation_time.pmf(first_day=1)
        data = self._incidence(observations)
        expected, drawn = _offspring(data, weights, self.draws, np.random.default_rng(run.seed))
        infectors = self._sums(data.local + data.imported)
        infectors[infectors < 1e-9] = np.nan
        mean, rt = (self._dated(self._sums(offspring) / infectors) for offspring in (expected, drawn))
        if np.isnan(mean).all():
            raise InputError(f"{observations.source} has no window with a case in it after its first days.")

        last = data.days[-1] - self._shift
        most = np.searchsorted(np.cumsum(weights), _COMPLETE)
        message = (
            f"From {observations.calendar.label(last - most + 1)} on, Rt is too low: some of the cases caused by those "
            "days' cases come after the data end. Use cori or renewal for the latest Rt."
        )
        return Posterior(
            days=data.days,
            series={"rt": rt[None], "growth_rate": exact_growth_rate(rt, weights[1:])[None]},
            exact={
                "rt": np.vstack([mean, rt.std(axis=0, ddof=1), np.quantile(rt, list(QUANTILES.values()), axis=0)]).T
            },
            evidence="wallinga-teunis has no model of the counts",
            notices=(*data.notices, Notice("right-censored", message)),
            partial_from=int(last - most + 1),
        )


def _offspring(
    data: Incidence, weights: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cases caused by each day's cases: their expectation (day,), and their number in random trees (draw, day)."""
    cases, pressure = data.local + data.imported, data.infectiousness(weights)
    expected, drawn = np.zeros(len(cases)), np.zeros((draws, len(cases)))
    for day in np.flatnonzero((data.local > 0) & (pressure > 0)).tolist():
        sources = np.arange(max(day - len(weights) + 1, 0), day)
        shares = cases[sources] * weights[day - sources]
        shares /= shares.sum()
        whole = int(np.ceil(data.local[day]))  # a count that was spread over days need not be whole
        expected[sources] += data.local[day] * shares
        drawn[:, sources] += data.local[day] / whole * rng.multinomial(whole, shares, draws)
    return expected, drawn

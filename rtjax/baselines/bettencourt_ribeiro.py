"""Bettencourt and Ribeiro (2008): Rt from the growth of each day's cases over those of the day before."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from rtjax.baselines.incidence import Windowed
from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.host_random import poisson
from rtjax.core.settings import Count, setting
from rtjax.data.observations import Observations


@dataclass(frozen=True, kw_only=True)
class BettencourtRibeiro(Windowed):
    """Rt from daily growth, as in an SIR model whose infectious period is the mean generation time."""

    sequential: bool = setting(
        False, help="Whether each day's posterior is the next one's prior for good, as first published, with no window."
    )
    smoothing: Count = setting(1, help="Days of a trailing mean that is taken of the cases first.")

    def estimate(self, observations: Observations, horizon: int, run: Run) -> Posterior:
        """cases[t] ~ Poisson(b cases[t-1]) with b = exp((Rt - 1) / T), and a flat prior on Rt >= 0.

        So b has a gamma posterior, cut off below exp(-1 / T).
        """
        data, period = self._incidence(observations), self.generation_time.mean
        local, cases = (
            pd.Series(x).rolling(self.smoothing, min_periods=1).mean().to_numpy()
            for x in (data.local, data.local + data.imported)
        )
        before = np.r_[0.0, cases[:-1]]
        usable = data.known & (before > 1e-9)
        shape, rate = ((np.cumsum if self.sequential else self._sums)(x * usable) for x in (local, before))
        valid = (shape > 1e-9) & (rate > 1e-9)

        rng, least = np.random.default_rng(run.seed), np.exp(-1 / period)
        levels = rng.permuted(np.tile((np.arange(self.draws) + 0.5) / self.draws, (valid.sum(), 1)), axis=1).T
        above = special.gammaincc(shape[valid], least * rate[valid])
        factor, counts = np.full((2, self.draws, len(cases) + horizon), np.nan)
        days = np.flatnonzero(valid)
        factor[:, days] = np.where(
            above > 1e-300, special.gammainccinv(shape[valid], levels * above) / rate[valid], least
        )
        counts[:, days] = poisson(factor[:, days] * before[valid], rng)
        if valid[-1]:
            today = np.full(self.draws, cases[-1])
            for day in range(len(cases), len(cases) + horizon):
                today = counts[:, day] = poisson(factor[:, days[-1]] * today, rng)
        growth = self._dated(np.log(factor[:, : len(cases)]), horizon)
        series = {"rt": np.maximum(1 + period * growth, 0), "growth_rate": growth}
        if np.all(observations.counts(data.role).span == 1):  # daily predictions would not match longer rows
            series[data.role] = counts
        return Posterior(
            days=np.arange(data.days[0], data.days[-1] + horizon + 1),
            series={name: draws[None] for name, draws in series.items()},
            evidence="bettencourt-ribeiro has an improper prior",
            notices=data.notices,
        )

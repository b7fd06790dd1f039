"""Cori et al. (2013), as in EpiEstim: a gamma posterior for the Rt of each window."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtjax.baselines.incidence import Incidence, Windowed
from rtjax.contracts.components import Run
from rtjax.contracts.posterior import QUANTILES, Posterior
from rtjax.core.host_random import poisson
from rtjax.core.settings import Positive, setting
from rtjax.data.observations import Observations
from rtjax.data.series.cleaning import future_rows
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.errors import Notice

_WIDEST = 0.3  # EpiEstim's limit for the posterior's coefficient of variation


@dataclass(frozen=True, kw_only=True)
class Cori(Windowed):
    """Rt over sliding windows, in closed form, as EpiEstim gives it. The forecast holds the last window's Rt."""

    prior_mean: Positive = setting(5.0, help="Mean of the gamma prior of Rt.")
    prior_sd: Positive = setting(5.0, help="Standard deviation of that prior.")

    def estimate(self, observations: Observations, horizon: int, run: Run) -> Posterior:
        weights = self.generation_time.pmf(first_day=1)
        too_early = int(np.arange(len(weights)) @ weights)
        data = self._incidence(observations, too_early)
        pressure = data.infectiousness(weights)
        shape = (self.prior_mean / self.prior_sd) ** 2 + self._sums(data.local * data.known)
        rate = self.prior_mean / self.prior_sd**2 + self._sums(pressure * data.known)
        shape[:too_early] = np.nan
        # A window without any data would only repeat the prior.
        shape[self._sums(data.known) == 0] = np.nan
        quantiles = special.gammaincinv(shape, np.array(list(QUANTILES.values()))[:, None])
        exact = np.vstack([shape, np.sqrt(shape), quantiles]) / rate

        rng, valid = np.random.default_rng(run.seed), np.isfinite(shape)
        rt, counts = np.full((2, self.draws, len(shape)), np.nan)
        rt[:, valid] = rng.gamma(shape[valid], 1 / rate[valid], (self.draws, valid.sum()))
        counts[:, valid] = poisson(rt[:, valid] * pressure[valid], rng)
        latest = rt[:, valid][:, -1:] if valid.any() else rt[:, :0]
        counts = np.hstack([counts, self._project(data, weights, latest, horizon, rng)])
        rt = self._dated(rt, horizon)
        return Posterior(
            days=np.arange(data.days[0], data.days[-1] + horizon + 1),
            series={
                "rt": rt[None],
                "growth_rate": exact_growth_rate(rt, weights[1:])[None],
                data.role: _as_rows(counts, observations, data)[None],
            },
            exact={"rt": self._dated(exact, horizon).T},
            evidence="cori fits each window on its own, so it has no probability of the whole series",
            notices=(*data.notices, *_cautions(observations, data.days - self._shift, shape)),
        )

    def _project(
        self, data: Incidence, weights: np.ndarray, rt: np.ndarray, horizon: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Local cases (draw, horizon) by Poisson branching at ``rt`` (draw, 1), with the last window's imports."""
        local = np.full((self.draws, horizon), np.nan)
        if not rt.size:
            return local
        memory, imports = len(weights) - 1, data.imported[-self.window :].mean()
        cases = np.zeros((self.draws, memory + horizon))
        cases[:, :memory] = np.pad(data.local + data.imported, (memory, 0))[-memory:]
        for day in range(horizon):
            mean = rt[:, 0] * (cases[:, day : day + memory] @ weights[:0:-1])
            local[:, day] = poisson(mean, rng)
            cases[:, day + memory] = local[:, day] + rng.poisson(imports, self.draws)
        return local


def _as_rows(daily: np.ndarray, observations: Observations, data: Incidence) -> np.ndarray:
    """Predicted counts (draw, day) as the file gives them: for a weekly file, each week's sum on its last day."""
    counts = observations.counts(data.role)
    if np.all(counts.span == 1):
        return daily
    ahead, spans = future_rows(counts, observations.calendar, int(data.days[0] + daily.shape[1] - 1 - counts.day[-1]))
    rows = np.full(daily.shape, np.nan)
    for end, covered in zip(np.append(counts.day, ahead) - data.days[0], np.append(counts.span, spans), strict=True):
        rows[:, end] = daily[:, end - covered + 1 : end + 1].sum(axis=1)
    return rows


def _cautions(observations: Observations, days: np.ndarray, shape: np.ndarray) -> Iterator[Notice]:
    thin = days[(shape < _WIDEST**-2) & (days >= observations.first_day)]
    if len(thin):
        message = (
            f"The windows of {observations.calendar.labels(thin)} hold few cases, so Rt there leans on its prior. "
            "Use a longer window."
        )
        yield Notice("few-cases", message)

"""A SIRD outbreak in whole people, for simulated data and for forecasts."""

import numpy as np
import pandas as pd

SCENARIOS = ("lockdown", "backlog")
"""In ``backlog`` the outbreak is the same, but recoveries are reported only every tenth day."""

DAYS = 100
FATALITY = 0.02
_RT = ((0, 25, 35, 60, 75), (2.5, 2.5, 0.7, 0.7, 1.2))
_STEPS = 8


def advance(
    counts: np.ndarray, rt: np.ndarray, population: float, period: float, fatality: float, rng: np.random.Generator
) -> np.ndarray:
    """Active, recovered and dead (3, member), a day later."""
    active, recovered, deaths = counts
    share = min(1 / (period * _STEPS), 1.0)
    for _ in range(_STEPS):
        susceptible = np.maximum(int(population) - active - recovered - deaths, 0)
        infected, leaving = np.minimum(rng.poisson(rt * share * active), susceptible), rng.binomial(active, share)
        dying = rng.binomial(leaving, fatality)
        active, recovered, deaths = active + infected - leaving, recovered + leaving - dying, deaths + dying
    return np.stack([active, recovered, deaths])


def simulate(scenario: str, days: int, population: float, period: float, fatality: float, seed: int) -> pd.DataFrame:
    """Rt falls from 2.5 to 0.7 and recovers to 1.2, less the depletion of susceptibles."""
    rng = np.random.default_rng(seed)
    rt = np.interp(np.arange(days), *_RT)
    counts = np.zeros((days, 3, 1), np.int64)
    counts[0, 0] = min(200, np.ceil(population / 100))
    for day in range(1, days):
        rt[day] *= 1 - counts[day - 1].sum() / population
        counts[day] = advance(counts[day - 1], rt[day], population, period, fatality, rng)
    active, recovered, deaths = counts[..., 0].T
    reported = recovered[np.arange(days) // 10 * 10] if scenario == "backlog" else recovered
    columns = {"active": active + recovered - reported, "recovered": reported, "deaths": deaths, "true_rt": rt}
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days), **columns})

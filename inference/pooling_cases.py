"""Simulated regions whose Rt is known, from a simulator that shares no code with rtjax."""

import numpy as np
import pandas as pd
from scipy import stats

TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
_BEFORE = 40  # days of epidemic before the data
_REPORTED = 0.35


def _by_day(mean: float, sd: float, rng: np.random.Generator) -> np.ndarray:
    days = rng.random(200_000) + stats.gamma.rvs((mean / sd) ** 2, scale=sd**2 / mean, size=200_000, random_state=rng)
    return np.bincount(days.astype(int))[:30] / 200_000


def _wave(days: int, size: float, rng: np.random.Generator) -> np.ndarray:
    """Of log Rt: two sine waves, with periods of five to thirteen weeks."""
    periods, phases = rng.uniform(35, 90, (2, 1)), rng.uniform(0, 2 * np.pi, (2, 1))
    return size * np.sin(2 * np.pi * np.arange(days) / periods + phases).sum(axis=0)


def regions(levels: list[float], days: int, seed: int, *, shared: float, own: float) -> pd.DataFrame:
    """Regions with about ``levels`` cases a day. ``shared`` and ``own`` are the sds of the two parts of log Rt."""
    rng = np.random.default_rng(seed)
    generation, delay = _by_day(4.7, 2.9, rng)[1:], _by_day(7.0, 3.5, rng)
    common, tables = _wave(_BEFORE + days, shared, rng), []
    for index, level in enumerate(levels):
        cases = np.zeros(days)
        while not level / 3 < cases.mean() < level * 3 or cases[-21:].sum() < 3:  # an epidemic may die out by chance
            rt = np.exp(common + _wave(_BEFORE + days, own, rng))
            start = level / _REPORTED / np.mean(np.exp(np.cumsum(np.log(rt)) / 4.7)[_BEFORE:])
            infections = [start] * len(generation)
            for value in rt:
                infections.append(
                    rng.poisson(value * generation @ infections[: -len(generation) - 1 : -1] / generation.sum())
                )
            due = np.convolve(infections, delay)[len(generation) + _BEFORE :][:days] * _REPORTED
            cases = rng.poisson(due * rng.gamma(50, 1 / 50, days))
        dates = pd.date_range("2024-01-01", periods=days)
        truth = {"true_rt": rt[_BEFORE:], "true_infections": np.array(infections[-days:]) * _REPORTED}
        tables.append(pd.DataFrame({"region": f"r{index:03}", "date": dates, "cases": cases} | truth))
    return pd.concat(tables, ignore_index=True)

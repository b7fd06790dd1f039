"""The paper's two synthetic scenarios. It shows their infection rates only as a figure, so these follow its text."""

import numpy as np
import pandas as pd

SCENARIOS = {
    "gradual": ((0, 10, 70), (0.4, 0.4, 0.05)),
    "lockdown": ((0, 30, 35, 45, 48, 60, 63), (0.3, 0.3, 0.08, 0.08, 0.14, 0.14, 0.16)),
}
"""Days, and the infection rate on them. It is linear in between, and stays at its last value."""

DAYS = 80
RECOVERY_RATE = 0.1
NOISE = 50.0
_FIRST = (20.0, 1.0)
_DYING = 0.1


def simulate(scenario: str, days: int, population: float, noise: np.ndarray, seed: int) -> pd.DataFrame:
    """Equations 26 and 29, with counts kept between zero and the population. The first row is exact."""
    rng = np.random.default_rng(seed)
    beta = np.interp(np.arange(days), *SCENARIOS[scenario])
    counts = np.tile(np.minimum(_FIRST, population / 4), (days, 1))
    for day in range(1, days):
        active, removed = counts[day - 1]
        susceptible = max(population - active - removed, 0)
        means = np.array([beta[day - 1] * susceptible / population, RECOVERY_RATE]) * active
        infections, removals = np.clip(rng.normal(means, np.sqrt(means)), 0, [susceptible, active])
        counts[day] = active + infections - removals, removed + removals
    seen = np.vstack([counts[:1], np.maximum(rng.normal(counts, np.sqrt(noise * counts))[1:], 0)])
    seen = np.floor(seen * np.minimum(1, population / np.maximum(seen.sum(axis=1, keepdims=True), 1))).astype(int)
    deaths = np.minimum.accumulate(np.minimum(_DYING * counts[:, 1], seen[:, 1])[::-1])[::-1].astype(int)
    return pd.DataFrame(
        {
            "date": pd.date_range("2024-01-01", periods=days),
            "active": seen[:, 0],
            "recovered": seen[:, 1] - deaths,
            "deaths": deaths,
            "true_rt": beta * (1 - counts.sum(axis=1) / population) / RECOVERY_RATE,
            "true_infection_rate": beta,
            "true_recovery_rate": RECOVERY_RATE,
            "true_active": counts[:, 0],
        }
    )

"""The paper's two synthetic scenarios. It shows their infection rates only as a figure, so these follow its text."""

import numpy as np
import pandas as pd

from rtjax.models.switching_sir.dynamics import Chain, Drift, Dynamics, Member, OffGrid
from rtjax.statespace import generative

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
    """By the model's own flows and reports, with the infection rate steered. The first row is exact."""
    beta, first = np.interp(np.arange(days + 1), *SCENARIOS[scenario]), np.minimum(_FIRST, population / 4)
    unused = Chain(*np.zeros((3, 0)))
    model = OffGrid(Dynamics(float(population), unused, unused, noise, noise, first))
    start = Member(first[None], beta[:1], np.array([RECOVERY_RATE]))
    steered = {"next_infection_rate": beta[None, 1:]}
    drawn = generative.ensemble(model, Drift(0.0, 1.0), start, np.zeros(days), seed, steered)
    counts, seen = (
        np.vstack([first, np.column_stack([drawn[name][0, :-1] for name in names])])
        for names in (("_active", "_removed"), ("active", "removed"))
    )
    beta = beta[:-1]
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

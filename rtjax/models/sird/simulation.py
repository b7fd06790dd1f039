"""Outbreaks drawn from the model's own program, with Rt steered along a known path."""

import numpy as np
import pandas as pd

from rtjax.models.sird.dynamics import Daily, Parameters, Unobserved
from rtjax.models.sird.settings import SIRDSettings
from rtjax.statespace import generative

SCENARIOS = ("lockdown", "backlog")
"""In ``backlog`` the outbreak is the same, but recoveries are reported only every tenth day."""

DAYS = 100

_RT = ((0, 25, 35, 60, 75), (2.5, 2.5, 0.7, 0.7, 1.2))
_POISSON = 1e8  # a negative binomial's size, at which reports have no noise but chance


def simulate(settings: SIRDSettings, scenario: str, days: int, seed: int) -> pd.DataFrame:
    """Rt falls from 2.5 to 0.7 and recovers to 1.2, less the depletion of susceptibles."""
    rt, first = np.interp(np.arange(days + 1), *_RT), min(200.0, np.ceil(settings.population / 100))
    counts = np.array([[first], [0], [0]])
    later = carried_on(
        counts, rt[None, 1:], settings.population, settings.infectious_period, settings.fatality_guess, seed
    )
    active, recovered, deaths, rt = (
        np.append(start, later[name][0, :-1])
        for name, start in zip(("active", "recovered", "deaths", "rt"), (first, 0, 0, rt[0]), strict=True)
    )
    reported = recovered[np.arange(days) // 10 * 10] if scenario == "backlog" else recovered
    columns = {"active": active + recovered - reported, "recovered": reported, "deaths": deaths}
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days)} | columns)
    return table.astype(dict.fromkeys(columns, np.int64)).assign(true_rt=rt)


def carried_on(
    counts: np.ndarray, rt: np.ndarray, population: float, period: float, fatality: float, seed: int
) -> dict[str, np.ndarray]:
    """By variable (member, day): outbreaks in which cases transmit for as long as they are active.

    Args:
        counts: (3, member): active, recovered and dead at the start.
        rt: (member, day): what Rt would be if all were susceptible.
        population: The number of people.
        period: Mean days for which a case is active.
        fatality: The share of cases who die.
        seed: Of the draws.
    """
    hazards = np.broadcast_to(np.array([1 - fatality, fatality]) / period, (*rt.shape, 2))
    log_rates = np.log(np.dstack([rt, hazards]) + 1e-12)
    model = Unobserved(Daily(*np.array([population, period, fatality, 0, 0])))
    params = Parameters(np.ones(3), persistence=0.0, timing=1e-9, size=np.full(3, _POISSON), weekday=np.ones(7))
    states = Daily.starting(np.zeros((len(rt), 3)), counts[0], counts[0], counts.sum(axis=0))
    drawn = generative.ensemble(model, params, states, np.zeros(rt.shape[1], int), seed, {"log_rates": log_rates})
    for row, name in ((1, "recovered"), (2, "deaths")):
        drawn[name] = counts[row][:, None] + drawn[f"new_{name}"].cumsum(axis=1)
    return drawn

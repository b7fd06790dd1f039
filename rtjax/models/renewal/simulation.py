"""Simulated outbreaks with a known Rt: whole infections, Poisson offspring, and a delay drawn for each report."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rtjax.errors import InputError
from rtjax.models.renewal.settings import RenewalSettings

SCENARIOS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "lockdown": lambda part: np.interp(part, [0.4, 0.46, 0.7, 0.85], [1.35, 0.75, 0.75, 1.1]),
    "waves": lambda part: 1 + 0.25 * np.sin(3 * np.pi * part),
    "outbreak": lambda part: np.interp(part, [0.45, 0.55], [0.85, 1.35]),
    "constant": lambda part: np.full(len(part), 1.1),
}
"""Rt against the share of the series that has passed."""

_LEAD = 60
_LEVEL, _CATCHMENT_LEVEL = 40.0, 2000.0  # daily infections at first; for wastewater alone, those of a city
_START = "2024-01-01"
_SHARES = {"admissions": 0.1, "deaths": 0.03, "ed_visits": 0.3, "ed_share": 0.3}
_ALL_VISITS = 20_000  # a day
_WEEKDAYS = np.array([1.15, 1.1, 1.05, 1.05, 1.05, 0.85, 0.75])
_SAMPLED, _SAMPLE_NOISE, _UNDETECTED = (0, 2, 4), 0.3, 0.1  # weekdays; the sd of a log; the share below the limit
_COPIES, _DRY_FLOW, _RAINY = 1e6, 1e5, 0.2  # shed by each infection; a day's flow; the share of days that add to it
_TESTED, _POPULATION, _DAYS_POSITIVE = 2000, 200_000, 12


def simulate(settings: RenewalSettings, scenario: str, days: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rt = SCENARIOS[scenario](np.clip(np.arange(-_LEAD, days) / days, 0, 1))
    rt[: _LEAD - 20] = 1.0
    level = _LEVEL if settings.signals else _CATCHMENT_LEVEL
    infections, rt = outbreak(rt, settings.generation_time.pmf(first_day=1), level, rng, settings.population)
    table = pd.DataFrame({"date": pd.date_range(_START, periods=days)})
    weekday = _WEEKDAYS[np.arange(-_LEAD, days) % 7] if settings.weekday_effect else 1.0
    for role, delay in settings.signals.items():
        after = [1.0] if settings.incubation is None or role == "positive" else settings.incubation.pmf()
        due = np.convolve(infections, np.convolve(delay.pmf(), after))[: len(infections)]
        if role == "positive":
            prevalence = np.minimum(due * _DAYS_POSITIVE / (settings.population or _POPULATION), 1.0)
            table["tested"], table[role] = _TESTED, rng.binomial(_TESTED, prevalence)[_LEAD:]
        else:
            share = _SHARES.get(role, settings.reporting_rate or 1.0)
            table[role] = rng.poisson(due * share * weekday * rng.gamma(50, 1 / 50, len(due)))[_LEAD:]
    if "ed_share" in table:
        table["ed_share"] /= table["ed_share"] + _ALL_VISITS
    if settings.truncation is not None:
        reported = np.cumsum(np.pad(settings.truncation.pmf(), (0, days)))[:days][::-1]
        table["true_cases"], table["cases"] = table["cases"], rng.binomial(table["cases"], np.minimum(reported, 1))
    truth = {"true_rt": rt[_LEAD:], "true_infections": infections[_LEAD:]}
    if settings.shedding is not None:
        table = table.assign(**_samples(settings, infections, rng))
        if not settings.has_counts:
            informed = infections[_LEAD:][: max(days - round(settings.shedding.mean), 1)]
            truth["true_relative_infections"] = infections[_LEAD:] / max(informed.mean(), 1)
    return table.assign(**truth)


def _samples(settings: RenewalSettings, infections: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Three a week, with log-normal noise and rain. A concentration below the limit is written as 0."""
    shedding = np.convolve(settings.shedding.pmf(), settings.incubation.pmf() if settings.incubation else [1.0])
    load = _COPIES * np.convolve(infections, shedding)[_LEAD : len(infections)]
    flow = np.round(_DRY_FLOW * (1 + (rng.random(len(load)) < _RAINY) * rng.exponential(0.7, len(load))))
    sampled = np.isin(np.arange(len(load)) % 7, _SAMPLED)
    measured = np.round(load / flow * rng.lognormal(0, _SAMPLE_NOISE, len(load)), 2)
    limit = np.round(np.quantile(measured[sampled], _UNDETECTED), 2)
    columns = {"concentration": np.where(measured < limit, 0.0, measured), "detection_limit": limit, "flow": flow}
    return {name: np.where(sampled, values, np.nan) for name, values in columns.items()}


def outbreak(
    rt: np.ndarray, generation_time: np.ndarray, level: float, rng: np.random.Generator, population: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Daily infections after a past of ``level`` a day, and Rt as lowered by depletion from the data's first day."""
    memory = len(generation_time) - 1
    infections, rt = np.append(rng.poisson(level, memory), np.zeros(len(rt), int)), rt.copy()
    for day in range(len(rt)):
        if population is not None and day >= _LEAD:
            rt[day] *= max(1 - infections[memory + _LEAD : memory + day].sum() / population, 0.0)
        mean = rt[day] * infections[day : memory + day] @ generation_time[:0:-1]
        if mean > 1e12:
            raise InputError("The simulated outbreak outgrows any population. Use fewer days, or set population.")
        infections[memory + day] = rng.poisson(mean)
    return infections[memory:], rt

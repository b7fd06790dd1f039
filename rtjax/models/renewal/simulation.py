"""Simulated outbreaks with a known Rt: whole infections, Poisson offspring, and a delay drawn for each report."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from rtjax.data.observations import Calendar
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError
from rtjax.models.renewal.settings import RenewalSettings
from rtjax.models.renewal.signals.base import Outbreak
from rtjax.models.renewal.signals.wastewater import Wastewater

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
_WEEKDAYS = np.array([1.15, 1.1, 1.05, 1.05, 1.05, 0.85, 0.75])


def simulate(settings: RenewalSettings, scenario: str, days: int, seed: int) -> pd.DataFrame:
    rng, first = np.random.default_rng(seed), next(iter(settings.by_role.values()))
    rt = SCENARIOS[scenario](np.clip(np.arange(-_LEAD, days) / days, 0, 1))
    rt[: _LEAD - 20] = 1.0
    level = _CATCHMENT_LEVEL if isinstance(first, Wastewater) else _LEVEL
    generation_times = _by_day(settings.generation_time, settings.generation_time_changes, len(rt), first_day=1)
    infections, rt = outbreak(rt, generation_times, level, rng, settings.population, settings.waning_rate or 0.0)
    table = pd.DataFrame({"date": pd.date_range(_START, periods=days)})
    weekday = _WEEKDAYS[np.arange(-_LEAD, days) % 7] if settings.weekday_effect else 1.0
    for role, signal in settings.by_role.items():
        after = settings.incubation.pmf() if settings.incubation and signal.after_onset else [1.0]
        delays = _by_day(signal.delay, settings.delay_changes if role == settings.counted else None, len(rt))
        due = np.convolve(_delayed(infections, delays), after)[: len(rt)]
        known = Outbreak(infections, _LEAD, rng, due, weekday, settings.reporting_rate or 1.0, settings.population)
        table = table.assign(**signal.simulate(known))
    if settings.truncation is not None:
        role, reported = settings.counted, np.cumsum(np.pad(settings.truncation.pmf(), (0, days)))[:days][::-1]
        table[f"true_{role}"], table[role] = table[role], rng.binomial(table[role], np.minimum(reported, 1))
    if settings.stay is not None and "admissions" in table:
        table["occupancy"] = _in_beds(table["admissions"].to_numpy(), settings.stay.pmf(), rng)
    truth = {"true_rt": rt[_LEAD:], "true_infections": infections[_LEAD:]}
    if not settings.has_counts:
        lag = next(reversed(settings.by_role.values())).delay.mean
        informed = infections[_LEAD:][: max(days - round(lag), 1)]
        truth["true_relative_infections"] = infections[_LEAD:] / max(informed.mean(), 1)
    return table.assign(**truth)


def _by_day(
    first: Duration, changes: Mapping[Any, Duration] | None, days: int, first_day: int = 0
) -> Float[np.ndarray, "day lag"]:
    starts = {Calendar().day(date) - Calendar().day(_START) + _LEAD: time for date, time in (changes or {}).items()}
    every = [time.pmf(first_day=first_day) for time in (first, *(starts[day] for day in sorted(starts)))]
    table = np.array([np.pad(pmf, (0, max(map(len, every)) - len(pmf))) for pmf in every])
    return table[np.searchsorted(sorted(starts), np.arange(days), side="right")]


def _in_beds(admissions: np.ndarray, stay: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Before the data, admissions came at the first week's rate."""
    every = np.append(rng.poisson(admissions[:7].mean(), len(stay)), admissions)
    leaving = _delayed(np.ones(len(every)), rng.multinomial(every, stay))
    return np.cumsum(every - leaving)[len(stay) :].astype(int)


def _delayed(infections: np.ndarray, delays: Float[np.ndarray, "day lag"]) -> Float[np.ndarray, " day"]:
    days = np.arange(len(delays))[:, None] + np.arange(delays.shape[1])
    return np.bincount(days.ravel(), (infections[:, None] * delays).ravel())[: len(delays)]


def outbreak(
    rt: np.ndarray,
    generation_time: Float[np.ndarray, "*day lag"],
    level: float,
    rng: np.random.Generator,
    population: float | None = None,
    waning_rate: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Daily infections after a past of ``level`` a day, and Rt as lowered by depletion from the data's first day."""
    memory, immune = generation_time.shape[-1] - 1, 0.0
    generation_time = np.broadcast_to(generation_time, (len(rt), memory + 1))
    infections, rt = np.append(rng.poisson(level, memory), np.zeros(len(rt), int)), rt.copy()
    for day in range(len(rt)):
        if population is not None:
            rt[day] *= max(1 - immune / population, 0.0)
        mean = rt[day] * infections[day : memory + day] @ generation_time[day, :0:-1]
        if mean > 1e12:
            raise InputError("The simulated outbreak outgrows any population. Use fewer days, or set population.")
        infections[memory + day] = rng.poisson(mean)
        immune = np.exp(-waning_rate) * immune + (day >= _LEAD) * infections[memory + day]
    return infections[memory:], rt

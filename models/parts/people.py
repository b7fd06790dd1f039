"""Epidemics simulated person by person, with NumPy alone. It shares no code with rtjax."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

Time = tuple[float, float]
"""The mean and sd of a gamma time, in days."""

LEAD = 70
"""The days that are simulated before the data."""
START = pd.Timestamp("2024-01-01")
WEEKDAYS = np.array([1.15, 1.1, 1.05, 1.05, 1.05, 0.85, 0.75])

_MOST_RT = 3.0


def days_later(time: Time, count: int, rng: np.random.Generator) -> np.ndarray:
    """Whole days from an event at any time of its day."""
    mean, sd = time
    return np.floor(rng.random(count) + rng.gamma((mean / sd) ** 2, sd**2 / mean, count)).astype(int)


def waves(days: int, rng: np.random.Generator, centre: float = 1.0) -> np.ndarray:
    """An Rt for each day, the lead included, that swings by 10% to 25% over 50 to 120 days."""
    size, period, phase = rng.uniform([0.1, 50, 0], [0.25, 120, 2 * np.pi])
    return centre * np.exp(size * np.sin(2 * np.pi * np.arange(-LEAD, days) / period + phase))


def infections(
    rt: np.ndarray,
    times: Sequence[tuple[int, Time]],
    level: float,
    rng: np.random.Generator,
    susceptible: Callable[[int, int], float] | None = None,
    since: int = LEAD - 25,
) -> np.ndarray:
    """By day. Up to day ``since`` there are ``level`` a day.

    ``times`` has generation times, each with the day from which it holds. Everyone has chances to infect on later
    days, and each chance is taken in proportion to that day's Rt. ``susceptible`` gets a day and the infections of
    the day before, and gives the share that can be infected.
    """
    counts, chances = np.zeros(len(rt), int), np.zeros((len(times), len(rt)), int)
    for day in range(len(rt)):
        era = sum(day >= start for start, _ in times[1:])
        share = 1.0 if susceptible is None else susceptible(day, counts[day - 1])
        counts[day] = rng.poisson(level) if day < since else rng.binomial(chances[era, day], share * rt[day] / _MOST_RT)
        for own, (_, time) in zip(chances, times, strict=True):
            gaps = days_later(time, rng.poisson(_MOST_RT * counts[day]), rng)
            while (same_day := gaps == 0).any():
                gaps[same_day] = days_later(time, same_day.sum(), rng)
            own += np.bincount(day + gaps, minlength=len(rt))[: len(rt)]
    return counts


def events(causes: np.ndarray, share: float, delay: Time, rng: np.random.Generator) -> np.ndarray:
    """By day: what happens to a share of the people, each after a delay of their own."""
    days = np.repeat(np.arange(len(causes)), rng.binomial(causes, share))
    return np.bincount(days + days_later(delay, len(days), rng), minlength=len(causes))[: len(causes)]


def in_beds(admissions: np.ndarray, stay: Time, rng: np.random.Generator) -> np.ndarray:
    """At the end of each day."""
    return np.cumsum(admissions - events(admissions, 1.0, stay, rng))


def as_reported(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A part is lost, by the weekday and by the day."""
    kept = WEEKDAYS[np.arange(-LEAD, len(counts) - LEAD) % 7] * rng.gamma(100, 0.006, len(counts))
    return rng.binomial(counts, np.minimum(kept, 1.0))


def table(weekly: bool = False, **columns: np.ndarray) -> pd.DataFrame:
    """Without the lead. Weeks end on Sunday."""
    daily = pd.DataFrame({name: values[LEAD:] for name, values in columns.items()})
    daily.insert(0, "date", START + pd.to_timedelta(np.arange(len(daily)), "D"))
    return daily.resample("W", on="date").sum().reset_index() if weekly else daily

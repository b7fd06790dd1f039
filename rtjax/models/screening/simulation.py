"""Simulated testing programmes with a known Rt.

The infections come from the model's program. The people are then tested one by one, because in a longitudinal design
each result decides who is tested next, which the model takes as given.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rtjax.errors import InputError
from rtjax.models.screening.assays import AGES, Assay
from rtjax.models.screening.dynamics import Dynamics, Parameters, State, SurveyDay, Weights
from rtjax.models.screening.process import Process
from rtjax.models.screening.settings import ScreeningSettings
from rtjax.statespace import generative
from rtjax.statespace.protocol import History

_LEAD = 30
_START = "2024-01-01"
_MOST_INFECTED, _MOST_PEOPLE = 0.5, 5e6
_TESTED = {"cross-sectional": 0.005, "longitudinal": 0.05}
_NEVER = 10**6


def _outbreak(days: int, rng: np.random.Generator) -> np.ndarray:
    start = rng.uniform(0.3, 0.7) * days
    return np.interp(np.arange(days), [start, start + rng.uniform(3, 14)], rng.uniform([0.5, 1.2], [0.95, 1.8]))


def _random_trend(days: int, rng: np.random.Generator) -> np.ndarray:
    knots = np.sort(rng.uniform(0, days, 1 + rng.poisson(days / 50)))
    return np.interp(np.arange(days), [0, *knots, days], rng.uniform(0.5, 1.6, len(knots) + 2))


SCENARIOS: dict[str, Callable[[int, np.random.Generator], np.ndarray]] = {
    "outbreak": _outbreak,
    "random-trend": _random_trend,
}


def simulate(settings: ScreeningSettings, scenario: str, days: int, seed: int) -> pd.DataFrame:
    """Draws Rt and imports again until the outbreak stays within half of the population."""
    rng = np.random.default_rng(seed)
    limit = min(_MOST_INFECTED * settings.people, _MOST_PEOPLE)
    for _ in range(1000):
        rt = np.pad(SCENARIOS[scenario](days, rng), (_LEAD, 0), mode="edge")
        infections = _infections(settings, rt, settings.mean_imports * rng.uniform(0.2, 1.8), int(rng.integers(2**32)))
        if infections.sum() <= limit:
            break
    else:
        raise InputError(
            f"Every simulated outbreak infected more than {limit:,.0f} people. Use fewer days or fewer imports."
        )
    tested, positive = screen(settings, infections, _LEAD, rng)
    columns = {"tested": tested} if tested is not None else {}
    columns |= {"positive": positive, "true_rt": rt[_LEAD:], "true_infections": infections[_LEAD:]}
    return pd.DataFrame({"date": pd.date_range(_START, periods=days)} | columns)


def _infections(settings: ScreeningSettings, rt: np.ndarray, imports: float, seed: int) -> np.ndarray:
    """By the model's program, from no infections. A process that forgets each day has log Rt as its noise."""
    weights = settings.generation_time.pmf(first_day=1)[1:]
    nobody, forgetful = np.zeros(len(weights)), Process(np.zeros((1, 1)), np.ones(1))
    model = Dynamics(forgetful, 1.0, weights, imports, 1e10, nobody, None, np.append(nobody, 0), 0.0, uniform=True)
    start = State(np.zeros((1, 1)), History(nobody[None]), History(np.zeros((1, 1))))
    none = np.zeros(len(rt))
    days = SurveyDay(Weights(none[:, None], none, none), none, none)
    drawn = generative.ensemble(
        model, Parameters(1.0, imports, 0.0, 0.0), start, days, seed, {"rt_noise": np.log(rt)[None]}
    )
    return drawn["infections"][0].astype(np.int64)


def screen(
    settings: ScreeningSettings, infections: np.ndarray, first: int, rng: np.random.Generator
) -> tuple[np.ndarray | None, np.ndarray]:
    """The numbers tested and positive on each day from ``first``, given each day's ``infections``.

    ``tested_fraction`` is the share of the population that is tested each day or enrolled, where that is the design.
    """
    days, people = np.arange(first, len(infections)), int(settings.people)
    converts, reverts = _courses(settings.assay, np.repeat(np.arange(len(infections)), infections), rng)
    fraction = settings.tested_fraction or _TESTED[settings.design]
    size, false = max(round(fraction * people), 1), 1 - settings.specificity

    if settings.design == "uniform":
        delay = settings.test_delay.pmf() if settings.test_delay else np.ones(1)
        dates = (converts + rng.choice(len(delay), len(converts), p=delay))[rng.random(len(converts)) < fraction]
        true = np.bincount(dates[dates < len(infections)], minlength=len(infections))[first:]
        tested = np.maximum(true, size // 10)  # with false positives, the tests of others count too
        return (tested, true + rng.binomial(tested - true, false)) if false else (None, true)

    if settings.design == "cross-sectional":
        shares = np.array([np.sum((converts <= day) & (day < reverts)) for day in days]) / people
        true = rng.binomial(size, shares)
        return np.full(len(days), size), true + rng.binomial(size - true, false)

    period = settings.retest_days or 1
    enrolled = rng.choice(people, size, replace=False)  # the first people of the population are the infected ones
    converts, reverts = (np.append(x, _NEVER)[np.minimum(enrolled, len(x))] for x in (converts, reverts))
    waiting, group = np.ones(size, bool), np.arange(size) % period
    tested, positive = np.zeros((2, len(infections)), int)
    for day in range(first if settings.first_round else 0, len(infections)):
        due = np.flatnonzero(waiting & (group == day % period))
        found = due[((converts[due] <= day) & (day < reverts[due])) | (rng.random(len(due)) < false)]
        tested[day], positive[day], waiting[found] = len(due), len(found), False
    return tested[first:], positive[first:]


def _courses(assay: Assay, infected: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The first day on which each person tests positive, and the first on which they no longer do."""
    chances = assay.courses().ravel()
    course = np.searchsorted(np.cumsum(chances), rng.random(len(infected)), side="right")
    onset, last = np.divmod(course, AGES)
    never = course == len(chances)
    return np.where(never, _NEVER, infected + onset), np.where(last == AGES - 1, _NEVER, infected + last + 1)

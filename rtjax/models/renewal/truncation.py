"""Right truncation: how much of each recent day's count is still to be reported."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Observations
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError, Notice

_LONGEST_DELAY = 120
_WEEKS = 5  # of earlier rows behind each development factor
_PAST_ORIGINS = 56
_DEFAULT_SD = 0.3


class Unreported(NamedTuple):
    """By age, from 0 for the last day of data: the odds of unreported to reported, and an sd of their logarithm.

    The error has two parts of that size: one that all days share, and one of each day's own.
    """

    odds: np.ndarray
    sd: np.ndarray
    by_day: bool = True
    """False if the odds are those of whole rows of several days, by the age of their last."""
    notices: tuple[Notice, ...] = ()


COMPLETE = Unreported(np.zeros(0), np.zeros(0))


def known(delay: Duration) -> Unreported:
    reported = np.maximum(np.cumsum(delay.pmf())[:-1], 1e-6)
    return Unreported(1 / reported - 1, np.zeros(len(reported)))


def learned(observations: Observations, role: str = "cases") -> Unreported:
    """From a reporting triangle, with the errors that the same rule made at earlier dates as its uncertainty."""
    table = observations.table[observations.table[role].notna()]
    # The first version of a file reports all earlier dates at once, which says nothing of delays.
    table = table[table["day"] >= table["report_day"].min()]
    if table.empty:
        raise _too_short(observations)
    age = (observations.last_day - table["day"]).to_numpy(int)
    delay = (table["report_day"] - table["day"]).to_numpy(int)
    lead = max(int(table["report_day"].max()) - observations.last_day, 0)  # days of reports after the last row's date
    longest = min(int(delay.max()), _LONGEST_DELAY)
    if longest <= lead:
        return COMPLETE
    triangle = np.zeros((age.max() + lead + 1, longest + 1))
    np.add.at(triangle, (age + lead, np.clip(delay, 0, longest)), table[role].to_numpy(float))
    triangle = np.cumsum(triangle, axis=1)
    present = np.isin(np.arange(len(triangle)), age + lead)
    if present[longest:].sum() < 1 or present.sum() < 7:
        raise _too_short(observations)

    odds = _odds(triangle)
    origins = range(longest, min(longest + _PAST_ORIGINS, len(triangle) - longest - 7))
    notices = []
    if len(origins) < 14:
        sd = np.full(longest, _DEFAULT_SD)
        message = (
            f"The triangle is too short to check the reporting delays against earlier dates ({2 * longest + 21} days "
            "would do). The nowcast assumes that the count still to come is known to within about 30%."
        )
        notices.append(Notice("short-triangle", message))
    else:
        sd = _past_error(triangle, present, origins)
    return Unreported(odds[lead:], sd[lead:] / np.sqrt(2), bool(table[f"{role}_span"].median() < 2), tuple(notices))


def _too_short(observations: Observations) -> InputError:
    return InputError(
        f"{observations.source} has too few dates since its first report_date to learn the reporting delays. "
        "Give more history, or one row a date and the setting truncation."
    )


def _odds(triangle: np.ndarray) -> np.ndarray:
    """A chain ladder on running totals by (age, delay), in which each weekday leans on its own earlier rows.

    Only cells with delay <= age are read, so dropping the first rows gives the answer of an earlier date.
    """
    longest = triangle.shape[1] - 1
    delays = np.arange(1, longest + 1)
    ages = delays + np.arange(7 * _WEEKS)[:, None]  # the youngest rows that have reached each delay
    padded = np.pad(triangle, ((0, longest + 7 * _WEEKS), (0, 0)))
    recency = 0.5 ** (np.arange(7 * _WEEKS)[:, None] / 14)
    before = recency * padded[ages, delays - 1]
    added = recency * padded[ages, delays] - before
    pooled = np.maximum(added.sum(axis=0), 0) / (before.sum(axis=0) + 0.5)
    same = ages % 7 == np.arange(7)[:, None, None]
    own_added, own_expected = np.maximum((same * added).sum(axis=1), 0), (same * before).sum(axis=1) * pooled
    growth = np.log1p(pooled * (own_added + 1.0) / (own_expected + 1.0))  # (age modulo 7, delay)
    to_come = np.cumsum(growth[:, ::-1], axis=1)[:, ::-1]
    return np.expm1(to_come[np.arange(longest) % 7, np.arange(longest)])


def _past_error(triangle: np.ndarray, present: np.ndarray, origins: range) -> np.ndarray:
    """By age, the root mean square error of the log of the count to come, beyond what Poisson noise explains."""
    ages = np.arange(triangle.shape[1] - 1)
    excess, weight = np.zeros(len(ages)), np.zeros(len(ages))
    for origin in origins:
        seen = triangle[origin + ages, ages]
        predicted, came = seen * _odds(triangle[origin:]), np.maximum(triangle[origin + ages, -1] - seen, 0)
        noise = 1 / (predicted + 0.5) + 1 / (seen + 0.5)
        precision = present[origin + ages] / (noise + _DEFAULT_SD**2) ** 2
        excess += precision * (np.log((came + 0.5) / (predicted + 0.5)) ** 2 - noise)
        weight += precision
    return np.sqrt(np.clip((excess + _DEFAULT_SD**2) / (weight + 1), 0.05**2, 1.0))

"""Right truncation: how much of each recent day's count is still to be reported."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Observations
from rtjax.data.series.releases import Releases, releases_of
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError, Notice

_LONGEST_DELAY = 120
_WEEKS = 5  # of earlier rows behind each development factor
_REACH = 365  # days that a factor may go back to find those rows, across pauses in releases
_PAST_ORIGINS = 56
_DEFAULT_SD = 0.3
_WORTH_CORRECTING, _MOST_SD = 0.02, 1.0  # of the largest odds that versions show; and of their logarithm

LEAST_SD = 0.15
"""A judgement: how far the log odds of a known delay may be off for one series in one week."""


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


def revised(observations: Observations, role: str) -> Unreported:
    """From earlier versions of the data. Rows that are usually revised downwards are taken as they stand."""
    if not len(late := observations.late_rows(role)) or late["log_factor"].max() < _WORTH_CORRECTING:
        return COMPLETE
    rows, ages = observations.counts(role), observations.last_day - late["day"].to_numpy(int)
    spans = rows.span[np.searchsorted(rows.day, late["day"])]
    odds, sd = np.zeros((2, np.max(ages + spans)))
    for age, span, log_factor, error in zip(ages, spans, late["log_factor"].clip(1e-9), late["sd"], strict=True):
        odds[age : age + span], sd[age : age + span] = (
            np.expm1(log_factor),
            min(error / -np.expm1(-log_factor), _MOST_SD),
        )
    last = observations.calendar.label(observations.last_day - ages.min())
    message = (
        f"By the earlier versions of the data, the {role} of {last} will be revised upwards by about "
        f"{odds[ages.min()]:.0%}. Rt and the forecast allow for such late reports. To take the last rows as they "
        "stand, use --set data.revisions=ignore."
    )
    return Unreported(odds, sd / np.sqrt(2), False, (Notice("late-reports", message, "note"),))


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

    releases = releases_of(table["report_day"].to_numpy(int), table[role].to_numpy(float))
    usable = _usable(releases, present, longest)
    odds = _odds(triangle, usable)
    missed = np.flatnonzero(releases.missed)
    paused = set(len(releases.missed) - 1 - missed)
    origins = [age for age in range(longest, len(triangle) - longest - 7) if age not in paused][:_PAST_ORIGINS]
    notices = []
    if len(missed):
        message = (
            f"A release was overdue on {observations.calendar.labels(releases.first + missed, 4)}. What came late for "
            "that reason was not taken for a delay in reporting."
        )
        notices.append(Notice("release-pause", message, "note"))
    if len(origins) < 14:
        sd = np.full(longest, _DEFAULT_SD)
        message = (
            f"The triangle is too short to check the reporting delays against earlier dates ({2 * longest + 21} days "
            "would do). The nowcast assumes that the count still to come is known to within about 30%."
        )
        notices.append(Notice("short-triangle", message))
    else:
        sd = _past_error(triangle, usable, present, origins)
    return Unreported(odds[lead:], sd[lead:] / np.sqrt(2), bool(table[f"{role}_span"].median() < 2), tuple(notices))


def _too_short(observations: Observations) -> InputError:
    return InputError(
        f"{observations.source} has too few dates since its first report_date to learn the reporting delays. "
        "Give more history, or one row a date and the setting truncation."
    )


def _usable(releases: Releases, present: np.ndarray, longest: int) -> np.ndarray:
    """(age, delay): whether the step to a cell from the one before it shows how reports grow.

    It does not in a pause, nor in the release that ends one. If the data end with a release, all their rows have been
    through one, so a row's wait for its first says nothing either.
    """
    last = len(releases.made) - 1
    dated = last - np.arange(len(present))[:, None]
    reported = np.clip(dated + np.arange(longest + 1), 0, last)
    so_far = np.append(0, np.cumsum(releases.made))
    waiting = (so_far[reported] == so_far[np.clip(dated, 0, last)]) & (dated >= 0) & present[:, None]
    return ~(releases.disturbed[reported] | (waiting & releases.ends_with_one))


def _odds(triangle: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A chain ladder on running totals by (age, delay), in which each weekday leans on its own earlier rows.

    Only cells with delay <= age are read, so dropping the first rows gives the answer of an earlier date.
    """
    longest = triangle.shape[1] - 1
    delays = np.arange(1, longest + 1)
    padding = ((0, longest + _REACH), (0, 0))
    padded, usable = np.pad(triangle, padding), np.pad(usable, padding, constant_values=True)
    ages = delays + np.arange(_REACH)[:, None]
    # The youngest rows that have reached each delay, and can be used.
    ages = delays + np.argsort(~usable[ages, delays], axis=0, kind="stable")[: 7 * _WEEKS]
    recency = 0.5 ** (np.arange(7 * _WEEKS)[:, None] / 14) * usable[ages, delays]
    before = recency * padded[ages, delays - 1]
    added = recency * padded[ages, delays] - before
    pooled = np.maximum(added.sum(axis=0), 0) / (before.sum(axis=0) + 0.5)
    same = ages % 7 == np.arange(7)[:, None, None]
    own_added, own_expected = np.maximum((same * added).sum(axis=1), 0), (same * before).sum(axis=1) * pooled
    growth = np.log1p(pooled * (own_added + 1.0) / (own_expected + 1.0))  # (age modulo 7, delay)
    to_come = np.cumsum(growth[:, ::-1], axis=1)[:, ::-1]
    return np.expm1(to_come[np.arange(longest) % 7, np.arange(longest)])


def _past_error(triangle: np.ndarray, usable: np.ndarray, present: np.ndarray, origins: list[int]) -> np.ndarray:
    """By age, the root mean square error of the log of the count to come, beyond what Poisson noise explains."""
    ages = np.arange(triangle.shape[1] - 1)
    excess, weight = np.zeros(len(ages)), np.zeros(len(ages))
    for origin in origins:
        seen = triangle[origin + ages, ages]
        predicted = seen * _odds(triangle[origin:], usable[origin:])
        came = np.maximum(triangle[origin + ages, -1] - seen, 0)
        noise = 1 / (predicted + 0.5) + 1 / (seen + 0.5)
        precision = present[origin + ages] / (noise + _DEFAULT_SD**2) ** 2
        excess += precision * (np.log((came + 0.5) / (predicted + 0.5)) ** 2 - noise)
        weight += precision
    return np.sqrt(np.clip((excess + _DEFAULT_SD**2) / (weight + 1), 0.05**2, 1.0))

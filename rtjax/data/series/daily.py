"""Rows of counts laid out for a model that takes one step a day."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Calendar, Counts, Observations
from rtjax.data.series.cleaning import clean, future_rows
from rtjax.errors import InputError, Notice


class Daily(NamedTuple):
    """Arrays over the model's days. The forecast's rows go on in the file's own pattern."""

    value: np.ndarray
    """A row's count on its last day, and 1 on other days."""
    seen: np.ndarray
    span: np.ndarray
    """How many days of its row have passed, this one included; 1 outside any row."""
    shown: np.ndarray
    """The days on which a predicted count means the same as a row of the file."""


def by_day(counts: Counts, calendar: Calendar, days: np.ndarray) -> Daily:
    ahead_day, ahead_span = future_rows(counts, calendar, int(days[-1] - counts.day[-1]))
    span, shown = np.ones(len(days)), np.full(len(days), np.median(counts.span) < 2)
    for day, covered in zip([*counts.day, *ahead_day], [*counts.span, *ahead_span], strict=True):
        end = day - days[0] + 1
        span[end - covered : end] = np.arange(1, covered + 1)
        shown[end - covered : end] = np.arange(covered) == covered - 1
    shown[days > max([counts.day[-1], *ahead_day])] = False  # these belong to a row that ends after the horizon
    value, seen = np.ones(len(days)), np.isin(days, counts.day)
    value[seen] = counts.value
    return Daily(value, seen, span, shown)


def usable_counts(
    observations: Observations, role: str, cleaning: bool, *, incomplete: int = 0, backlogs: bool = True
) -> tuple[Counts, tuple[Notice, ...]]:
    """The rows to fit. The last ``incomplete`` days are low for a known reason, and must not be cleaned for it."""
    counts, calendar = observations.counts(role), observations.calendar
    notices: list[Notice] = []
    settled = counts.day <= observations.last_day - incomplete
    if cleaning and settled.any():
        cleaned, notices = clean(Counts(*(column[settled] for column in counts)), calendar, role, backlogs=backlogs)
        counts = Counts(*(np.concatenate([a, b[~settled]]) for a, b in zip(cleaned, counts, strict=True)))
    refuse_negative(observations, role, counts, "" if cleaning else ", or set clean=true")
    if not counts.value.any():
        raise InputError(f"{observations.source} has no {role} above zero that can be used, so it says nothing of Rt.")
    return counts, tuple(notices)


def refuse_negative(observations: Observations, role: str, counts: Counts, other_fix: str = "") -> None:
    if np.any(counts.value < 0):
        dates = observations.calendar.labels(counts.day[counts.value < 0])
        raise InputError(f"{observations.source} has negative {role} on {dates}. Correct the file there{other_fix}.")


def change_days(setting: str, dates: Iterable[object], observations: Observations) -> np.ndarray:
    """The days of a setting that lists dates of change, each of which needs data on both sides."""
    calendar, first, last = observations.calendar, observations.first_day, observations.last_day
    days = np.array([calendar.day(date) for date in dates], int)
    outside = days[(days <= first) | (days > last)]
    if len(outside):
        raise InputError(
            f"Setting {setting}: {calendar.labels(outside)} is not after the first day of data and up to the last "
            f"({calendar.label(first)} to {calendar.label(last)}), so the data cannot show that change. Remove it."
            + " To suppose a later change, fit first, and then use rtjax forecast --change."
            * bool(outside.max() > last)
        )
    return days

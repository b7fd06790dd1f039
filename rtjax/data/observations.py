"""Validated data, as every model receives it."""

import datetime
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from rtjax.errors import InputError, Notice

VALUE_ROLES = ("cases", "imported", "admissions", "tested", "positive", "active", "recovered", "deaths")
ROLES = ("date", *VALUE_ROLES, "group", "report_date")
RANGE_ROLES = ("cases", "admissions", "deaths")
"""The roles of which a model with ``Needs.ranges`` takes suppressed counts as ranges."""

DAYS_IN_MONTH = 365.25 / 12

_EPOCH = datetime.date(1970, 1, 1)


def parse_date(value: Any) -> datetime.date | int:
    """A date that the user typed as an option: ISO, or a day number for a file without dates."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, datetime.date):
        return value
    text = str(value).strip()
    try:
        return int(text) if text.lstrip("-").isdigit() and len(text) < 8 else datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a date. Write it like 2024-03-31, or as a day number.") from None


DateLike = Annotated[datetime.date | int | str, BeforeValidator(parse_date)]


@dataclass(frozen=True)
class Calendar:
    """Inside rtjax a day is an integer: days since 1970 if the file is ``dated``, otherwise the file's own number."""

    dated: bool = True

    def day(self, date: Any) -> int:
        """The day of a date or day number that the user gave."""
        parsed = parse_date(date)
        if isinstance(parsed, int) == self.dated:
            wanted = "dates, so write it like 2024-03-31" if self.dated else "day numbers, so give a day number"
            raise InputError(f"{date} does not fit the data: they have {wanted}.")
        return parsed if isinstance(parsed, int) else (parsed - _EPOCH).days

    def dates(self, days: Any) -> np.ndarray:
        """Days as ``datetime64[ns]``, or as they are if the file has no dates."""
        days = np.asarray(days, dtype=np.int64)
        return days.astype("datetime64[D]").astype("datetime64[ns]") if self.dated else days

    def label(self, day: int) -> str:
        """One day, for a message."""
        return str(np.datetime64(int(day), "D")) if self.dated else f"day {int(day)}"

    def labels(self, days: Iterable[int], most: int = 8) -> str:
        """Several days for a message, with runs of consecutive days joined."""
        ordered = np.unique(np.fromiter(days, dtype=np.int64))
        runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if ordered.size else []
        parts = [self.label(r[0]) if len(r) == 1 else f"{self.label(r[0])} to {self.label(r[-1])}" for r in runs]
        rest = sum(len(run) for run in runs[most:])
        return ", ".join(parts[:most]) + (f" and {rest} more" if rest else "")

    def month_ends(self, first: int, last: int) -> np.ndarray:
        """The last days of months, from ``first`` to ``last``. Without dates, month 1 ends on day 30."""
        months = np.arange(first // DAYS_IN_MONTH - 1, last // DAYS_IN_MONTH + 3).astype(np.int64)
        ends = months.astype("datetime64[M]").astype("datetime64[D]") - 1 if self.dated else months * DAYS_IN_MONTH
        ends = (ends if self.dated else np.round(ends)).astype(np.int64)
        return ends[(ends >= first) & (ends <= last)]

    def month_lengths(self, days: np.ndarray) -> np.ndarray:
        """Of the months that end on ``days``."""
        if not len(days):
            return days
        ends = self.month_ends(int(days.min()) - 31, int(days.max()))
        return days - ends[np.searchsorted(ends, days) - 1]

    def weekday(self, days: Any) -> np.ndarray:
        """0 for Monday to 6 for Sunday; without dates, the place in a seven-day cycle."""
        return (np.asarray(days, dtype=np.int64) + (3 if self.dated else 0)) % 7


@dataclass(frozen=True)
class Needs:
    """The column roles that a model reads."""

    required: tuple[str, ...] = ("cases",)
    optional: tuple[str, ...] = ()
    any_of: tuple[str, ...] = ()
    """At least one of these must be present."""
    levels: tuple[str, ...] = ()
    """Roles wanted as they stand on each day (active cases, running totals), and not as new counts."""
    ranges: bool = False
    """Whether the model's likelihood uses ``Observations.ranges``. Otherwise the user is told that it does not."""


class Counts(NamedTuple):
    """One role's rows in order of day. A row covers the ``span`` days that end on ``day``; no value is missing."""

    day: np.ndarray
    span: np.ndarray
    value: np.ndarray


class Ranges(NamedTuple):
    """The rows of ``Counts`` that are known only to lie from ``least`` to ``most``, both included."""

    day: np.ndarray
    span: np.ndarray
    least: np.ndarray
    most: np.ndarray


@dataclass(frozen=True)
class Observations:
    """A long table, sorted by day, with a row for each day, group and report day that the file has.

    Its columns are ``day``, ``row`` (the line of the file, for messages), ``group`` (text) and ``report_day`` where
    the model reads them, and for each role present ``<role>`` (float; NaN is missing) and ``<role>_span`` (the number
    of days that the value covers). Counts are new counts unless the model asked for levels, and may be negative.
    A role with suppressed counts also has ``<role>_least`` and ``<role>_most``, which are NaN in its exact rows. In the
    others, ``<role>`` holds a whole number in the middle of the range.
    """

    table: pd.DataFrame
    calendar: Calendar = field(default_factory=Calendar)
    source: str = "the data"
    notices: tuple[Notice, ...] = ()

    @property
    def roles(self) -> tuple[str, ...]:
        return tuple(role for role in VALUE_ROLES if role in self.table)

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(self.table["group"].unique()) if "group" in self.table else ()

    @property
    def first_day(self) -> int:
        """The first day that any value covers."""
        starts = [(self.table["day"] - self.table[f"{r}_span"] + 1)[self.table[r].notna()].min() for r in self.roles]
        return int(np.nanmin(starts))

    @property
    def last_day(self) -> int:
        return int(self.table["day"].max())

    def counts(self, role: str, group: str | None = None) -> Counts:
        """The rows that have a value for ``role``; a reporting triangle is summed over its report days."""
        rows = self.table if group is None else self.table[self.table["group"] == group]
        rows = rows[rows[role].notna()]
        if "report_day" in rows:
            rows = rows.groupby("day", as_index=False).agg({role: "sum", f"{role}_span": "max"})
        return Counts(rows["day"].to_numpy(int), rows[f"{role}_span"].to_numpy(int), rows[role].to_numpy(float))

    def ranges(self, role: str, group: str | None = None) -> Ranges:
        """The rows of ``counts(role, group)`` that the file gives only as a range, such as ``<5``."""
        if f"{role}_least" not in self.table:
            return Ranges(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))
        table = self.table
        least, most = (
            Observations(table.assign(**{role: table[f"{role}_{end}"].fillna(table[role])})).counts(role, group)
            for end in ("least", "most")
        )
        wide = least.value < most.value
        return Ranges(least.day[wide], least.span[wide], least.value[wide], most.value[wide])

    @property
    def step(self) -> str:
        """The time that a row covers, in words: ``1 day``, or ``1 day for cases, 1 week for deaths``."""
        spans = {role: self.table.loc[self.table[role].notna(), f"{role}_span"] for role in self.roles}
        steps = {role: _step(span.to_numpy()) for role, span in spans.items() if len(span)}
        if len(set(steps.values())) == 1:
            return next(iter(steps.values()))
        return ", ".join(f"{step} for {role}" for role, step in steps.items())

    def until(self, day: int) -> "Observations":
        """What was known at the end of ``day``."""
        known = self.table["day"] <= day
        if "report_day" in self.table:
            known &= self.table["report_day"] <= day
        return replace(self, table=self.table[known].reset_index(drop=True))

    def digest(self) -> str:
        """A hash of the values, which does not depend on how the file spelled or ordered them."""
        values = self.table.drop(columns="row", errors="ignore")
        text = values[sorted(values.columns)].to_csv(index=False, float_format="%.12g", lineterminator="\n")
        return hashlib.sha256(text.encode()).hexdigest()


def _step(span: np.ndarray) -> str:
    shortest, longest = int(span.min()), int(span.max())
    if 28 <= shortest < longest <= 31:
        return "1 month"
    if shortest < longest:
        return f"{shortest} to {longest} days"
    return {1: "1 day", 7: "1 week"}.get(longest, f"{longest} days")

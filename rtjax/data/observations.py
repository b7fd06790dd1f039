"""Validated data, as every model receives it."""

import datetime
import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from rtjax.data.role_table import TABLE, VALUE_ROLES
from rtjax.errors import InputError, Notice

RESERVED = ("date", "day", "row", "group", "report_date", "report_day", "chain", "draw")
"""No observed site can have one of these names."""
TIME_UNITS = ("day", "week", "month", "year")

DAYS_IN_MONTH = 365.25 / 12

_EPOCH = datetime.date(1970, 1, 1)
_PERIODS = {"month": "datetime64[M]", "year": "datetime64[Y]"}


def parse_date(value: Any) -> datetime.date | int | float:
    """A date that the user typed as an option: ISO, or a number for a file without dates."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, datetime.date):
        return value
    text = str(value).strip()
    if re.fullmatch(r"-?\d{1,9}\.\d+", text):
        return int(float(text)) if float(text).is_integer() else float(text)
    try:
        return int(text) if text.lstrip("-").isdigit() and len(text) < 8 else datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a date. Write it like 2024-03-31, or as a day number.") from None


DateLike = Annotated[datetime.date | int | float | str, BeforeValidator(parse_date)]


@dataclass(frozen=True)
class Calendar:
    """Inside rtjax a day is an integer: days since 1970 if the file is ``dated``, otherwise the file's own number.

    For a user's model whose step is no day, that integer counts steps. Step k ends at ``origin + k * length``, as the
    file counts time or in days since 1970; or, with dates, on the last day of the k-th month or year from 1970.
    """

    dated: bool = True
    unit: str = "day"
    """With dates, what a step is; without, what the file's numbers count."""
    length: float = 1.0
    origin: float = 0.0

    @property
    def counts_days(self) -> bool:
        return (self.unit, self.length, self.origin) == ("day", 1, 0)

    def day(self, date: Any, *, later: bool = False) -> int:
        """The day of a date or number that the user gave. Between two steps it is the earlier, unless ``later``."""
        parsed = parse_date(date)
        if isinstance(parsed, datetime.date) != self.dated or (isinstance(parsed, float) and self.counts_days):
            wanted = f"{self.unit} numbers, so give a {self.unit} number"
            wanted = "dates, so write it like 2024-03-31" if self.dated else wanted
            raise InputError(f"{date} does not fit the data: they have {wanted}.")
        time = (parsed - _EPOCH).days if isinstance(parsed, datetime.date) else parsed
        if self.dated and self.unit in _PERIODS:
            step = int(np.datetime64(int(time), "D").astype(_PERIODS[self.unit]).astype(np.int64))
            return step - int(not later and self.times(step) > time)
        steps, slack = (time - self.origin) / self.length, 0.0 if self.dated else 0.1
        return math.ceil(steps - slack) if later else math.floor(steps + slack)

    def times(self, days: Any) -> np.ndarray:
        """Floats: the end of each step as the file counts time, or in days since 1970."""
        days = np.asarray(days, dtype=np.int64)
        if self.dated and self.unit in _PERIODS:
            return (days + 1).astype(_PERIODS[self.unit]).astype("datetime64[D]").astype(np.int64) - 1.0
        return np.round(self.origin + self.length * days, 10)

    def dates(self, days: Any) -> np.ndarray:
        """Days as ``datetime64[ns]``, or as the file's own numbers if it has no dates."""
        times = np.asarray(days, dtype=np.int64) if self.counts_days else self.times(days)
        if self.dated:
            return np.asarray(times, np.int64).astype("datetime64[D]").astype("datetime64[ns]")
        return np.asarray(times, float if self.length % 1 or self.origin % 1 else np.int64)

    def text(self, day: int) -> str:
        """One day, as ``day`` reads it."""
        time = self.times(day)
        return str(np.datetime64(int(time), "D")) if self.dated else f"{time:.9g}"

    def label(self, day: int) -> str:
        """One day, for a message."""
        return self.text(day) if self.dated else f"{self.unit} {self.text(day)}"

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
        ends = months.astype("datetime64[M]") - np.timedelta64(1, "D") if self.dated else months * DAYS_IN_MONTH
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
        days = self.times(days) if self.dated and not self.counts_days else days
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
    own: bool = False
    """Whether it is a user's own model. Only those have the last two fields."""
    measured: tuple[str, ...] = ()
    """Observed sites that are no role. Each reads the column of its name, as it stands."""
    covariates: tuple[str, ...] = ()
    time_unit: str | float | None = None
    """The length of its step, if it says."""
    daily: bool = True
    """Whether, if it does not say, numbered weeks and months are laid out by day."""
    aside: tuple[str, ...] = ()
    """Roles that are not fitted, and go into ``Observations.aside`` if the file has them."""

    def levels_in(self, observations: "Observations") -> tuple[str, ...]:
        """``levels``, and the optional roles that were found and are levels to any model."""
        found = [role for role in self.optional if role in observations.roles and role in TABLE]
        return tuple(dict.fromkeys((*self.levels, *(role for role in found if TABLE[role].unit == "level"))))


class Counts(NamedTuple):
    """One role's rows in order of day. A row covers the ``span`` days that end on ``day``; no value is missing."""

    day: np.ndarray
    span: np.ndarray
    value: np.ndarray

    def spread(self, first: int, last: int) -> np.ndarray:
        """By day from ``first`` to ``last``, with each row shared evenly among its days. A day in no row is NaN."""
        daily = np.full(last - first + 1, np.nan)
        back = np.arange(self.span.sum()) - np.repeat(np.cumsum(self.span) - self.span, self.span)
        index = np.repeat(self.day, self.span) - back - first
        daily[index[index >= 0]] = np.repeat(self.value / self.span, self.span)[index >= 0]
        return daily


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
    covariates: pd.DataFrame | None = None
    """Laid out like ``table``, for all dates of the file: a forecast needs those after the last observation."""
    file_starts: int | None = None
    """The day of the file's first row, used or not. It is kept only for a user's own model."""
    samples: pd.DataFrame | None = None
    """Wastewater, with a row for each ``day`` and ``site``; a lone site's label is empty. In ``table``, the column
    ``concentration`` only marks their days.

    The mean of a sample's ``replicates`` lies from ``least`` to ``concentration``, which differ if any was below the
    ``limit`` of detection. That is 0 where none is known, and ``flow`` is NaN.
    """
    versions: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """By role: its recent counts as they stood, with a row for each version's date and a column for each day."""
    late: pd.DataFrame | None = None
    """What those say: by ``role`` and ``day``, the ``log_factor`` to the final count, and its ``sd``."""
    aside: "Observations | None" = None
    """Columns that only a forecaster reads. A saved fit has neither these nor the ``versions``."""

    @property
    def roles(self) -> tuple[str, ...]:
        """What was observed: roles, and then the sites of a user's model that have other names."""
        columns = list(self.table.columns)
        others = [name for name in columns if f"{name}_span" in columns and name not in VALUE_ROLES]
        return (*(role for role in VALUE_ROLES if role in columns), *others)

    @property
    def skipped(self) -> int:
        """The days from the file's first row to the first that is used."""
        return 0 if self.file_starts is None else max(int(self.table["day"].min()) - self.file_starts, 0)

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(self.table["group"].unique()) if "group" in self.table else ()

    @property
    def ordered_groups(self) -> tuple[str, ...]:
        """By the numbers in their names, so that 5-9 comes before 10-14."""
        return tuple(sorted(self.groups, key=natural_order))

    @cached_property
    def first_day(self) -> int:
        """The first day that any value covers."""
        starts = [(self.table["day"] - self.table[f"{r}_span"] + 1)[self.table[r].notna()].min() for r in self.roles]
        return int(np.nanmin(starts))

    @cached_property
    def last_day(self) -> int:
        return int(self.table["day"].max())

    def counts(self, role: str, group: str | None = None) -> Counts:
        """The rows that have a value for ``role``; a reporting triangle is summed over its report days."""
        if self.is_sampled(role):
            rows = self.samples_of(group)
            return Counts(rows["day"].to_numpy(int), np.ones(len(rows), int), rows[role].to_numpy(float))
        rows = self.table if group is None else self.table[self.table["group"] == group]
        rows = rows[rows[role].notna()]
        if "report_day" in rows:
            rows = rows.groupby("day", as_index=False).agg({role: "sum", f"{role}_span": "max"})
        return Counts(rows["day"].to_numpy(int), rows[f"{role}_span"].to_numpy(int), rows[role].to_numpy(float))

    def out_of(self, role: str, total: str) -> tuple[Counts, np.ndarray]:
        """The rows that count ``role`` among some ``total``, such as positives among the tested; and those totals."""
        both = pd.DataFrame(self.counts(role)._asdict()).set_index("day")
        totals = self.counts(total)
        both["total"] = pd.Series(totals.value, totals.day)
        wrong = (both["value"] > both["total"].fillna(0.0)) | (both["value"] < 0)
        if wrong.any():
            day, row = next(both[wrong].iterrows())
            line = self.table.loc[self.table["day"] == day, "row"].iloc[0]
            raise InputError(
                f"{self.source} has {row['value']:g} {role} of {np.nan_to_num(row['total']):g} {total} on "
                f"{self.calendar.label(day)} (row {line}). Correct that row, or leave both cells empty."
            )
        rows = both[both["total"] > 0].reset_index()
        return Counts(*(rows[name].to_numpy() for name in Counts._fields)), rows["total"].to_numpy()

    def is_sampled(self, role: str) -> bool:
        """Whether the role is that of wastewater. A user's own model may have a site of the same name."""
        return role == "concentration" and self.samples is not None

    def samples_of(self, site: str | None) -> pd.DataFrame:
        """The rows of ``samples`` of one site; if there is a lone site, all of them."""
        assert self.samples is not None
        return self.samples[self.samples["site"].isin([site, ""])]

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
        steps = {role: _step(span.to_numpy(), self.calendar) for role, span in spans.items() if len(span)}
        steps |= {role: "single samples" for role in steps if self.is_sampled(role)}
        if len(set(steps.values())) == 1:
            return next(iter(steps.values()))
        return ", ".join(f"{step} for {role}" for role, step in steps.items())

    def until(self, day: int) -> "Observations":
        """What was known at the end of ``day``."""
        known = self.table["day"] <= day
        if "report_day" in self.table:
            known &= self.table["report_day"] <= day
        samples = None if self.samples is None else self.samples[self.samples["day"] <= day]
        cut = replace(self, table=self.table[known].reset_index(drop=True), samples=samples)
        cut = replace(cut, aside=self.aside and self.aside.until(day))
        return cut if known.all() else replace(cut, versions={}, late=None)

    def late_rows(self, role: str) -> pd.DataFrame:
        """Those of ``late`` that are among the role's counts."""
        if self.late is None:
            return pd.DataFrame()
        return self.late[(self.late["role"] == role) & self.late["day"].isin(self.counts(role).day)]

    def setting_aside(self, roles: Iterable[str]) -> "Observations":
        """Without these, and without the rows that have nothing else."""
        if not (theirs := [role for role in self.roles if role in roles]):
            return self

        def without(names: Iterable[str]) -> pd.DataFrame:
            columns = [name + end for name in names for end in ("", "_span", "_least", "_most")]
            table = self.table.drop(columns=columns, errors="ignore")
            return table.dropna(how="all", subset=[role for role in self.roles if role in table]).reset_index(drop=True)

        aside = Observations(without(set(self.roles) - set(theirs)), self.calendar, self.source)
        return replace(self, table=without(theirs), aside=aside)

    def latest(self, days: int | None, end: int | None = None) -> "Observations":
        """Only the rows that end within so many ``days`` up to ``end``, by default the last day. ``None`` keeps all."""
        if days is None:
            return self
        return self.since((self.last_day if end is None else end) - days + 1)

    def as_reported(self) -> "Observations":
        """A reporting triangle without the days that have only samples, which say nothing of what was reported."""
        if self.samples is None or "report_day" not in self.table:
            return self
        counted = self.table[[role for role in self.roles if role in VALUE_ROLES]].notna().any(axis=1)
        return replace(self, table=self.table[counted].drop(columns=["concentration", "concentration_span"]))

    def since(self, day: float) -> "Observations":
        """Only the rows that end on ``day`` or later."""
        samples = None if self.samples is None else self.samples[self.samples["day"] >= day]
        return replace(self, table=self.table[self.table["day"] >= day].reset_index(drop=True), samples=samples)

    def digest(self) -> str:
        """A hash of the values, which does not depend on how the file spelled or ordered them."""
        values = self.table.drop(columns="row", errors="ignore")
        text = values[sorted(values.columns)].to_csv(index=False, float_format="%.12g", lineterminator="\n")
        text += "" if self.covariates is None else Observations(self.covariates).digest()
        text += "" if self.samples is None else Observations(self.samples).digest()
        return hashlib.sha256(text.encode()).hexdigest()

    def further_digests(self) -> list[str]:
        """Of what else a fit depends on. Fits that differ in these are still of the same data."""
        tables = [own.rename(columns=str).reset_index() for own in self.versions.values()]
        return [Observations(table).digest() for table in tables] + ([self.aside.digest()] if self.aside else [])


def natural_order(label: str) -> tuple[str, str]:
    """A key that sorts labels by the numbers in them."""
    return re.sub(r"\d+", lambda match: match[0].zfill(12), label), label


def _step(span: np.ndarray, calendar: Calendar) -> str:
    shortest, longest = int(span.min()), int(span.max())
    if not calendar.counts_days:
        unit = "day" if calendar.dated and calendar.unit == "step" else calendar.unit.replace("time", "time unit")
        length = 1 if calendar.dated and unit != "day" else calendar.length
        lengths = [f"{steps * length:.6g}" for steps in (shortest, longest)]
        return f"{' to '.join(dict.fromkeys(lengths))} {unit}{'s' * (lengths[-1] != '1')}"
    if 28 <= shortest < longest <= 31:
        return "1 month"
    if shortest < longest:
        return f"{shortest} to {longest} days"
    return {1: "1 day", 7: "1 week"}.get(longest, f"{longest} days")

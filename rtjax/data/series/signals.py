"""One role's values, from the file's rows to counts that each cover a known span of days."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rtjax.data.observations import Calendar, Counts
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import TABLE
from rtjax.data.series import spans, totals
from rtjax.errors import InputError, Notice

_LAST_ROWS = 7  # a doubt about an earlier row does little to the latest Rt


@dataclass
class RoleReader:
    """Converts the series of one role, a group at a time, and gathers what to tell the user."""

    role: str
    label: str
    """The file and column, for messages."""
    level: bool
    calendar: Calendar
    options: ReadOptions
    unit: str | None = None
    """``week``, ``month`` or ``quarter`` if the file names the period that each row covers."""
    _days: dict[str, list[int]] = field(default_factory=dict)

    @property
    def adds_up(self) -> bool:
        return TABLE[self.role].unit in ("events", "samples")

    @property
    def cumulative(self) -> bool | None:
        return self.adds_up and self.options.is_cumulative(self.role)

    def middle(self, day: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Exact counts, and for a range the whole number in its middle. Halves go up and down in turn."""
        ranged = least < most
        if self.level or self.cumulative:
            self._note("suppressed-totals", day[ranged])
            return np.where(ranged, np.nan, least)
        return np.where(ranged, np.floor((least + most + np.arange(len(day)) % 2) / 2), least)

    def check_kind(self, series: list[np.ndarray]) -> None:
        """Refuse running totals taken for new counts, and the reverse. ``series`` holds each group's values."""
        if self.cumulative is False:
            return
        if self.level and self.role == "recovered":  # a model may put noise on this total, so the model checks it
            return
        if self.cumulative or self.level:
            if 2 * sum(map(totals.look_new, series)) > len(series):
                fix = "Use --no-cumulative if they are new counts"
                if self.cumulative:
                    fix = "Leave out --cumulative, or name the roles that are totals: --set data.cumulative=ROLE,ROLE"
                raise InputError(f"{self.label} falls too often to hold running totals. {fix}.")
        elif TABLE[self.role].unit == "events" and 2 * sum(map(totals.look_cumulative, series)) > len(series):
            raise InputError(
                f"{self.label} looks cumulative: it hardly ever falls. Use --cumulative if these are running totals, "
                "or --no-cumulative if they are new counts."
            )
        elif TABLE[self.role].unit == "events" and all(map(totals.seldom_fall, series)):
            self._note("maybe-cumulative", [])

    def convert(self, day: np.ndarray, value: np.ndarray, guide: tuple[np.ndarray, np.ndarray]) -> Counts:
        """From the days that have a value, in order. The spans are those of ``guide``, which has all these days."""
        if self.level:
            accumulate = self.adds_up and self.cumulative is False
            return Counts(day, np.ones(len(day), int), np.cumsum(value) if accumulate else value)
        if self.unit == "month" and self._gaps != "sums":
            found = spans.Spans(self.calendar.month_lengths(guide[0]), *np.zeros((2, len(guide[0])), bool))
        elif self.options.dated_by == "first":
            found = spans.Spans(*(a[::-1] for a in spans.infer(-guide[0][::-1], guide[1][::-1], self._gaps)))
        else:
            found = spans.infer(*guide, self._gaps)
        span, guessed, doubtful = (array[np.searchsorted(guide[0], day)] for array in found)
        if self.options.dated_by == "first":
            day = day + span - 1
        if self.cumulative:
            counts, backlog = totals.differences(day, value)
            if backlog:
                self._note("first-total", day[:1])
            return counts
        self._note("irregular-rows", day[guessed])
        self._note("maybe-sums", day[doubtful & (day >= day[-_LAST_ROWS:].min(initial=10**9))])
        return Counts(day, span, value)

    def from_triangle(self, rows: pd.DataFrame) -> pd.DataFrame:
        """From the columns ``day``, ``report_day`` and ``value``, in that order of sorting, to increments and spans."""
        if self.cumulative:
            rows = rows.assign(value=rows["value"] - rows.groupby("day")["value"].shift(fill_value=0.0))
        elif self.cumulative is None:
            change = rows.groupby("day")["value"].diff().dropna()
            if (change > 0).sum() >= 10 and (change < 0).sum() < 0.1 * (change > 0).sum():
                raise InputError(
                    f"{self.label} looks cumulative: a date's count hardly ever falls from one report to the next. Use "
                    "--cumulative if each report gives the total so far, or --no-cumulative if it gives what is new."
                )
        if self.unit == "month":
            return rows.assign(span=self.calendar.month_lengths(rows["day"].to_numpy()))
        days = np.unique(rows["day"])
        step = int(np.diff(days).min()) if len(days) > 1 else 1
        return rows.assign(span=step, day=rows["day"] + (step - 1) * (self.options.dated_by == "first"))

    def review(self, counts: Counts, listed: np.ndarray) -> None:
        """Note what stands out in the rows that will be used. ``listed`` are all the file's days, even blank ones."""
        day, span, value = counts
        if TABLE[self.role].unit != "share":
            self._note("fractional-counts", day[np.abs(value - np.round(value)) > 1e-6])
        if self.level or TABLE[self.role].sparse:
            return
        holes = np.flatnonzero(np.diff(day) > span[1:])
        absent = [d for i in holes for d in range(day[i] + 1, day[i + 1] - span[i + 1] + 1)]
        if len(day):  # blank cells before the first count and after the last
            early = listed[listed <= day[0] - span[0]] if not self.cumulative else []
            absent += [*early, *listed[listed > day[-1]]]
        sparse = len(value) > 0 and value.min() == 1 and np.sum(value == 1) >= 3 and np.any(np.diff(day) > 1)
        if self.options.gaps is None and sparse and np.any(span == 1) and not self.cumulative:
            self._note("zeros-left-out", day[:1])
        self._note("missing-days", absent)

    def notices(self, first: float) -> list[Notice]:
        """For the days from ``first`` on."""
        notices = []
        for code, days in self._days.items():
            kept = [day for day in days if day >= first]
            if kept or code == "maybe-cumulative":
                level, text = _MESSAGES[code]
                settled = self.options.gaps is not None and code == "missing-days"
                text = text.split(" If ")[0] if settled else text
                message = text.format(label=self.label, role=self.role, dates=self.calendar.labels(kept))
                notices.append(Notice(code, message, "note" if level == "note" else "warning"))
        return notices

    @property
    def _gaps(self) -> str | None:
        return "missing" if self.cumulative or self.options.gaps == "zeros" else self.options.gaps

    def _note(self, code: str, days: np.ndarray | list[int]) -> None:
        self._days.setdefault(code, []).extend(days)


_MESSAGES = {
    "maybe-cumulative": (
        "warning",
        "{label} seldom falls, and was read as new counts. Use --cumulative for running totals, or --no-cumulative.",
    ),
    "first-total": ("note", "The first total of {role}, on {dates}, includes earlier days. Counts begin after it."),
    "suppressed-totals": ("note", "The totals of {role} on {dates} are suppressed, and were left out."),
    "irregular-rows": (
        "note",
        "The {role} on {dates} were read as sums over the days since the row before. "
        "If the days between are unknown, use --set data.gaps=missing.",
    ),
    "maybe-sums": (
        "warning",
        "The {role} on {dates} follow days without a count, and may well include them. They were read as "
        "they stand. Say which is right with --set data.gaps=sums or missing.",
    ),
    "fractional-counts": (
        "warning",
        "{label} is not whole on {dates}. Rates or smoothed counts give intervals that are wrong: use raw counts.",
    ),
    "missing-days": (
        "note",
        "There is no count of {role} for {dates}. These days are treated as unknown, not as zero."
        " If the next row includes them, use --set data.gaps=sums.",
    ),
    "zeros-left-out": (
        "warning",
        "{label} has ones but no zeros, and dates are absent. If those had no {role}, use --set data.gaps=zeros.",
    ),
}

"""From a line list, with a row for each case, to ``Observations``. Only counts leave this module."""

import numpy as np
import pandas as pd

from rtjax.data.files.tables import Table
from rtjax.data.meaning import case_columns, case_rows, checks, late_dates, timeline
from rtjax.data.meaning.date_parts import with_date_from_parts
from rtjax.data.meaning.keys import in_order
from rtjax.data.observations import Needs, Observations
from rtjax.data.options import ReadOptions
from rtjax.data.series.zeros import full_calendar
from rtjax.errors import InputError, Notice

_UNREPORTED_DAYS = 3  # a case that has no report date yet may be this much newer than the last report


def observations(table: Table, needs: Needs, options: ReadOptions) -> Observations:
    """Counts by date, group and report date, with zeros from the first case to the end of the whole list."""
    table = with_date_from_parts(table, options)
    role = case_columns.counted_role(needs)
    columns, doubts = case_columns.assign(table, needs, options)
    counter, ignored = case_rows.count_column(table, role, set(columns.values()), options)
    exported = any(notice.code == "export-date" for notice in doubts)
    table, copies = case_rows.without_copies(table)
    notices = [*table.notices, *_about_columns(columns, counter, exported, options), *doubts, *ignored, *copies]
    for key in (key for key in ("date", "group") if key in columns):
        table = _with_cell(table, columns[key], key, notices)
    times = timeline.times_of(table, columns["date"], options)
    calendar, cases = times.calendar, pd.DataFrame({"day": times.day})
    notices += times.notices
    checks.require_step(table.name, times.day, options.step)
    if "group" in columns:
        cases["group"] = pd.Series(table.text(columns["group"]), dtype=object)
    if "report_date" in columns:
        cases["report_day"] = _report_days(table, columns["report_date"], times, options, notices)
    keys = list(cases.columns)

    first, last = options.period(calendar)
    inside = ((cases.filter(["day", "report_day"]) <= last).all(axis=1) & (cases["day"] >= first)).to_numpy()
    checks.require_period(table.name, times.day, inside, calendar)
    table = table.take(inside)
    size, found = case_rows.counts(table, counter, role)
    cases = cases[inside].assign(row=table.cells.index, **{role: size})
    notices += found
    checks.require_no_stray(
        table, cases["day"].to_numpy(), calendar, timeline.all_listed(table, columns["date"], options)
    )
    if options.end is None:
        tail = timeline.listed_tail(table, columns["date"], options)
        dated = "report_day" in cases  # its reports show how far the list goes
        notices += late_dates.check(table, columns["date"], cases["day"].to_numpy(), calendar, tail, refuse=not dated)
    if "imported" in columns:
        origin = case_columns.imported(table, columns["imported"])
        cases = cases.assign(**{role: size * (origin != 1), "imported": size * (origin == 1)})
        if unknown := int(np.isnan(origin).sum()):
            message = f"{unknown:,} rows have no origin in column {columns['imported']!r}, and were counted as local."
            notices.append(Notice("origin-unknown", message))

    until = _last_day(table, cases, columns, needs, options, times, notices)
    counts = _counted(cases, keys, _days(cases, until, times, options), times)
    return Observations(counts, calendar, table.name, tuple(notices))


def _about_columns(columns: dict[str, str], counter: str | None, exported: bool, options: ReadOptions) -> list[Notice]:
    uses = {"date": "by", "group": "in the groups of", "report_date": "as reported on", "imported": "as imported by"}
    how = ", ".join(f"{words} {columns[role]!r}" for role, words in uses.items() if role in columns)
    each = "is one case" if counter is None else f"holds as many cases as column {counter!r} says"
    notices = [Notice("line-list", f"Each row {each}, counted {how}.", "note")]
    if (exported or case_columns.is_onset(columns["date"])) and "report_date" not in {*columns, *options.columns}:
        message = (
            "Cases with a recent onset may not be in the list yet, so Rt will seem to fall at the end. The model "
            "renewal corrects for that, given --column report_date=NAME or the setting truncation."
        )
        notices.append(Notice("recent-onsets", message))
    return notices


def _with_cell(table: Table, column: str, role: str, notices: list[Notice]) -> Table:
    filled = (timeline.is_dated if role == "date" else timeline.is_filled)(table, column)
    if not filled.any():
        raise InputError(
            f"{table.name}: column {column!r} has no {role} in any row. Name another with --column {role}=NAME."
        )
    if lacking := int(np.sum(~filled)):
        message = (
            f"{lacking:,} of {len(table):,} rows have no {role} in column {column!r}, and were left out. The first is "
            f"{table.row_word} {table.cells.index[np.argmin(filled)]}. Rt is biased if their share changes with time."
        )
        notices.append(Notice(f"rows-without-{role}", message))
    return table.take(filled)


def _report_days(
    table: Table, column: str, times: timeline.Times, options: ReadOptions, notices: list[Notice]
) -> np.ndarray:
    """A case without a usable report date is still a case."""
    filled, reported = timeline.is_dated(table, column), times.day.copy()
    if filled.any():
        own = timeline.report_times(table.take(filled), column, times, options)
        if own.calendar != times.calendar:
            raise InputError(f"{table.name}: column {column!r} is not written like the dates. Write them alike.")
        reported[filled] = own.day
        if options.end is None:
            others = timeline.all_listed(table, column, options, instants=True)
            checks.require_no_stray(table, np.maximum(reported, times.day), own.calendar, np.append(others, times.day))
            tail = timeline.listed_tail(table, column, options, instants=True)
            notices += late_dates.check(table.take(filled), column, own.day, own.calendar, tail, refuse=True)
    doubtful = ~filled | (reported < times.day)
    if np.mean(reported < times.day) > 0.5:
        raise InputError(
            f"{table.name}: most dates in column {column!r} are before the case's date, so they are not of its "
            "report. Name another column, or none, with --column report_date=none."
        )
    latest = max(timeline.last_listed(table, column, options, instants=True), reported[filled].max(initial=-(10**9)))
    beyond = times.day > latest + np.where(filled, 0, _UNREPORTED_DAYS)
    if options.end is None and filled.any() and not times.unit and beyond.any():
        at = int(np.argmax(beyond))
        raise InputError(
            f"{table.place(at)}: the case is dated {times.calendar.label(times.day[at])}, after the last report in "
            f"column {column!r}. Correct it, or leave it out with --end {times.calendar.text(int(latest))}."
        )
    if doubtful.any():
        message = (
            f"In {doubtful.sum():,} rows, column {column!r} is empty or before the case's date. They were counted as "
            f"reported at once. The first is {table.row_word} {table.cells.index[np.argmax(doubtful)]}."
        )
        notices.append(Notice("report-dates-unusable", message))
    return np.maximum(reported, times.day)


def _last_day(
    table: Table,
    cases: pd.DataFrame,
    columns: dict[str, str],
    needs: Needs,
    options: ReadOptions,
    times: timeline.Times,
    notices: list[Notice],
) -> int:
    """A district without recent cases has zeros for as long as the rest of the list goes on."""
    own = int(cases["day"].max())
    listed = max(timeline.last_listed(table, columns["date"], options), own)
    if "report_day" in cases and "report_date" in needs.optional and not times.unit:
        reports = timeline.last_listed(table, columns["report_date"], options, instants=True)
        listed = max(listed, reports, cases["report_day"].max())
    until = int(listed if options.end is None else times.calendar.day(options.end))
    if until > own:
        label = times.calendar.label
        message = f"The last case is dated {label(own)}. The days from then to {label(until)} were counted as zeros. "
        if until > listed:
            message += (
                f"The list itself stops on {label(int(listed))}: leave out --end unless it is complete beyond that."
            )
        else:
            message += "Use --end if the list is not complete that far."
        notices.append(Notice("zeros-at-end", message, "warning" if until > listed else "note"))
    checks.require_length(table.name, int(cases["day"].min()), until, times.calendar)
    return until


def _days(cases: pd.DataFrame, until: int, times: timeline.Times, options: ReadOptions) -> np.ndarray:
    """Every day, unless the cases are dated by week or month."""
    days = np.unique(cases["day"])
    weekly = options.step == "week" or (options.step is None and len(days) > 3)
    unit = times.unit or ("week" if weekly and not np.any(np.diff(days) % 7) else None)
    return full_calendar(days, days[0], until, unit, times.calendar) if unit else np.arange(days[0], until + 1)


def _counted(cases: pd.DataFrame, keys: list[str], days: np.ndarray, times: timeline.Times) -> pd.DataFrame:
    roles = [column for column in cases if column not in (*keys, "row")]
    zeros = pd.DataFrame({"day": days})
    if "group" in keys:
        zeros = zeros.merge(cases[["group"]].drop_duplicates(), how="cross")
    if "report_day" in keys:  # nothing was known before the first report
        zeros["report_day"] = np.maximum(zeros["day"], cases["report_day"].min())
    rows = pd.concat([cases, zeros.assign(**dict.fromkeys(roles, 0.0))])
    counts = rows.groupby(keys, as_index=False, sort=False).agg({"row": "min"} | dict.fromkeys(roles, "sum"))
    counts = counts.iloc[in_order(counts[keys])].reset_index(drop=True)
    counts["row"] = counts["row"].ffill().bfill().astype(np.int64)
    span = np.full(len(counts), np.diff(days).min() if len(days) > 1 else 1)
    if times.unit == "month":
        span = times.calendar.month_lengths(counts["day"].to_numpy())
    return counts.assign(**{f"{role}_span": span for role in roles})

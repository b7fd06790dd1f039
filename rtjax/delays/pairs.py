"""From two columns of a line list to the delays that were seen, and the longest that each could have been."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtjax.data.files.tables import Table
from rtjax.data.meaning import case_columns, case_rows, checks, late_dates, timeline
from rtjax.data.observations import Calendar
from rtjax.data.options import ReadOptions
from rtjax.epidemiology.durations import MAX_DAYS
from rtjax.errors import InputError, Notice

LEAST_PAIRS = 10


class Pairs(NamedTuple):
    delay: np.ndarray
    """(pair,): whole days from the first date to the second."""
    longest: np.ndarray
    """(pair,): days from the first date to ``end``. A pair with a longer delay would not be in the data yet."""
    cases: np.ndarray
    """(pair,): how many cases the row stands for."""
    end: int
    calendar: Calendar
    notices: tuple[Notice, ...]


def read_pairs(table: Table, first: str, second: str, options: ReadOptions) -> Pairs:
    """The rows that have both dates, the first from ``options.start`` on and the second up to ``options.end``."""
    table = table.select(options.where)
    first, second = table.column(first), table.column(second)
    if first == second:
        raise InputError(f"Both dates are in column {first!r}. Name the columns of the earlier and the later event.")
    counter, ignored = case_rows.count_column(table, "cases", {first, second}, options)
    table, copies = case_rows.without_copies(table)
    filled = timeline.is_dated(table, first) & timeline.is_dated(table, second)
    count, found = case_rows.counts(table.take(filled), counter, "cases")
    _require_enough(table, int(count.sum()))
    notices = [*table.notices, *ignored, *copies, *found]
    if counter is not None:
        notices.append(Notice("line-list", f"Each row holds as many pairs as column {counter!r} says.", "note"))
    if lacking := int(np.sum(~filled)):
        message = f"{lacking:,} of {len(table):,} rows lack one of the two dates, and were left out."
        notices.append(Notice("incomplete-pairs", message, "note"))
    table, options = table.take(filled), replace(options, step=options.step or "day")
    begun, ended = (timeline.times_of(table, column, options, instants=True) for column in (first, second))
    calendar = begun.calendar
    if ended.calendar != calendar or begun.unit or ended.unit:
        raise InputError(f"{table.name}: columns {first!r} and {second!r} must both hold dates, or both day numbers.")
    if case_columns.is_export_date(table, first, second, options):
        raise InputError(f"{table.name}: {case_columns.about_export_date(second)} Name the column of an event.")

    start, end = options.period(calendar)
    delay = ended.day - begun.day
    if np.mean(delay < 0) > 0.5:
        raise InputError(f"{table.name}: most dates in {second!r} are before those in {first!r}. Swap the two columns.")
    usable = (delay >= 0) & (delay <= MAX_DAYS)
    inside = (begun.day >= start) & (ended.day <= end)
    if (wrong := inside & ~usable).any():
        message = (
            f"{wrong.sum():,} rows have a delay below zero or over {MAX_DAYS} days, and were left out. The first is "
            f"{table.row_word} {table.cells.index[np.argmax(wrong)]}. If negative delays are real, as serial intervals "
            "can be, the fitted mean is too high."
        )
        notices.append(Notice("impossible-delays", message))
    used = inside & usable & (count > 0)
    _require_enough(table, int(count[used].sum()))
    if options.end is None:
        listed = timeline.all_listed(table, second, options, instants=True)
        checks.require_no_stray(table.take(used), ended.day[used], calendar, listed)
        tail = timeline.listed_tail(table, second, options, instants=True)
        notices += late_dates.check(table.take(used), second, ended.day[used], calendar, tail, refuse=True)
        end = max(ended.day[used].max(), timeline.last_listed(table, second, options, instants=True))
    notices += [*begun.notices, *ended.notices]
    return Pairs(
        delay[used], int(end) - begun.day[used], count[used].astype(np.int64), int(end), calendar, tuple(notices)
    )


def _require_enough(table: Table, pairs: int) -> None:
    if pairs < LEAST_PAIRS:
        raise InputError(
            f"{table.name} has {pairs} usable pairs of dates, and at least {LEAST_PAIRS} are needed. "
            "Check the two columns and --end, or take the delay from the literature."
        )

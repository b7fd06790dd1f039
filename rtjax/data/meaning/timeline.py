"""The column of times: whether its rows are days, weeks or months, and the day on which each ends."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.files import dates, limits, names, periods, time_words
from rtjax.data.files.cells import key_of, plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import late_dates, seasons
from rtjax.data.meaning.columns import number_of, read_days
from rtjax.data.meaning.date_parts import with_date_from_parts
from rtjax.data.observations import DAYS_IN_MONTH, Calendar
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError, Notice

_SAMPLE = 30
_STEP_OPTION = "--set data.step=day, week or month"
_DATE_NAMES = re.compile(r"date|datum|fecha|^(data|dt)_|onset|^as_?of$|^issue$|^reported$")
_WEEK_WORDS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}


class Times(NamedTuple):
    day: np.ndarray
    """(row,)"""
    calendar: Calendar
    unit: str | None = None
    """``week``, ``month`` or ``quarter`` if each row names a whole one, which ends on ``day``."""
    notices: tuple[Notice, ...] = ()
    weeks: str | None = None
    """The kind of weeks, unless that was only assumed."""
    season: int | None = None
    """The week or month below which rows are of the year after the one written."""


def times_of(table: Table, column: str, options: ReadOptions, *, instants: bool = False) -> Times:
    """``instants`` are dates on which something stood, such as a running total: the 1st is then not its month."""
    times = _read(table, column, options, instants)
    if times.unit not in ("week", "month") or not times.calendar.dated or table.whole is None:
        return times
    whole = _whole(table, column, options, instants)  # another series may have the week 53, or the turn of the year
    if whole is None:
        return times
    weeks, season = times.weeks or whole.weeks, times.season or whole.season
    if (weeks, season) == (times.weeks, times.season):
        return times
    return _read(table, column, replace(options, weeks=weeks), instants, season)  # type: ignore[arg-type]


def report_times(table: Table, column: str, own: Times, options: ReadOptions) -> Times:
    """Report dates, which count in the steps and weeks of the cases' ``own`` unless they say otherwise."""
    step = None if own.calendar.dated else time_words.unit_mentioned(column) or own.unit or "day"
    alike = replace(options, step=step or options.step, weeks=own.weeks)  # type: ignore[arg-type]
    return times_of(table, column, alike, instants=own.unit is None)


def all_listed(table: Table, column: str, options: ReadOptions, *, instants: bool = False) -> np.ndarray:
    """The distinct days in a column of the whole file, in order. Empty if that cannot be read."""
    whole = _whole(table, column, options, instants)
    return np.zeros(0, int) if whole is None else whole.day


def last_listed(table: Table, column: str, options: ReadOptions, *, instants: bool = False) -> float:
    """The last day in a column of the whole file, mistyped ones apart. Minus infinity if that cannot be read."""
    if options.line_list and (tail := listed_tail(table, column, options, instants=instants)) and tail.impossible:
        return tail.settled
    days = all_listed(table, column, options, instants=instants)[-limits.MOST_STRAYS - 1 :]
    strays = np.flatnonzero(np.diff(days) > limits.STRAY_GAP)
    return float(days[strays[0] if len(strays) else -1]) if len(days) else -np.inf


def listed_tail(table: Table, column: str, options: ReadOptions, *, instants: bool = False) -> late_dates.Tail | None:
    """The last few dates in a column of the whole file, if they stand apart."""
    _whole(table, column, options, instants)
    return table.origin.memo.get(("tail", column, options.step, options.weeks, instants))


def is_filled(table: Table, column: str) -> np.ndarray:
    """(row,): whether the cell holds anything but a word for missing."""
    codes, distinct = table.distinct(column)
    return np.array([plain(cell) is not None for cell in distinct], bool)[codes]


def is_dated(table: Table, column: str) -> np.ndarray:
    """(row,): whether a case has a date. Lists have all sorts of words for none, such as ``pending``."""
    codes, distinct = table.distinct(column)
    values = map(plain, distinct)
    return np.array([isinstance(v, float) or bool(v and re.search(r"\d", v)) for v in values], bool)[codes]


def holds_dates(table: Table, column: str) -> bool:
    """Dates, or numbers such as 45292 or 20240101 under a name that suggests dates."""
    if (kind := table.kind(column)) != "number" or not _DATE_NAMES.search(key_of(column)):
        return kind == "date"
    numbers = [number for cell in table.distinct(column)[1][:50] if (number := number_of(plain(cell))) is not None]
    return bool(numbers) and dates.number_style(min(numbers)) == dates.number_style(max(numbers)) != "day"


def holds_periods(table: Table, column: str) -> bool:
    """Whether a column has several weeks or months that are written as text, such as ``2024-03`` or ``Week 3``."""
    texts = [text for cell in table.distinct(column)[1][:20] if isinstance(text := plain(cell), str)]
    named = [text for text in texts if periods.parse(text) or _labelled_unit([text]) == "week"]
    return len(named) > max(len(texts) / 2, 1)


def _whole(table: Table, column: str, options: ReadOptions, instants: bool) -> Times | None:
    """The distinct times of the table that these rows were taken from."""
    origin = table.origin
    key = ("times", column, options.step, options.weeks, instants)
    if key not in origin.memo:
        try:
            whole = with_date_from_parts(origin if options.line_list else origin.long_form(), options)
            whole = whole.take((is_dated if options.line_list else is_filled)(whole, column))
            times = _read(whole, column, options, instants) if len(whole) else None
            origin.memo[key] = times and times._replace(day=np.unique(times.day))
            origin.memo["tail", *key[1:]] = times and late_dates.among(times.day)
        except InputError:  # in rows that were not asked for
            origin.memo[key] = None
    return origin.memo[key]


def _read(table: Table, column: str, options: ReadOptions, instants: bool, season: int | None = None) -> Times:
    column = table.column(column)
    codes, distinct = table.distinct(column)
    unit = options.step or time_words.unit_mentioned(column)
    sample = [_written(plain(cell), unit) for cell in distinct[:_SAMPLE]]
    if 2 * sum(bool(periods.parse(text, numbers=True)) for text in sample) > len(sample):
        found = [periods.parse(_written(plain(cell), unit), numbers=True) for cell in distinct]
        return _from_periods(table, column, codes, found, unit, options, season)
    if labelled := _labelled_unit(sample):
        texts = [text_of(plain(cell)) for cell in distinct]
        numbers = np.array([periods.number_in(text, labelled) for text in texts], float)[codes]
        _require_read(table, column, np.isnan(numbers), f"a {labelled}", f"Write it like {texts[0]}")
        return _from_numbers(table, column, numbers.astype(np.int64), labelled, options)
    day, calendar, notices = read_days(table, column)
    if not calendar.dated:
        return _from_numbers(table, column, day, unit, options)
    if (at := seasons.stale_year(day)) is not None and not options.line_list:
        raise InputError(
            f"{table.place(at)}: {calendar.label(day[at])} follows {calendar.label(day[at - 1])}, so the year seems "
            "not to have been moved on in January. Correct it from that row on. If it is right, sort the rows by date."
        )
    times = Times(day, calendar, None, tuple(notices))
    return times if options.step in ("day", "week") else _as_months(times, column, unit == "month", instants)


def _written(value: str | float | None, unit: str | None) -> str:
    """``202,413`` and the float 2024.1 as a year and a number would be written."""
    number = number_of(value)
    if number is not None and 170_000 < number < 220_100 and number.is_integer():
        return value if isinstance(value, str) and value[4] == "." else f"{number:.0f}"
    if isinstance(value, float) and unit in ("week", "month") and 1700 < value < 2200 and value % 1:
        return f"{value:.2f}"
    return text_of(value)


def _labelled_unit(texts: list[str]) -> str | None:
    """For cells such as ``Week 3`` and ``March``."""
    worded = [text for text in texts if any(map(str.isalpha, text)) and len(text) < 16]
    for unit in ("week", "month") if 2 * len(worded) > len(texts) else ():
        if 2 * sum(periods.number_in(text, unit) is not None for text in worded) > len(texts):
            return unit
    return None


def _require_read(table: Table, column: str, bad: np.ndarray, what: str, fix: str) -> None:
    if bad.any():
        at = int(np.argmax(bad))
        cell, place = text_of(table.cells[column].iloc[at]), " and ".join(map(repr, table.joined or [column]))
        problem = f"{cell[:40]!r} in column {place} is not {what}" if cell else f"column {place} is empty"
        raise InputError(f"{table.place(at)}: {problem}. {fix}, or remove the row.")


def _from_periods(
    table: Table,
    column: str,
    codes: np.ndarray,
    found: list[periods.Period | None],
    named: str | None,
    options: ReadOptions,
    season: int | None,
) -> Times:
    known = [period for period in found if period]
    example = text_of(table.distinct(column)[1][found.index(known[0])])
    unit = next((period.unit for period in known if period.unit), named if named != "year" else None)
    if unit not in ("week", "month"):
        unit = _unit_shown(known, digits_only=example.isdecimal()) if options.step is None else None
    if unit is None:
        raise InputError(
            f"{table.name}: column {column!r} holds values such as {example}, which could be weeks or months of a "
            "year. Say which with --set data.step=week or month, or write dates like 2024-03-31."
        )
    pairs = np.array([period[:2] if period else (0, 0) for period in found])[codes]
    rows = seasons.Numbered(*pairs[pairs[:, 0] > 0].T, unit)  # type: ignore[call-arg]
    if season := season or seasons.start_by_order(rows):
        found = [period and period._replace(year=period.year + (period.number < season)) for period in found]
        known = [period for period in found if period]
    kind, notices = None, _about_seasons(table, rows, season)
    if unit == "month":
        ends = [period and periods.month_end(period.year, period.number) for period in found]
        what, fix = "a month", "Write it like 2024-03"
    else:
        kind = options.weeks or time_words.weeks_named([*table.joined, column]) or _weeks_shown(known)
        ends = [period and periods.week_end(period.year, period.number, kind or "iso") for period in found]
        what = f"an {(kind or 'iso').upper()} week"
        fix = "Write it like 2024-W13"
        if any(period and period.number == 53 and end is None for period, end in zip(found, ends, strict=True)):
            fix = f"Use --set data.weeks={'iso' if kind == 'mmwr' else 'mmwr'} if it is of the other kind"
        notices.append(_about_weeks(known, kind))
    day = np.array(ends, float)[codes]
    _require_read(table, column, np.isnan(day), what, fix)
    return Times(day.astype(np.int64), Calendar(), unit, tuple(notices), kind, season)


def _about_seasons(table: Table, rows: seasons.Numbered, season: int | None) -> list[Notice]:
    if season:
        message = (
            f"The {rows.unit}s of {table.name} start again under one year, which was taken for the first of a season: "
            f"{rows.unit}s below {season} were moved to the next. If it is the season's last year, all dates are a "
            "year late. To settle it, write calendar years, or seasons like 2024/25."
        )
    elif seasons.could_be_seasons(rows):
        message = (
            f"Each year of {table.name} has early and late {rows.unit}s with a break between, and was read as a "
            "calendar year. If it names a season, the order of time is wrong: write it like 2024/25."
        )
    else:
        return []
    return [Notice("season-years", message)]


def _unit_shown(known: list[periods.Period], *, digits_only: bool) -> str | None:
    """``200315`` may also be 15 March 2020, so six digits are weeks only if they go on past 31."""
    pairs = {(period.year, period.number) for period in known}
    if sum(number > (31 if digits_only else 12) for _, number in pairs) > 1:
        return "week"
    turns = any((year + 1, 1) in pairs for year, number in pairs if number == 12)
    return "month" if turns and sum(number > 12 for _, number in pairs) <= 1 else None


def _weeks_shown(known: list[periods.Period]) -> str | None:
    """Most years with a week 53 have it in one calendar only."""
    pairs = {(period.year, period.number) for period in known}
    long = [year for year, number in pairs if number == 53]
    kinds = [kind for kind in periods.WEEK_KINDS if all(periods.week_end(year, 53, kind) for year in long)]
    return kinds[0] if len(kinds) == 1 else None


def _about_weeks(known: list[periods.Period], kind: str | None) -> Notice:
    message = f"Years and weeks were read as {_WEEK_WORDS[kind or 'iso']}."
    apart = [
        year
        for year in sorted({period.year for period in known})
        if abs((periods.week_end(year, 1, "iso") or 0) - (periods.week_end(year, 1, "mmwr") or 0)) > 1
    ]
    if kind or not apart:
        return Notice("week-numbers", message, "note")
    return Notice(
        "weeks-assumed",
        f"{message} In {', '.join(map(str, apart))} the MMWR (epidemiological) week of the same number ends six days "
        "later. Say which they are with --set data.weeks=mmwr or iso.",
    )


def _from_numbers(table: Table, column: str, number: np.ndarray, unit: str | None, options: ReadOptions) -> Times:
    order = pd.unique(number)
    steps = np.diff(order)
    if len(order) > 3 and np.sum(steps < 0) == 1 and order[-1] + np.median(steps) < order[0] <= 53:
        raise InputError(
            f"{table.name}: column {column!r} starts again at {order.min()}, like weeks of a year or days of a month. "
            "Add a column with the year, number the rows in one sequence, or write dates like 2024-03-31."
        )
    spaced = len(order) > 1 and np.diff(np.sort(order)).min() >= 7
    undated = Calendar(dated=False)
    if unit == "year":
        raise InputError(f"{table.name}: column {column!r} counts years. Rt needs counts by day, week or month.")
    if unit == "day" or (spaced and options.step is None and unit != "month" and unit):
        return Times(number, undated)
    if unit:
        length = 7 if unit == "week" else DAYS_IN_MONTH
        message = (
            f"Column {column!r} was read as {unit} numbers. Results are by day, and {unit} 1 ends on day {length:.0f}."
        )
        notice = Notice(f"{unit}-numbers", message, "note")
        return Times(np.round(length * number).astype(np.int64), undated, unit, (notice,))
    if spaced or (key_of(column) in names.PLAIN_TIMES and not _longer_step_beside(table, column)):
        message = (
            f"Nothing says what the numbers of the rows count, and they were read as days. Say so with {_STEP_OPTION}."
        )
        return Times(number, undated, None, (Notice("step-assumed", message),))
    raise InputError(
        f"{table.name}: column {column!r} numbers the rows, but nothing says whether they are days, weeks or months. "
        f"Say which with {_STEP_OPTION}, or name a column of dates with --column date=NAME."
    )


def _longer_step_beside(table: Table, column: str) -> bool:
    """Whether another column names a week or month that changes with nearly every row."""
    for other in table.columns[:60]:
        if time_words.unit_named(other) in ("week", "month") and key_of(other) not in time_words.DOUBTFUL:
            codes = pd.Series(table.distinct(other)[0]).groupby(table.distinct(column)[0]).first()
            if np.mean(np.diff(codes) != 0) > 0.5:
                return True
    return False


def _as_months(times: Times, column: str, named: bool, instants: bool) -> Times:
    """Dates that all fall on the first day of a month, or on the last, stand for those months."""
    days = np.unique(times.day).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    steps = np.diff(months).astype(int)
    firsts, lasts = np.all(days == months), np.all(days + np.timedelta64(1, "D") == months + np.timedelta64(1, "M"))
    plain_to_see = len(days) > 2 and (lasts or (firsts and not instants))
    if np.any(steps == 0) or not (named or plain_to_see):
        return times
    length = 3 if firsts and len(steps) > 1 and np.all(steps % 3 == 0) else 1
    if length == 1 and len(steps) and steps.min() > 1:
        return times
    following = times.day.astype("datetime64[D]").astype("datetime64[M]") + np.timedelta64(length, "M")
    ends = following - np.timedelta64(1, "D")
    unit = "quarter" if length == 3 else "month"
    message = f"Each date in column {column!r} stands for its {unit}, and results are dated by the {unit}'s last day."
    notices = times.notices if lasts else (*times.notices, Notice("whole-months", message, "note"))
    return Times(ends.astype(np.int64), times.calendar, unit, notices)

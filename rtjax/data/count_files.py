"""From a table with a count in each row to ``Observations``."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.data.files import limits, time_words
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import checks, late_dates, revisions, roles, strata, timeline
from rtjax.data.meaning.date_parts import with_date_from_parts
from rtjax.data.meaning.keys import in_order
from rtjax.data.meaning.suppressed import Bounds, read_counts
from rtjax.data.observations import Calendar, Counts, Needs, Observations
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import SHARE, TABLE
from rtjax.data.series.late_reports import with_versions
from rtjax.data.series.signals import RoleReader
from rtjax.data.series.zeros import full_calendar
from rtjax.errors import InputError, Notice

_SPANS_FROM = {name: role.spans_from for name, role in TABLE.items() if role.spans_from}
_FIRST_DAY_NAMES = re.compile(r"week_(start|begin|commenc|of)|start_(date|of)|inicio_(de_)?(la_)?semana|wochenbeginn")


def observations(table: Table, needs: Needs, options: ReadOptions) -> Observations:
    table = with_date_from_parts(table.long_form(), options)
    columns, notices = roles.assign(table, needs, options)
    table, versions, found = revisions.one_version(_without_blank_rows(table, columns), columns, options)
    notices += found
    keys, times = _keys(table, columns, needs, options)
    calendar, notices = times.calendar, [*notices, *times.notices]
    checks.require_step(table.name, times.day, options.step)
    if times.unit:
        options = replace(options, dated_by="last")
    elif options.dated_by == "last" and _sounds_like_first_days(columns["date"], times):
        message = (
            f"Rows are dated by the last day that they cover, but column {columns['date']!r} sounds like the first. "
            "If it is, use --set data.dated_by=first."
        )
        notices.append(Notice("dated-by-first", message))
    order = in_order(keys)
    table, keys = table.take(order), keys.iloc[order].reset_index(drop=True)
    rows = _rows(table, keys, columns, times, options, notices)

    first, last = options.period(calendar)
    signals = []
    for role in (role for role in TABLE if role in columns):
        label = f"{table.name}: column {columns[role]!r}"
        level = role in needs.levels or TABLE[role].unit == "level"
        signals.append(RoleReader(role, label, level, calendar, options, times.unit))
    if options.gaps == "zeros" and "report_day" not in rows:
        until = min(max(timeline.last_listed(table, columns["date"], options), keys["day"].max()), last)
        rows = _with_zeros(rows, signals, int(until))
    parts = []
    for signal in signals:
        part = _convert(signal, rows, first, last)
        if len(part):
            parts.append(part.set_index(list(keys.columns)))
            notices += signal.notices(first)
        elif signal.role in needs.required and len(signals) > 1:
            raise InputError(
                f"{signal.label} has no count in the rows that are used, and {signal.role} cannot be done without."
            )
    read = Observations(joined(parts, list(keys.columns)), calendar, table.name, (*table.notices, *notices))
    return read if versions is None else with_versions(read, versions)


def _sounds_like_first_days(column: str, times: timeline.Times) -> bool:
    """No usual week ends on a Monday."""
    mondays = times.calendar.dated and not times.calendar.weekday(times.day).any()
    return bool(_FIRST_DAY_NAMES.search(key_of(column))) or (mondays and time_words.unit_named(column) == "week")


def _without_blank_rows(table: Table, columns: dict[str, str]) -> Table:
    """Rows with neither a date nor a count say nothing."""
    blank = np.ones(len(table), bool)
    for role in ("date", *(role for role in TABLE if role in columns)):
        blank &= ~timeline.is_filled(table, columns[role])
        if not blank.any():
            return table
    return table.take(~blank)


def _keys(
    table: Table, columns: dict[str, str], needs: Needs, options: ReadOptions
) -> tuple[pd.DataFrame, timeline.Times]:
    """What identifies each row: its day, and its group and report day if there are any."""
    times = timeline.times_of(table, columns["date"], options, instants=bool(options.cumulative or needs.levels))
    keys = pd.DataFrame({"day": times.day})
    if "group" in columns:
        keys["group"] = group_labels(table, columns["group"])
    asked = "report_date" in options.columns or "report_date" in needs.required
    if "report_date" in columns and (asked or keys.duplicated().any()):
        reported = timeline.report_times(table, columns["report_date"], times, options)
        if not asked and not keys.assign(r=reported.day).drop_duplicates().duplicated(list(keys.columns)).any():
            return keys, times  # one report a date: the repeats have another cause
        if reported.calendar != times.calendar or np.any(reported.day < times.day):
            raise InputError(
                f"{table.place(int(np.argmax(reported.day < times.day)))}: the report date is before the date, or not "
                "written like it. Correct the row, or ignore report dates with --column report_date=none."
            )
        keys["report_day"] = reported.day
    return keys, times


def group_labels(table: Table, column: str) -> pd.Series:
    labels = table.text(column)
    if not all(labels):
        where = table.place(int(np.argmax(labels == "")))
        raise InputError(f"{where}: column {column!r} is empty. Give every row a group.")
    return pd.Series(labels, dtype=object)


def _rows(
    table: Table,
    keys: pd.DataFrame,
    columns: dict[str, str],
    times: timeline.Times,
    options: ReadOptions,
    notices: list[Notice],
) -> pd.DataFrame:
    """A row for each key, with ``row``, ``known`` (by ``end``), and each role's ``_least`` and ``_most``."""
    calendar, day = times.calendar, keys["day"].to_numpy()
    first, last = options.period(calendar)
    known = (keys.filter(["day", "report_day"]) <= last).all(axis=1).to_numpy()
    inside = known & (day >= first)
    checks.require_period(table.name, day, inside, calendar)
    if not options.sum:
        checks.require_distinct(table.take(inside), keys[inside].reset_index(drop=True), columns, calendar)
        known = known & (inside | ~keys.duplicated(keep=False).to_numpy())
    checks.require_plausible_span(table.take(inside), day[inside], calendar)
    if options.end is None:
        notices += _about_last_dates(table.take(inside), keys[inside], columns, calendar)
    dropped, found = revisions.incomplete_rows(table, day, inside, calendar, options)
    notices += found

    values = {}
    for role in (role for role in TABLE if role in columns):
        one_series = bool(keys["day"][inside].is_unique)
        (least, most), found = read_counts(
            table, columns[role], inside, options.suppressed_below, one_series=one_series
        )
        notices += found
        if np.any(huge := inside & (np.abs(least) > limits.MOST_COUNT)):
            where = table.place(int(np.argmax(huge)))
            raise InputError(f"{where}: {role} is over the limit of {limits.MOST_COUNT:,.0f}. Correct the cell.")
        values[role] = Bounds(np.where(dropped, np.nan, least), np.where(dropped, np.inf, most))
    rows = keys.assign(row=table.cells.index.to_numpy(), known=known)
    if options.sum and SHARE in values:
        raise InputError(f"{table.name}: --sum cannot add up the shares in {columns[SHARE]!r}. Use --where.")
    if options.sum:
        firsts, values, found = strata.summed(table, keys, values, set(columns.values()), calendar, options)
        rows = rows.iloc[firsts].reset_index(drop=True)
        notices += found
    return rows.assign(**{f"{role}_{end}": ends for role in values for end, ends in values[role]._asdict().items()})


def _about_last_dates(table: Table, keys: pd.DataFrame, columns: dict[str, str], calendar: Calendar) -> list[Notice]:
    """A series may well go on after a pause. A triangle's last report date decides how complete all its rows are."""
    role, key = ("report_date", "report_day") if "report_day" in keys else ("date", "day")
    day = keys[key].to_numpy()
    tail = late_dates.among(day if key == "report_day" else np.unique(day))
    return late_dates.check(table, columns[role], day, calendar, tail, refuse=key == "report_day")


def _with_zeros(rows: pd.DataFrame, signals: list[RoleReader], until: int) -> pd.DataFrame:
    """Empty cells and absent dates up to ``until`` become zeros, in each role's own step."""
    rows, parts = rows[rows["known"]], []
    earliest = int(rows["day"].min())
    for group, own in rows.groupby("group", sort=False) if "group" in rows else [(None, rows)]:
        own = own.set_index("day")
        days: dict[str, np.ndarray] = {}
        for signal in (signal for signal in signals if not (signal.level or signal.cumulative)):
            given = own.index[own[f"{signal.role}_most"].notna()].to_numpy()
            if _SPANS_FROM.get(signal.role) in days:
                days[signal.role] = days[_SPANS_FROM[signal.role]]
            elif len(given):
                days[signal.role] = full_calendar(given, earliest, until, signal.unit, signal.calendar)
        own = own.reindex(np.unique(np.concatenate([own.index, *days.values()])))
        for role, full in days.items():
            own.loc[own.index.isin(full) & own[f"{role}_most"].isna(), [f"{role}_least", f"{role}_most"]] = 0.0
        own = own.assign(row=own["row"].ffill().bfill().astype(np.int64), known=True).rename_axis("day").reset_index()
        parts.append(own if group is None else own.assign(group=pd.Series(group, own.index, object)))
    return pd.concat(parts, ignore_index=True)


def _convert(signal: RoleReader, rows: pd.DataFrame, first: float, last: float) -> pd.DataFrame:
    """One role's rows. Those after the end play no part in the values; those before the start only set the first."""
    role, ends = signal.role, [f"{signal.role}_least", f"{signal.role}_most"]
    rows = rows.assign(**{role: signal.middle(*(rows[column].to_numpy() for column in ("day", *ends)))})
    groups = list(rows.groupby("group", sort=False)) if "group" in rows else [(None, rows)]
    if "report_day" not in rows:
        signal.check_kind([own[role].dropna().to_numpy() for _, own in groups])
    parts = []
    for group, everything in groups:
        known = everything[everything["known"]]
        own = known[known[role].notna()]
        if "report_day" in rows:
            part = signal.from_triangle(own[["day", "report_day", "row"]].assign(value=own[role]))
        else:
            leader = f"{_SPANS_FROM.get(role, role)}_least"
            if leader not in rows or own[leader].isna().any() or role not in _SPANS_FROM:
                leader = role
            guide = known[known[leader].notna()]
            day = own["day"].to_numpy()
            counts = signal.convert(day, own[role].to_numpy(), (guide["day"].to_numpy(), guide[leader].to_numpy()))
            lines = own["row"].to_numpy()[np.searchsorted(day, counts.day, side="right") - 1]
            part = pd.DataFrame(counts._asdict()).assign(row=lines)
        if (ranged := own[ends[0]] < own[ends[1]]).any():
            part = part.assign(**{end: own[end].where(ranged).to_numpy() for end in ends})
        dated = part["day"] - (part["span"] - 1) * (signal.options.dated_by == "first")
        part = part[(dated >= first) & (part["day"] <= last)]
        if "report_day" not in rows:
            signal.review(Counts(*(part[column].to_numpy() for column in Counts._fields)), known["day"].to_numpy())
        parts.append(part if group is None else part.assign(group=pd.Series(group, part.index, object)))
    joined = pd.concat(parts).rename(columns={"value": role, "span": f"{role}_span"})
    return joined.drop(columns=[end for end in ends if end in joined and joined[end].isna().all()])


def joined(parts: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """The table of ``Observations``, from each role's rows, which are indexed by ``keys``."""
    if not parts:
        return pd.DataFrame({column: np.zeros(0, int) for column in (*keys, "row")})
    table = pd.concat([part.drop(columns="row") for part in parts], axis=1)
    lines = pd.concat([part["row"] for part in parts], axis=1).min(axis=1)
    spans = [column for column in table if column.endswith("_span")]
    table[spans] = table[spans].fillna(1).astype(np.int64)
    table.insert(0, "row", lines.astype(np.int64))
    table = table.reset_index()
    return table.iloc[in_order(table[keys])].reset_index(drop=True)

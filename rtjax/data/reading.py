"""From a user's file to ``Observations``."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rtjax.data.files import limits
from rtjax.data.files.cells import key_of, plain
from rtjax.data.files.tables import Table, read_table
from rtjax.data.meaning import checks, roles
from rtjax.data.meaning.columns import read_days, read_numbers, with_date_from_parts
from rtjax.data.observations import VALUE_ROLES, Calendar, Counts, Needs, Observations
from rtjax.data.options import DEFAULTS, ReadOptions
from rtjax.data.series.signals import Signal
from rtjax.errors import InputError, Notice

_SPANS_FROM = {"positive": "tested", "imported": "cases"}
_FIRST_DAY_NAMES = re.compile(r"week_(start|begin|commenc|of)|start_(date|of)")


def read(source: Any, needs: Needs, options: ReadOptions = DEFAULTS, *, fragment: bool = False) -> Observations:
    """The roles that a model ``needs``, from a path, a DataFrame, a ``Table`` or earlier ``Observations``.

    A ``fragment``, such as tomorrow's rows, may be short or all zero.
    """
    if isinstance(source, Observations):
        observations = _narrowed(source, needs, options)
    else:
        observations = _observations(read_table(source, options), needs, options)
    if "report_day" in observations.table and "report_date" not in (*needs.required, *needs.optional):
        observations = _summed_over_reports(observations)
    if not fragment:
        checks.require_enough(observations, narrowed=options.start is not None or options.end is not None)
    return observations


def _observations(table: Table, needs: Needs, options: ReadOptions) -> Observations:
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. It needs a row for each date.")
    table = table.select(options.where).long_form()
    if "date" not in options.columns:
        table = with_date_from_parts(table)
    columns, notices = roles.assign(table, needs, options)
    table = _without_blank_rows(table, columns)
    keys, calendar = _keys(table, columns, needs, options, notices)
    order = _order(keys)
    table, keys = table.take(order), keys.iloc[order].reset_index(drop=True)

    first, last = _period(options, calendar)
    known = (keys.filter(["day", "report_day"]) <= last).all(axis=1).to_numpy()
    inside = known & (keys["day"] >= first).to_numpy()
    if not inside.any():
        period = f"{calendar.label(keys['day'].min())} to {calendar.label(keys['day'].max())}"
        raise InputError(f"{table.name} runs from {period}, so --start and --end leave no rows.")
    checks.require_distinct(table.take(inside), keys[inside].reset_index(drop=True), columns, calendar)
    checks.require_plausible_span(table.take(inside), keys["day"].to_numpy()[inside], calendar)
    known = known & (inside | ~keys.duplicated(keep=False).to_numpy())

    values = {}
    for role in (role for role in VALUE_ROLES if role in columns):
        values[role], found = read_numbers(table, columns[role], counts=True, used=inside)
        notices += found
        if np.any(huge := inside & (np.abs(values[role]) > limits.MOST_COUNT)):
            where = table.place(int(np.argmax(huge)))
            raise InputError(f"{where}: {role} is over the limit of {limits.MOST_COUNT:,.0f}. Correct the cell.")

    rows = keys.assign(row=table.cells.index.to_numpy(), known=known, **values)
    parts = []
    for role in values:
        label = f"{table.name}: column {columns[role]!r}"
        signal = Signal(role, label, role in needs.levels or role == "active", calendar, options)
        part = _convert(signal, rows, first, last)
        if len(part):
            parts.append(part.set_index(list(keys.columns)))
            notices += signal.notices(first)
        elif role in needs.required and len(values) > 1:
            raise InputError(f"{label} has no count in the rows that are used, and {role} cannot be done without.")
    if options.dated_by == "last" and _FIRST_DAY_NAMES.search(key_of(columns["date"])):
        message = (
            f"Rows are dated by the last day that they cover, but column {columns['date']!r} sounds like the first. "
            "If it is, use --set data.dated_by=first."
        )
        notices.append(Notice("dated-by-first", message))
    return Observations(_joined(parts, list(keys.columns)), calendar, table.name, (*table.notices, *notices))


def _without_blank_rows(table: Table, columns: dict[str, str]) -> Table:
    """Rows with neither a date nor a count say nothing."""
    blank = np.ones(len(table), bool)
    for role in ("date", *(role for role in VALUE_ROLES if role in columns)):
        codes, distinct = table.distinct(columns[role])
        blank &= np.array([plain(cell) is None for cell in distinct])[codes]
        if not blank.any():
            return table
    return table.take(~blank)


def _keys(
    table: Table, columns: dict[str, str], needs: Needs, options: ReadOptions, notices: list[Notice]
) -> tuple[pd.DataFrame, Calendar]:
    """What identifies each row: its day, and its group and report day if there are any."""
    day, calendar, found = read_days(table, columns["date"])
    notices += found
    keys = pd.DataFrame({"day": day})
    if "group" in columns:
        labels = table.text(columns["group"])
        if not all(labels):
            where = table.place(int(np.argmax(labels == "")))
            raise InputError(f"{where}: column {columns['group']!r} is empty. Give every row a group.")
        keys["group"] = pd.Series(labels, dtype=object)
    asked = "report_date" in options.columns or "report_date" in needs.required
    if "report_date" in columns and (asked or keys.duplicated().any()):
        reported, own, _ = read_days(table, columns["report_date"])
        if not asked and not keys.assign(r=reported).drop_duplicates().duplicated(list(keys.columns)).any():
            return keys, calendar  # one report a date: the repeats have another cause
        if own != calendar or np.any(reported < day):
            raise InputError(
                f"{table.place(int(np.argmax(reported < day)))}: the report date is before the date, or not written "
                "like it. Correct the row, or ignore report dates with --column report_date=none."
            )
        keys["report_day"] = reported
    return keys, calendar


def _order(keys: pd.DataFrame) -> np.ndarray:
    """By day, group and report day. Groups go by the numbers in their names, so that 5-9 comes before 10-14."""
    if "group" in keys:
        labels = sorted(set(keys["group"]), key=lambda text: (re.sub(r"\d+", lambda m: m[0].zfill(12), text), text))
        keys = keys.assign(group=keys["group"].map({label: rank for rank, label in enumerate(labels)}))
    return np.lexsort([keys[column].to_numpy() for column in reversed(keys.columns)])


def _period(options: ReadOptions, calendar: Calendar) -> tuple[float, float]:
    first = -np.inf if options.start is None else calendar.day(options.start)
    return first, np.inf if options.end is None else calendar.day(options.end)


def _convert(signal: Signal, rows: pd.DataFrame, first: float, last: float) -> pd.DataFrame:
    """One role's rows. Those after the end play no part in the values; those before the start only set the first."""
    role = signal.role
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
            leader = _SPANS_FROM.get(role, role)
            if leader not in rows or own[leader].isna().any():
                leader = role
            guide = known[known[leader].notna()]
            day = own["day"].to_numpy()
            counts = signal.convert(day, own[role].to_numpy(), (guide["day"].to_numpy(), guide[leader].to_numpy()))
            lines = own["row"].to_numpy()[np.searchsorted(day, counts.day, side="right") - 1]
            part = pd.DataFrame(counts._asdict()).assign(row=lines)
        dated = part["day"] - (part["span"] - 1) * (signal.options.dated_by == "first")
        part = part[(dated >= first) & (part["day"] <= last)]
        if "report_day" not in rows:
            signal.review(Counts(*(part[column].to_numpy() for column in Counts._fields)), known["day"].to_numpy())
        parts.append(part if group is None else part.assign(group=pd.Series(group, part.index, object)))
    return pd.concat(parts).rename(columns={"value": role, "span": f"{role}_span"})


def _joined(parts: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    if not parts:
        return pd.DataFrame({column: np.zeros(0, int) for column in (*keys, "row")})
    table = pd.concat([part.drop(columns="row") for part in parts], axis=1)
    lines = pd.concat([part["row"] for part in parts], axis=1).min(axis=1)
    spans = [column for column in table if column.endswith("_span")]
    table[spans] = table[spans].fillna(1).astype(np.int64)
    table.insert(0, "row", lines.astype(np.int64))
    table = table.reset_index()
    return table.iloc[_order(table[keys])].reset_index(drop=True)


def _narrowed(observations: Observations, needs: Needs, options: ReadOptions) -> Observations:
    """Observations are past their columns and totals, so only the period applies to them."""
    table = observations.table
    present = {"date", *table.columns, *(["report_date"] if "report_day" in table else [])}
    absent = [role for role in needs.required if role not in present]
    if needs.any_of and not present & set(needs.any_of):
        absent.append(" or ".join(needs.any_of))
    if absent:
        raise InputError(f"{observations.source} has no {' and no '.join(absent)}, which this model needs.")
    first, last = _period(options, observations.calendar)
    observations = replace(observations, table=table[table["day"] >= first].reset_index(drop=True))
    return observations if options.end is None else observations.until(int(last))


def _summed_over_reports(observations: Observations) -> Observations:
    groups = observations.table.groupby([key for key in ("day", "group") if key in observations.table], sort=False)
    columns = {"row": groups["row"].min()}
    for role in observations.roles:
        columns |= {role: groups[role].sum(min_count=1), f"{role}_span": groups[f"{role}_span"].max()}
    message = (
        "This model does not use report dates, so each date's reports were added up. The latest dates are still "
        "incomplete, and Rt will seem to fall there. The model renewal corrects for that."
    )
    notices = (*observations.notices, Notice("triangle-summed", message))
    return replace(observations, table=pd.DataFrame(columns).reset_index(), notices=notices)

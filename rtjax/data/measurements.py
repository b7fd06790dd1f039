"""From a table to ``Observations`` for a user's own model: any columns by name, covariates, and time in any unit.

Sites that are named after a role are read as for any other model, so their columns may have other names, and be totals.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.data import count_files
from rtjax.data.files import limits, time_words
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import checks, roles, timeline
from rtjax.data.meaning.columns import read_numbers
from rtjax.data.meaning.date_parts import with_date_from_parts
from rtjax.data.meaning.model_steps import PLAIN_NAMES, steps_of
from rtjax.data.observations import Calendar, Needs, Observations
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import TABLE, VALUE_ROLES
from rtjax.data.series import spans
from rtjax.errors import InputError


def observations(table: Table, needs: Needs, options: ReadOptions) -> Observations:
    counted = any(role in VALUE_ROLES for role in needs.required)
    table = with_date_from_parts(table.long_form(), options)
    own = {name: _column(table, name, needs, options) for name in (*needs.measured, *needs.covariates)}
    of_roles = replace(options, columns={role: name for role, name in options.columns.items() if role not in own})
    hidden = [column for name, column in own.items() if name not in needs.required]
    columns = _role_columns(replace(table, cells=table.cells.drop(columns=hidden)), needs, of_roles)
    time, group = columns["date"], columns.get("group")
    read = [column for role, column in columns.items() if role in ("date", *TABLE)] + list(own.values())
    table = table.take(np.any([timeline.is_filled(table, column) for column in read], axis=0))
    times = steps_of(table, time, needs, options)
    calendar, keys = times.calendar, pd.DataFrame({"day": times.day})
    first, last = options.period(calendar)
    checks.require_period(table.name, times.day, (times.day >= first) & (times.day <= last), calendar)

    found = Observations(pd.DataFrame(), calendar, table.name, (*table.notices, *times.notices))
    if counted:
        rest = replace(table, cells=table.cells.drop(columns=hidden), inherited=table.shown)
        if calendar.counts_days:
            found = count_files.observations(rest, needs, of_roles)
        else:
            found = _counted_by_step(rest, time, times, needs, of_roles)
    if own:
        if group is not None:
            keys["group"] = count_files.group_labels(table, group)
        checks.require_distinct(table, keys, {"date": time} | own, calendar)
        _require_few_steps(table.name, times.day[(times.day >= first) & (times.day <= last)], calendar)
        found = _with_own(found, table, keys, own, needs, replace(options, dated_by="last") if times.unit else options)
    starts = int(times.day.min())
    if options.dated_by == "first" and not times.unit and len(found.table):  # the table has each row's last day
        starts += int(found.table["day"].min()) - found.first_day
    return replace(found, file_starts=starts)


def _column(table: Table, name: str, needs: Needs, options: ReadOptions) -> str:
    try:
        return table.column(options.columns.get(name, name))
    except InputError as error:
        what = f"the model's site {name!r}" if name in needs.measured else f"the model's covariate {name!r}"
        raise InputError(f"{error} To read another column for {what}, use --column {name}=NAME.") from None


def _role_columns(table: Table, needs: Needs, options: ReadOptions) -> dict[str, str]:
    """As for any model, but time may also be in years or plain numbers."""
    columns = options.columns
    try:
        found = roles.assign(table, Needs(required=()), options)[0]["date"]
    except InputError:
        named = [c for c in table.columns if key_of(c) in PLAIN_NAMES or time_words.unit_named(c) == "year"]
        if "date" in columns or len(named) != 1:
            raise
        found = named[0]
    return roles.assign(table, needs, replace(options, columns=columns | {"date": found}))[0]


def _require_few_steps(name: str, day: np.ndarray, calendar: Calendar) -> None:
    if np.ptp(day) >= limits.MOST_STEPS:
        raise InputError(
            f"{name} runs from {calendar.label(day.min())} to {calendar.label(day.max())}, which is over "
            f"{limits.MOST_STEPS:,} steps. Correct any mistyped date, or give the model a longer time_unit."
        )


def _counted_by_step(
    table: Table, time: str, times: timeline.Times, needs: Needs, options: ReadOptions
) -> Observations:
    """The roles, with the steps passed off as days."""
    first, last = (int(end) if np.isfinite(end) else None for end in options.period(times.calendar))
    cells = table.cells.drop(columns=[time, "day"], errors="ignore").assign(day=times.day)
    options = replace(options, start=first, end=last, step="day", columns=options.columns | {"date": "day"})
    found = count_files.observations(replace(table, cells=cells, joined=()), needs, options)
    return replace(found, calendar=times.calendar, notices=(*found.notices, *times.notices))


def _with_own(
    found: Observations, table: Table, keys: pd.DataFrame, own: dict[str, str], needs: Needs, options: ReadOptions
) -> Observations:
    if options.cumulative is True and needs.measured and not set(needs.required) & set(VALUE_ROLES):
        raise InputError(
            f"{', '.join(needs.measured)} is read as it stands. Leave out --cumulative, and take differences."
        )
    (first, last), notices, index = options.period(found.calendar), list(found.notices), list(keys.columns)
    parts = {}
    for name, column in own.items():
        used = (keys["day"].between(first, last) | (name in needs.covariates)).to_numpy()
        values, more = read_numbers(table, column, used=used)
        notices += more
        rows = keys.assign(row=table.cells.index.to_numpy(), value=values)[~np.isnan(values)].sort_values("day")
        if not rows["day"].between(first, last).any():
            raise InputError(f"{table.name}: column {column!r} has no value in the rows that are used.")
        pieces = [_with_spans(part, options) for _, part in rows.groupby(rows.get("group", np.zeros(len(rows))))]
        parts[name] = pd.concat(pieces).rename(columns={"value": name, "span": f"{name}_span"})

    measured = [parts[name][parts[name]["day"].between(first, last)].set_index(index) for name in needs.measured]
    earlier = [found.table.set_index(index)] if len(found.table) else []
    covariates = [parts[name].set_index(index) for name in needs.covariates]
    return replace(
        found,
        table=count_files.joined(earlier + measured, index),
        covariates=count_files.joined(covariates, index) if covariates else None,
        notices=tuple(notices),
    )


def _with_spans(rows: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """A row covers the steps since the one before it, unless rows are missing there. Values say nothing of that."""
    day, ones, gaps = rows["day"].to_numpy(), np.ones(len(rows)), options.gaps or "missing"
    if options.dated_by == "last":
        return rows.assign(span=spans.infer(day, ones, gaps).days)
    span = spans.infer(-day[::-1], ones, gaps).days[::-1]
    return rows.assign(day=day + span - 1, span=span)

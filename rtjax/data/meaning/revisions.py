"""What a file says of its own revisions: several versions of one series, and rows that are still incomplete."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rtjax.data.files import names
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning.columns import read_days, read_numbers
from rtjax.data.meaning.timeline import holds_dates, times_of
from rtjax.data.observations import Calendar
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import RANGE_ROLES
from rtjax.errors import InputError, Notice

ROUND = "reference_date"
"""A forecast hub's name for the date of a round, which may stand for that of a version."""

_INCOMPLETE = ("reporting_delay", "reporting_lag", "incomplete", "partial")
_PROVISIONAL = ("provisional", "preliminary", "vorlaufig", "provisoire")


def version_column(table: Table, among: Collection[str] = names.VERSIONS) -> str | None:
    """The column that says when each row was published."""
    return next((c for c in table.columns if key_of(c) in among and holds_dates(table, c)), None)


def as_it_stood(version: np.ndarray, day: float, keys: list[np.ndarray]) -> np.ndarray:
    """(row,): whether a row is of the latest ``version`` up to ``day``, among the rows that share its ``keys``."""
    known = pd.Series(np.where(version <= day, version, -np.inf))
    return (known.groupby(keys).transform("max") == version).to_numpy()


def one_version(
    table: Table, columns: dict[str, str], options: ReadOptions
) -> tuple[Table, pd.DataFrame | None, list[Notice]]:
    """Each date's rows from the latest version that has it, and the ``cells_of`` the versions up to that one.

    Versions after ``end`` are left out, if any is before.
    """
    column = version_column(table) or version_column(table, {ROUND})
    if column is None or column in columns.values():
        return table, None, []
    version, calendar, _ = read_days(table, column)
    series = [table.distinct(columns[role])[0] for role in ("date", "group") if role in columns]
    if as_it_stood(version, np.inf, series).all():
        return table, None, []
    last = np.inf if options.end is None or isinstance(options.end, int) else calendar.day(options.end)
    kept = as_it_stood(version, max(last, version.min()), series)
    message = (
        f"{table.name} holds {len(np.unique(version))} versions of the data, by column {column!r}. That of "
        f"{calendar.label(version[kept].max())} was used. Choose another with --where {column}=DATE."
    )
    cells, used = cells_of(table, columns, options), version <= version[kept].max()
    cells = None if cells is None else cells.assign(version=version)[used]
    return replace(table.take(kept), whole=None), cells, [Notice("latest-version", message, "note")]


def cells_of(table: Table, columns: dict[str, str], options: ReadOptions) -> pd.DataFrame | None:
    """Each row's ``day`` and counts as they are written, to learn revisions from. A cell that is no number is NaN."""
    if options.revisions == "ignore":
        return None
    try:
        day = times_of(table, columns["date"], options).day
    except InputError:  # in a version that is not fitted, or else reading will say so
        return None
    unused, counts = np.zeros(len(table), bool), (role for role in RANGE_ROLES if role in columns)
    return pd.DataFrame(
        {"day": day} | {role: read_numbers(table, columns[role], counts=True, used=unused)[0] for role in counts}
    )


def incomplete_rows(
    table: Table, day: np.ndarray, used: np.ndarray, calendar: Calendar, options: ReadOptions
) -> tuple[np.ndarray, list[Notice]]:
    """(row,): the rows to leave out. Provisional rows are mostly complete, so they only draw a warning."""
    dropped, notices = np.zeros(len(table), bool), []
    for column in table.columns[:60] if options.incomplete == "drop" else ():
        codes, labels = table.distinct(column)
        if len(labels) > 6:
            continue
        name, keys = key_of(column), [key_of(label) for label in table.take(np.unique(codes, True)[1]).text(column)]
        for words in (_INCOMPLETE, _PROVISIONAL):
            flag = any(word in name for word in words) and not any(k.isdecimal() and int(k) > 1 for k in keys)
            rows = np.array([key in words or (flag and key in names.YES) for key in keys])[codes]
            if not (rows & used).any() or (words is _PROVISIONAL and rows.all()):
                continue
            message = f"Column {column!r} marks the counts of {calendar.labels(day[rows & used])} as not final. "
            if words is _INCOMPLETE and rows[used].mean() <= 0.5:
                dropped |= rows
                message += "They were left out, as Rt would seem to fall. To use them, --set data.incomplete=keep."
            else:
                message += "If they will still rise, Rt is too low there: leave them out with --end."
            notices.append(Notice("incomplete-counts", message))
    return dropped, notices

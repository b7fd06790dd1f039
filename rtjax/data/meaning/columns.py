"""A column of cells as numbers or as days. The spelling is settled for the column as a whole, never cell by cell."""

import re

import numpy as np
import pandas as pd

from rtjax.data.files import dates, numerals, time_words, time_zones
from rtjax.data.files.cells import key_of, plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.observations import Calendar
from rtjax.errors import InputError, Notice

_FIRST_DAY, _LAST_DAY = -98_615, 84_370  # 1700 to 2200, well within what datetime64[ns] holds


def numbers_of(table: Table, column: str, *, people: bool = False) -> np.ndarray:
    """A column as floats, (row,), with NaN for missing. A cell that is no number is refused.

    Among ``people``, 46.257 is a whole number unless the file shows that the point is its decimal mark.
    """
    return read_numbers(table, column, counts=people)[0]


def dates_of(table: Table, column: str) -> np.ndarray:
    """A column as ``datetime64[ns]``, (row,), or as integers if it holds day numbers."""
    days, calendar, _ = read_days(table, column)
    return calendar.dates(days)


def read_numbers(
    table: Table, column: str, *, counts: bool = False, used: np.ndarray | None = None
) -> tuple[np.ndarray, list[Notice]]:
    """Floats of shape (row,), NaN where missing. A bad cell is refused if its row is ``used``, and otherwise NaN.

    ``counts`` says that the rows are a series of whole numbers, which helps to tell what 1.234 means.
    """
    column = table.column(column)
    cells = table.cells[column]
    notices: list[Notice] = []
    if pd.api.types.is_any_real_numeric_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan, copy=True)
        bad = np.isinf(values)
    else:
        codes, distinct = table.distinct(column)
        plains = [plain(cell) for cell in distinct]
        found = [numerals.readings(p) if isinstance(p, str) else {"point": p, "comma": p} for p in plains]
        point, comma = (np.array([f.get(mark) for f in found], float)[codes] for mark in ("point", "comma"))
        mark = table.decimal or _decimal_mark(table, column, point, comma, counts, notices)
        values = point if mark == "point" else comma
        bad = np.array([p is not None for p in plains], bool)[codes] & ~np.isfinite(values)
    if len(wrong := np.flatnonzero(bad if used is None else bad & used)):
        cell = text_of(cells.iloc[wrong[0]])
        problem = "has another decimal mark than expected" if len(numerals.readings(cell)) == 1 else "is not a number"
        others = f" ({len(wrong) - 1} more like it)" if len(wrong) > 1 else ""
        raise InputError(
            f"{table.place(wrong[0])}: {cell[:40]!r} in column {column!r} {problem}{others}. "
            "Write a plain number, or leave the cell empty if it is not known."
        )
    return np.where(bad, np.nan, values), notices


def _decimal_mark(
    table: Table, column: str, point: np.ndarray, comma: np.ndarray, counts: bool, notices: list[Notice]
) -> str:
    only_point, only_comma = np.sum(np.isnan(comma) & ~np.isnan(point)), np.sum(np.isnan(point) & ~np.isnan(comma))
    doubtful = np.flatnonzero((point != comma) & ~np.isnan(point + comma))
    if only_point or only_comma or not len(doubtful):
        return "point" if only_point >= only_comma else "comma"
    if counts and (smoother := numerals.smoother_mark(point, comma)):
        return smoother
    as_point, as_comma = point[doubtful], comma[doubtful]
    as_decimals, as_thousands = ("point", "comma") if abs(as_point[0]) < abs(as_comma[0]) else ("comma", "point")
    if np.all(as_point % 1 == 0) and np.all(as_comma % 1 == 0) and len(doubtful) > 2:
        return as_decimals  # 12.000, 15.000, 9.000
    if shown := table.shown[1]:
        return shown
    if not counts and as_decimals == "point":
        return "point"
    cell = text_of(table.cells[column].iloc[doubtful[0]])
    message = (
        f"{table.place(doubtful[0])}: {cell} was read as {max(as_point[0], as_comma[0], key=abs):.0f}, and others "
        f"likewise. If the {as_decimals} is a decimal mark, use --set data.decimal={as_decimals}."
    )
    notices.append(Notice("thousands-assumed", message))
    return as_thousands


def read_days(table: Table, column: str) -> tuple[np.ndarray, Calendar, list[Notice]]:
    """Integer days of shape (row,), and whether they are dates."""
    column = table.column(column)
    codes, distinct = table.distinct(column)
    plains = [plain(cell) for cell in distinct]
    notices: list[Notice] = []
    if 2 * sum(number_of(p) is not None for p in plains[:1000]) > len(plains[:1000]):
        found, calendar = _from_numbers(table, column, [number_of(p) for p in plains], notices)
    else:
        # Times of day can make every cell of a line list distinct.
        merged, kept = pd.factorize(
            np.array([dates.without_time(p) if isinstance(p, str) else "" for p in plains], object)
        )
        codes, texts = merged[codes], list(kept)
        order = table.date_order or _date_order(table, column, texts, codes)
        found, calendar = [dates.day_of(text, order) for text in texts], Calendar()
        notices += time_zones.about_utc(distinct, column)
    days = np.array(found, float)[codes]
    bad = np.isnan(days) | (calendar.dated & ((days < _FIRST_DAY) | (days > _LAST_DAY)))
    if bad.any():
        at = int(np.argmax(bad))
        cell = text_of(table.cells[column].iloc[at])
        problem = f"{cell[:40]!r} in column {column!r} is not a date" if cell else f"column {column!r} is empty"
        if not np.isnan(days[at]):
            problem += " between 1700 and 2200"
        elif dates.looks_like_date(cell):
            problem += " in the order of day and month that the other rows or data.date_order have"
        form = "Write it like 2024-03-31" if calendar.dated else "Write a whole day number"
        raise InputError(f"{table.place(at)}: {problem}. {form}, or remove the row.")
    return days.astype(np.int64), calendar, notices


def number_of(value: str | float | None) -> float | None:
    """The number in a cell of times, which may be written ``day 5``."""
    if not isinstance(value, str):
        return value
    found = numerals.readings(re.sub(r"(?i)^day[ _]?", "", value))
    return next((number for number in found.values() if number.is_integer()), found.get("point"))


def _date_order(table: Table, column: str, texts: list[str], codes: np.ndarray) -> str:
    orders = dates.possible_orders(texts)
    if len(orders) == 1:
        return orders[0]
    if shown := table.shown[0]:
        return shown
    for order in orders:  # the 1st of every month, or the first twelve days of every January?
        days = np.array([day for text in texts if (day := dates.day_of(text, order)) is not None], "datetime64[D]")
        if np.all(days == days.astype("datetime64[M]")) and (
            len(days) > 12 or time_words.unit_named(column) == "month"
        ):
            return order
    at = next(i for i, text in enumerate(texts) if dates.day_of(text, "dmy") != dates.day_of(text, "mdy"))
    raise InputError(
        f"{table.place(int(np.argmax(codes == at)))}: the date {texts[at]} is ambiguous, and the other rows do not "
        "settle it. Use --set data.date_order=dmy if the day comes first, or --set data.date_order=mdy for the month."
    )


def _from_numbers(
    table: Table, column: str, numbers: list[float | None], notices: list[Notice]
) -> tuple[list[int | None], Calendar]:
    known = np.sort([number for number in numbers if number is not None])
    typical, key = float(known[len(known) // 2]), key_of(column)
    style = dates.number_style(typical)
    if style == "serial" and (key in ("t", "time") or time_words.unit_named(column) == "day"):
        style = "day"
    days = [None if number is None else dates.day_of_number(number, style) for number in numbers]
    if style not in ("day", "compact"):
        what = "a spreadsheet's serial dates" if style == "serial" else f"{style} since 1970, in UTC"
        notices.append(Notice("numeric-dates", f"The numbers in column {column!r} were read as {what}.", "note"))
    return days, Calendar(dated=style != "day")

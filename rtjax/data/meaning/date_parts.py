"""Dates that stand in several columns: a year or a season beside a week, a month, or a month and a day."""

from dataclasses import replace

import numpy as np

from rtjax.data.files import names, periods, time_words
from rtjax.data.files.cells import key_of, plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import seasons
from rtjax.data.meaning.columns import number_of
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError, Notice


def with_date_from_parts(table: Table, options: ReadOptions) -> Table:
    """Joins the columns of a year and a week, a year and a month, or a year, a month and a day."""
    parts: dict[str | None, str] = {}
    for column in sorted(table.columns[:200], key=lambda c: key_of(c) in time_words.DOUBTFUL):
        parts.setdefault(time_words.unit_named(column), column)
    if season := next(filter(seasons.is_named, table.columns[:200]), None):
        parts.setdefault("year", season)
    if "year" not in parts or not (parts.keys() & {"week", "month"}):
        return table
    if "date" in options.columns:
        name = table.column(options.columns["date"]) if options.columns["date"] != "date" else "date"
        unit = time_words.unit_named(name)
        if unit not in ("week", "month") or isinstance(options.start or options.end, int):
            return table
        units, parts[unit] = [unit], name
    elif any(_is_date_column(table, column) for column in table.columns[:60]):
        return table
    else:
        name = "date"
        units = ["month", "day"] if {"month", "day"} <= parts.keys() else ["week" if "week" in parts else "month"]
    numbers = [_numbers_written(table, parts[unit], unit) for unit in ("year", *units)]
    notices = table.notices
    if found := _years_of_seasons(table, parts["year"], parts[units[0]], units[0]):
        numbers[0], notices = found[0], (*notices, found[1])
    if any(written is None for written in numbers):
        return table
    year, number, *day = numbers
    mark = "-" if day else "-W" if units == ["week"] else "-M"
    written = year + mark + number + ("-" + day[0] if day else "")  # type: ignore[operator]
    written[(year == "") & (number == "")] = ""
    used = [parts[unit] for unit in ("year", *units)]
    kept = [table.column(filtered) for filtered in options.where]
    cells = table.cells.drop(columns=[column for column in used if column not in kept]).assign(**{name: written})
    return replace(table, cells=cells, joined=tuple(used), notices=notices)


def _is_date_column(table: Table, column: str) -> bool:
    if key_of(column) == "date":
        return True
    return key_of(column) not in names.REPORTS and table.kind(column) == "date" and len(table.distinct(column)[1]) > 1


def _numbers_written(table: Table, column: str, unit: str) -> np.ndarray | None:
    """(row,) in plain digits where a cell has a number. None if most have none, or have a year of their own."""
    codes, distinct = table.distinct(column)
    texts = [text_of(value if (number := number_of(value)) is None else number) for value in map(plain, distinct)]
    numbers = [periods.number_in(text, unit) for text in texts]
    least, most = (1700, 2200) if unit == "year" else (0, 54)
    if 2 * sum(number is not None and least <= number <= most for number in numbers) <= sum(map(bool, texts)):
        return None
    return np.array([t if n is None else str(n) for n, t in zip(numbers, texts, strict=True)], dtype=object)[codes]


def _first_years(table: Table, column: str) -> np.ndarray | None:
    """(row,): the first year of a season such as 2024/25, or NaN. None if the column holds no such seasons."""
    codes, distinct = table.distinct(column)
    years = np.array([seasons.first_year(text_of(cell)) for cell in distinct], float)[codes]
    return years if 2 * np.isfinite(years).sum() > np.sum(table.text(column) != "") else None


def _years_of_seasons(table: Table, season: str, column: str, unit: str) -> tuple[np.ndarray, Notice] | None:
    """(row,): the calendar year of each week or month in ``column``. The whole file shows where a season begins."""

    def numbered(part: Table) -> seasons.Numbered | None:
        years, written = _first_years(part, season), _numbers_written(part, column, unit)
        if years is None or written is None:
            return None
        return seasons.Numbered(years, np.array([int(t) if t.isdecimal() else np.nan for t in written]), unit)

    if (own := numbered(table)) is None:
        return None
    every = numbered(table.origin) or own
    known = np.isfinite(every.year + every.number)
    every = seasons.Numbered(every.year[known].astype(int), every.number[known].astype(int), unit)
    shown = seasons.start_by_order(every)
    if (start := shown or seasons.start_by_gap(every)) is None:
        if len(set(own.year[np.isfinite(own.year)])) == 1:
            return None  # the numbers of a single season still give its order
        raise InputError(
            f"{table.name}: nothing shows at which {unit} the seasons in column {season!r} begin. Put the rows in "
            "order of time, or add a column with the calendar year."
        )
    message = (
        f"Column {column!r} was read as {unit}s of the calendar. Those from {start} on are of the first year of the "
        f"season in column {season!r}, and lower ones of its second. If that is wrong, give calendar years or dates."
    )
    years = zip(own.year + (own.number < start), table.text(season), strict=True)
    written = np.array([f"{year:.0f}" if np.isfinite(year) else text for year, text in years], object)
    return written, Notice("season-years", message, "note" if shown or start <= every.number.min() else "warning")

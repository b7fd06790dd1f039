"""One table cut into its series, and the table of their own settings."""

import os
import re
from dataclasses import replace
from typing import Any

from rtjax.data import wording
from rtjax.data.files import time_words
from rtjax.data.files.cells import key_of, kind_of, text_of
from rtjax.data.files.sources import DataSource, in_memory, read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning import roles, timeline
from rtjax.data.meaning.columns import numbers_of
from rtjax.data.observations import Needs, Observations
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.data.role_table import VALUE_ROLES, VISIT_ROLES
from rtjax.errors import InputError, Notice
from rtjax.planning.plans import Plan

_LABEL = re.compile(r"(location_|region_|state_|country_)?name|abbreviation")  # as in a hub's table of locations


def split(source: DataSource, by: str | None, reading: ReadOptions, *, wide: bool = False) -> dict[str, Table]:
    """Each series' part of the table, by name, ready for ``read``. Rows without a name come under the empty one."""
    with wording.python_errors(in_memory(source)):
        return _split(source, by, reading, wide)


def _split(source: DataSource, by: str | None, reading: ReadOptions, wide: bool) -> dict[str, Table]:
    if wide and reading.line_list:
        raise InputError("A line list has no column for each series. Use --by COLUMN in the place of --wide.")
    if wide and by is not None:
        raise InputError("Give --by or --wide, but not both. A file with a column for each date needs only --by.")
    table = read_table(source, reading)
    if not wide and by is None:
        raise InputError(
            "Say how the file is laid out: --by COLUMN if a column names each row's series, or --wide if each series "
            f"has a column of its own. The columns are: {', '.join(table.columns[:20])}."
        )
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows.")
    table = table.select(reading.where)
    filters = [table.column(name) for name in reading.where]
    if by is None:
        return _by_column(table, filters, reading)
    # The names must not be mistaken for counts or groups.
    hidden = {table.column(by)} - {*filters, *(table.column(n) for n in reading.columns.values() if n != "none")}
    pieces = {
        name: replace(part, cells=part.cells.drop(columns=list(hidden))) for name, part in table.split(by).items()
    }
    if "" in pieces and not any(pieces[""].text(column).any() for column in pieces[""].columns):
        del pieces[""]
    if not pieces:
        raise InputError(f"{table.name} has only empty rows.")
    return pieces


def observations_of(series: str, piece: Table, plan: Plan, *, wide: bool, pooled: bool = False) -> Observations:
    """One series, read for its model; if it is ``pooled``, with any emergency visits."""
    if not series:
        raise InputError(f"{piece.place(0)} names no series, nor do {len(piece) - 1} more rows. Name or remove them.")
    needs, reading = plan.model.needs, plan.reading
    if wide:
        wanted = [role for role in needs.required if role in (*VALUE_ROLES, "concentration")] + list(needs.measured)
        wanted = wanted or list(needs.any_of[:1])
        if len(wanted) != 1:
            raise InputError(f"--wide gives a series one column, and this model needs {', '.join(wanted)}. Use --by.")
        reading = replace(reading, columns={wanted[0]: series, "date": piece.columns[0]})
    observations = _with_visits(piece, needs, reading) if pooled and not wide else read(piece, needs, reading)
    return replace(observations, source=f"{series} in {observations.source}")


def _with_visits(piece: Table, needs: Needs, reading: ReadOptions) -> Observations:
    taken = {*needs.required, *needs.optional, *needs.covariates, *needs.measured}
    if reading.line_list or "concentration" in taken or needs.covariates:  # no forecast is learned then
        return read(piece, needs, reading)
    try:
        return read(piece, replace(needs, aside=tuple(role for role in VISIT_ROLES if role not in taken)), reading)
    except InputError as error:
        without = read(piece, needs, reading)
        notice = Notice("unused-column", f"The forecast does not use the emergency visits. {error}")
        return replace(without, notices=(*without.notices, notice))


def settings_by_series(source: DataSource, by: str | None) -> dict[str, dict[str, object]]:
    """From a table with a column of names and a column for each setting. An empty cell sets nothing."""
    table = read_table(source)
    keys = [key_of(column) for column in table.columns]
    called = [key for key in (key_of(by or "series"), "series") if key in keys]
    if not called:
        raise InputError(
            f"The settings table needs a column {by or 'series'!r} that names each row's series. "
            f"Its columns are: {', '.join(table.columns[:20])}."
        )
    names = table.columns[keys.index(called[0])]
    cells = {
        _setting(column): _values(table, column, source)
        for column in table.columns
        if column != names and not _LABEL.fullmatch(key_of(column))
    }
    found: dict[str, dict[str, Any]] = {}
    for row, series in enumerate(table.text(names)):
        if series in found:
            raise InputError(f"{table.place(row)}: {series!r} has a second row of settings. Keep one.")
        found[series] = {key: values[row] for key, values in cells.items() if values[row] != ""}
    return found


def _by_column(table: Table, filters: list[str], reading: ReadOptions) -> dict[str, Table]:
    if others := set(reading.columns) - {"date"}:
        raise InputError(f"With --wide, each column is a series, so leave out --column {others.pop()}=...")
    table = timeline.with_date_from_parts(table, reading)
    date = roles.assign(table, Needs(required=()), reading)[0]["date"]
    shared = list(dict.fromkeys((date, *filters)))
    names = [name for name in table.columns if name not in shared and not _is_time(table, name)]
    if not names:
        raise InputError(f"{table.name} has no column besides its dates, so no series.")
    return {name: replace(table, cells=table.cells[[*shared, name]], inherited=table.shown) for name in names}


def _is_time(table: Table, column: str) -> bool:
    """A year, a week or a second date beside the dates is no series. ``SE`` and ``AR`` may be places."""
    named = time_words.unit_named(column) and key_of(column) not in time_words.DOUBTFUL
    return bool(named) or table.kind(column) == "date"


def _setting(column: str) -> str:
    """``Reporting rate`` is ``reporting_rate``. A third part, as in ``data.where.State``, is the user's own name."""
    parts = column.split(".", 2)
    return ".".join([*map(key_of, parts[:2]), *parts[2:]])


def _values(table: Table, column: str, source: DataSource) -> list[str]:
    """Cells as they would be typed after ``--set``: numbers in plain digits, and files from the table's own folder."""
    texts = list(table.text(column))
    if all(kind_of(text) == "number" for text in texts if text):
        return [text_of(value) for value in numbers_of(table, column, people=key_of(column) == "population")]
    if not isinstance(source, str | os.PathLike):
        return texts
    paths = [os.path.abspath(os.path.join(os.path.dirname(source), text)) for text in texts]
    return [path if "." in text and os.path.isfile(path) else text for text, path in zip(texts, paths, strict=True)]

"""Any file, data frame or array as a table."""

import io
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from rtjax.data.files import containers, frames, json_files, layout, limits, text_files, workbooks
from rtjax.data.files.cells import text_of
from rtjax.data.files.tables import Table
from rtjax.data.options import DEFAULTS, ReadOptions


class ArrowTable(Protocol):
    """A data frame of polars, Arrow or any other library that can hand its columns to Arrow."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


DataSource: TypeAlias = (
    str
    | os.PathLike[str]
    | io.IOBase
    | Table
    | pd.DataFrame
    | pd.Series
    | ArrowTable
    | Mapping[str, ArrayLike]
    | ArrayLike
)


def read_table(source: DataSource, options: ReadOptions = DEFAULTS) -> Table:
    """The table in a file, a stream, a data frame or an array. The content decides, not the file's name."""
    if isinstance(source, Table):
        table = source
    elif isinstance(source, str | os.PathLike | io.IOBase):
        table = _from_bytes(*containers.contents(source), options)
    else:
        table = _from_frame(frames.from_object(source), "the data")
    if in_memory(source) and not table.in_memory:
        table = replace(table, in_memory=True)
    if options.date_order or options.decimal:
        return replace(
            table, date_order=options.date_order or table.date_order, decimal=options.decimal or table.decimal
        )
    return table


def in_memory(source: object) -> bool:
    """Whether the data are an object that only a Python program can have passed."""
    return source.in_memory if isinstance(source, Table) else not isinstance(source, str | os.PathLike)


def _from_bytes(data: bytes, name: str, options: ReadOptions) -> Table:
    data, kind, sheet = containers.unpacked(data, name, options.sheet)
    if kind in ("xlsx", "ods", "xls"):
        rows = workbooks.workbook_rows(data, kind, name, sheet)
        cells, notices = layout.arrange(rows, name, line_list=options.line_list)
        return Table(cells, name, "row", tuple(notices))
    if kind != "text":
        frame, assumed = frames.from_file(data, kind, name, sheet)
        return replace(_from_frame(frame, name), notices=tuple(assumed))
    text, guessed = text_files.decode(data, name, options.encoding)
    if json_files.is_json(text):
        return replace(_from_frame(json_files.records(text, name, sheet), name), notices=tuple(guessed))
    rows, separator = text_files.split(text, name)
    cells, notices = layout.arrange(rows, name, separator, line_list=options.line_list)
    return Table(cells, name, "line", (*guessed, *notices))


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    limits.check_shape(name, *frame.shape)
    index = frame.index
    if any(level is not None and level not in frame.columns for level in index.names) or (
        index.names == [None] and not pd.api.types.is_numeric_dtype(index)
    ):
        frame = frame.reset_index(allow_duplicates=True)
    names = layout.column_names([text_of(column) for column in frame.columns])
    frame = frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1), axis=0)
    ends = {c: frame[c].dt.end_time.dt.normalize() for c in names if isinstance(frame[c].dtype, pd.PeriodDtype)}
    return Table(frame.assign(**ends) if ends else frame, name, "row")

"""Workbooks, Parquet files and gzip, each measured before it is unpacked."""

import gzip
import io
import warnings
import zipfile
import zlib
from typing import Any

import pandas as pd

from rtjax.data.files import limits
from rtjax.data.files.cells import kind_of, text_of
from rtjax.data.files.text_files import Row
from rtjax.errors import InputError, suggest


def unzipped(data: bytes, name: str) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{name} is a damaged gzip file. Fetch or pack it again.") from None
    limits.check_bytes(name, len(data), unpacked=True)
    return data


def parquet_frame(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        limits.check_shape(name, about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check_bytes(name, size, unpacked=True)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{name} is a damaged Parquet file. Write it again.") from None


def workbook_rows(data: bytes, name: str, sheet: str | None) -> list[Row]:
    """The rows that are not empty, of the given sheet or of the only one that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(name, size, limits.MOST_WORKBOOK_BYTES, unpacked=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached) for cached in (True, False)
            )
            title = _choose(values, name, sheet)
            rows = _rows(values[title], name)
            _require_results(rows, _rows(formulas[title], name), name)
            return rows
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its ZIP and XML parsers raise
        raise InputError(f"{name} is not an xlsx workbook, or is damaged. Save it again as xlsx or CSV.") from None


def _choose(book: Any, name: str, sheet: str | None) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        for title in titles:
            if title.strip().casefold() == sheet.strip().casefold():
                return title
        if sheet.isdecimal() and 1 <= int(sheet) <= len(titles):
            return titles[int(sheet) - 1]
        raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    tables = [page.title for page in book.worksheets if page.sheet_state == "visible" and _holds_table(page)]
    if len(tables) > 1:
        raise InputError(
            f'{name} has tables on several sheets: {", ".join(tables)}. Choose one: --set "data.sheet={tables[0]}".'
        )
    return (tables or titles)[0]


def _holds_table(page: Any) -> bool:
    rows = page.iter_rows(max_row=60, max_col=60, values_only=True)
    return sum(sum(kind_of(cell) in ("number", "date") for cell in row) > 1 for row in rows) > 2


def _rows(page: Any, name: str) -> list[Row]:
    page.reset_dimensions()  # the size that a sheet declares is often wrong
    rows, width = [], 1
    for line, cells in enumerate(page.iter_rows(values_only=True), start=1):
        width = max(width, len(cells))
        limits.check_shape(name, line, 1)
        if any(map(text_of, cells)):
            rows.append(
                (line, [cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in cells])
            )
            limits.check_shape(name, len(rows), width)
    return rows


def _require_results(rows: list[Row], formulas: list[Row], name: str) -> None:
    """A program that writes formulas does not work them out, and their cells would pass for missing counts."""
    results = dict(rows)
    found = [
        (line, column < len(results.get(line, ())) and results[line][column] != "")
        for line, cells in formulas
        for column, cell in enumerate(cells)
        if isinstance(cell, str) and cell.startswith("=") and not cell.upper().startswith("=SUM(")
    ]
    if found and not any(worked_out for _, worked_out in found):
        raise InputError(f"{name}, row {found[0][0]}: a formula has no result. Open the workbook and save it again.")

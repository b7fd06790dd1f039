"""The rows of a workbook's sheet. Each is measured before it is unpacked, and no formula is worked out."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import IO, Any
from xml.etree import ElementTree

from rtjax.data.files import limits
from rtjax.data.files.cells import kind_of, text_of
from rtjax.data.files.containers import choose
from rtjax.data.files.text_files import Row
from rtjax.errors import InputError

Cells = Iterable[Sequence[object]]

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"
_SAMPLE = 60


def workbook_rows(data: bytes, kind: str, name: str, sheet: str | None) -> list[Row]:
    """The rows that are not empty, of the given sheet or of the only one that holds a table.

    ``kind`` is ``xlsx``, ``ods`` or ``xls``.
    """
    strict = False
    try:
        if kind != "xls":
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                size = sum(member.file_size for member in archive.infolist())
                limits.check_bytes(name, size, limits.MOST_WORKBOOK_BYTES, unpacked=True)
                if kind == "ods":
                    _measure_ods(archive.open("content.xml"), name)
                elif strict := _is_strict(archive):
                    _measure_strict(archive, name)
        return (_xlsx_rows if kind == "xlsx" and not strict else _calamine_rows)(data, name, sheet)
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException:  # the parsers let anything through, and a panic in Rust is no Exception
        raise InputError(
            f"{name} is a damaged or password-protected .{kind} workbook. Save it again as plain xlsx or CSV."
        ) from None


def _xlsx_rows(data: bytes, name: str, sheet: str | None) -> list[Row]:
    import openpyxl

    def cells(book: Any, title: str) -> Cells:
        book[title].reset_dimensions()  # the size that a sheet declares is often wrong
        return book[title].iter_rows(values_only=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached) for cached in (True, False)
        )
        visible = {page.title: page.sheet_state == "visible" for page in values.worksheets}
        title = _title(visible, lambda title: cells(values, title), name, sheet)
        rows = _rows(cells(values, title), name)
        _require_results(rows, _rows(cells(formulas, title), name), name)
        return rows


def _calamine_rows(data: bytes, name: str, sheet: str | None) -> list[Row]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def cells(title: str) -> Cells:
        return book.get_sheet_by_name(title).to_python(skip_empty_area=False)

    visible = {page.name: page.visible == SheetVisibleEnum.Visible for page in book.sheets_metadata}
    return _rows(cells(_title(visible, cells, name, sheet)), name)


def _is_strict(archive: zipfile.ZipFile) -> bool:
    """Whether it was saved as Strict Open XML, in which openpyxl finds no sheets."""
    return "xl/workbook.xml" in archive.namelist() and _STRICT in archive.read("xl/workbook.xml")


def _measure_strict(archive: zipfile.ZipFile, name: str) -> None:
    """One cell in the far corner would make calamine lay out all the others."""
    from openpyxl.utils import coordinate_to_tuple

    for member in (m for m in archive.namelist() if m.startswith("xl/") and m.endswith(".xml")):
        line = column = height = width = 0
        for event, element in ElementTree.iterparse(archive.open(member), ("start", "end")):
            tag = element.tag.rpartition("}")[2]
            if (event, tag) == ("start", "row"):
                line, column = int(element.get("r", line + 1)), 0
            elif (event, tag) == ("end", "c"):
                line, column = coordinate_to_tuple(place) if (place := element.get("r")) else (line, column + 1)
                if len(element):
                    limits.check_shape(name, height := max(height, line), width := max(width, column))
                element.clear()


def _measure_ods(content: IO[bytes], name: str) -> None:
    """A few bytes can say that a cell is repeated a billion times."""
    line = width = 0
    for _, element in ElementTree.iterparse(content):
        if element.tag == f"{_ODS}table":
            line = width = 0
        elif element.tag == f"{_ODS}table-row":
            line += int(element.get(f"{_ODS}number-rows-repeated", 1))
            column, filled = 0, False
            for cell in element:
                column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
                if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                    width, filled = max(width, column), True
            if filled:
                limits.check_shape(name, line, width)
            element.clear()


def _title(visible: dict[str, bool], cells: Callable[[str], Cells], name: str, sheet: str | None) -> str:
    tables = [title for title in visible if sheet is None and visible[title] and _holds_table(cells(title))]
    return choose(list(visible), tables, name, sheet, "sheet")


def _holds_table(cells: Cells) -> bool:
    kinds = [[kind_of(cell) for cell in row[:_SAMPLE]] for row in islice(cells, _SAMPLE)]
    counts = sum(row.count("number") + row.count("date") > 1 for row in kinds)
    return counts > 2 or sum("date" in row for row in kinds) > _SAMPLE / 4  # a line list may have no numbers


def _rows(cells: Cells, name: str) -> list[Row]:
    rows, width = [], 1
    for line, row in enumerate(cells, start=1):
        width = max(width, len(row))
        limits.check_shape(name, line, 1)
        if any(map(text_of, row)):
            rows.append((line, [c.strip() if isinstance(c, str) else "" if c is None else c for c in row]))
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

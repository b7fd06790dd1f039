"""From the bytes of a delimited file to rows of text."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from rtjax.data.files import limits
from rtjax.data.files.cells import kind_of
from rtjax.errors import InputError, Notice

Row = tuple[int, list]
"""A line number and its cells."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_DECORATION = re.compile(r"```.*|~~~.*|[-=|:+ ]*[-=]{3}[-=|:+ ]*")


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, list[Notice]]:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notices = []
    try:
        text = data.decode(marked or encoding or "utf-8")
    except UnicodeError:
        if marked or encoding:
            raise InputError(f"{name} is not valid {marked or encoding} text. Save it again as CSV UTF-8.") from None
        guess = _code_page(data)
        text = data.decode(guess, "replace")
        message = (
            f"{name} is not valid UTF-8, and was read as {guess}. If names look wrong, use --set data.encoding=NAME."
        )
        notices.append(Notice("encoding-guessed", message, "note"))
    text = text.rstrip("\x00\x1a")
    if "\x00" in text or len(re.findall(r"[\x01-\x08\x0e-\x1f]", text[:2000])) > 5:
        raise InputError(f"{name} is not a table that rtjax can read. {limits.FORMATS}")
    return text.replace("\r\n", "\n").replace("\r", "\n"), notices


def split(text: str, name: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator."""
    if re.match(r"\s*<[?!a-zA-Z]", text):
        kind = "a web page (HTML)" if re.search(r"<(!doctype html|html|table)", text[:2000], re.I) else "XML"
        raise InputError(f"{name} is {kind}, which rtjax does not read. {limits.FORMATS}")
    limits.check_shape(name, text.count("\n"), 1)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.I):
        text = text[declared.end() :]
    separator = declared[1] if declared else _separator(text)
    limits.check_shape(name, 1, text.count(separator) if separator != " " else 0)
    rows: list[Row] = []
    try:
        for line, cells in _records(text, separator):
            filled = [cell for cell in cells if cell]
            if filled and not (filled[0][0] in "`~-=:+|" and _DECORATION.fullmatch(" ".join(filled))):
                rows.append((line, cells))
            if any("\n" in cell and _holds_rows(cell, separator) for cell in filled):
                raise InputError(f"{name}, line {line}: a quotation mark is not closed. Remove it, or close it.")
    except csv.Error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{name}, line {line}: a cell is too long. Is a quotation mark left open?") from None
    return rows, separator


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    lenient = data[:1_000_000].decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 5 * lenient.count("\ufffd"):
        return "utf-8"  # with a few stray bytes
    sample = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", data[:1_000_000])))[:20_000]
    # A few accents among Latin letters give a detector too little to go on, and Western European is the usual case.
    if sum(byte > 127 for byte in sample) < 0.4 * len(sample) or len(sample) < 8:
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _records(text: str, separator: str) -> Iterator[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    for cells in reader:
        yield line, [cell.strip() for cell in cells]
        line = reader.line_num + 1


def _holds_rows(cell: str, separator: str) -> bool:
    lines = [line.split(separator) for line in cell.split("\n")[1:4]]
    return any(len(parts) > 1 and sum(kind_of(part) in ("number", "date") for part in parts) > 1 for parts in lines)


def _separator(text: str) -> str:
    """The one that gives most lines the same several cells, and the most cells that are numbers or dates."""
    sample = "\n".join(line[:2000] for line in text[:500_000].split("\n")[:60])
    scores: dict[str, tuple[int, int]] = {}
    for separator in "\t;|, ":
        rows = [cells for _, cells in _records(sample, separator) if any(cells)]
        several = [cells for cells in rows if len(cells) > 1]
        if len(several) > len(rows) / 3 and not (separator == " " and scores):
            values = sum(kind_of(cell) in ("number", "date") for cells in several[-20:] for cell in cells[:30])
            scores[separator] = (values, max(Counter(map(len, several)).values()))
    return max(scores, key=scores.__getitem__, default=",")

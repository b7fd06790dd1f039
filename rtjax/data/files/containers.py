"""The bytes of a file, out of any compression or archive, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, cast

from rtjax.data.files import limits
from rtjax.errors import InputError, suggest

STANDARD_INPUT = "-"

_MOST_LAYERS = 3
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1",
    "Arrow": rb"ARROW1|\xff\xff\xff\xff",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x69\x6c\x6e-\x73][\x01\x02]\x01\x00",
    "R data": rb"RD[AX][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_NOT_READ = {
    "a PDF document": rb"%PDF-",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SQLite database": rb"SQLite format 3",
    "an Access database": rb".{4}Standard (Jet|ACE) DB",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar",
    "a Zstandard file": rb"\x28\xb5\x2f\xfd",
    "an RTF document": rb"\{\\rtf",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
}
_ZIPPED_DOCUMENTS = {
    "xl/workbook.bin": "a binary (.xlsb) workbook",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}
_BESIDE_TABLES = re.compile(r"(?i)^(read_?me|licen[cs]e|metadata)|\.(pdf|md|docx?|html?|xml|png|jpe?g)$")


def contents(source: str | os.PathLike[str] | io.IOBase) -> tuple[bytes, str]:
    """The bytes of a file, of a stream or of standard input, and a name for messages."""
    if isinstance(source, io.IOBase):
        data, name = cast(IO[bytes], source).read(limits.MOST_BYTES + 1), "the data"
    elif os.fspath(source) == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("The file - stands for standard input, but nothing is piped to it. Name a file.")
        data, name = _read_once(getattr(sys.stdin, "buffer", sys.stdin)), "standard input"
    else:
        path = Path(source).expanduser()
        data, name = _read_file(path), path.name or str(path)
    limits.check_bytes(name, len(data))
    return data.encode() if isinstance(data, str) else data, name


def unpacked(data: bytes, name: str, sheet: str | None) -> tuple[bytes, str, str | None]:
    """The innermost file and its format, with ``sheet`` unless that was used to choose the file in an archive."""
    for _ in range(_MOST_LAYERS + 1):
        kind = next((kind for kind, start in _SIGNATURES.items() if re.match(start, data)), "text")
        try:
            if kind == "zip":
                with zipfile.ZipFile(io.BytesIO(data)) as archive:
                    if workbook := _workbook_kind(archive, name):
                        return data, workbook, sheet
                    data, sheet = _member(archive, name, sheet)
            elif opener := {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}.get(kind):
                data = opener(io.BytesIO(data)).read(limits.MOST_BYTES + 1)  # type: ignore[operator]
            else:
                _refuse_other_formats(data, kind, name)
                return data, kind, sheet
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError):
            what = "ZIP archive or workbook" if kind == "zip" else f"{kind} file"
            raise InputError(f"{name} is a damaged {what}. Fetch or save it again.") from None
        limits.check_bytes(name, len(data), unpacked=True)
    raise InputError(f"{name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def choose(titles: list[str], tables: list[str], name: str, wanted: str | None, part: str) -> str:
    """Among the sheets, files or objects of a container: the one that is ``wanted``, or the only one of ``tables``."""
    if wanted is not None:
        for form in (str, lambda title: PurePosixPath(title).name):
            for title in titles:
                if form(title).strip().casefold() == wanted.strip().casefold():
                    return title
        if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise InputError(f"{name} has no {part} {wanted!r}. {suggest(wanted, titles[:40])}")
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables in several {part}s: {', '.join(tables[:20])}. "
            f'Choose one: --set "data.sheet={tables[0]}".'
        )
    if not titles:
        raise InputError(f"{name} holds no table. {limits.FORMATS}")
    return (tables or titles)[0]


def _read_file(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        limits.check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else file.read(limits.MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path)!r:.200}. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{str(path)!r:.200} cannot be read: {error.strerror}.") from None


@lru_cache(maxsize=1)
def _read_once(stream: IO[bytes]) -> bytes:
    """A batch reads its data again for each run file."""
    return stream.read(limits.MOST_BYTES + 1)


def _refuse_other_formats(data: bytes, kind: str, name: str) -> None:
    found = [what for what, start in _NOT_READ.items() if kind == "text" and re.match(start, data, re.S)]
    if kind == "xls" and "WordDocument".encode("utf-16-le") in data and "Workbook".encode("utf-16-le") not in data:
        found = ["a Word document"]
    if found:
        raise InputError(f"{name} is {found[0]}, which rtjax does not read. {limits.FORMATS}")


def _workbook_kind(archive: zipfile.ZipFile, name: str) -> str | None:
    members = set(archive.namelist())
    found = [what for member, what in _ZIPPED_DOCUMENTS.items() if member in members]
    if members and all(member.endswith(".npy") for member in members):
        found = ["a NumPy file"]
    if {"mimetype", "content.xml"} <= members:
        if b"spreadsheet" in archive.open("mimetype").read(100):
            return "ods"
        found = ["an OpenDocument text or presentation"]
    if found:
        raise InputError(f"{name} is {found[0]}, which rtjax does not read. {limits.FORMATS}")
    return "xlsx" if any(member.startswith("xl/") for member in members) else None


def _member(archive: zipfile.ZipFile, name: str, sheet: str | None) -> tuple[bytes, str | None]:
    files = [f for f in archive.namelist() if not f.endswith("/") and not re.search(r"(^|/)(\.[^/]|__MACOSX)", f)]
    tables = [file for file in files if not _BESIDE_TABLES.search(PurePosixPath(file).name)]
    inner = len(tables) == 1 and tables[0].lower().endswith((".xlsx", ".xls", ".ods", ".rda", ".rdata", ".json"))
    member = archive.getinfo(choose(files, tables, name, None if inner else sheet, "file"))
    if member.flag_bits & 1:
        raise InputError(f"{name} is a password-protected ZIP archive. Unpack it first.")
    limits.check_bytes(name, member.file_size, unpacked=True)
    with archive.open(member) as file:
        return file.read(limits.MOST_BYTES + 1), sheet if inner else None

"""The most and the least that rtjax reads. ``docs/input.md`` lists the same numbers."""

from rtjax.errors import InputError

MOST_BYTES = 200_000_000
MOST_WORKBOOK_BYTES = 50_000_000
MOST_ROWS = 2_000_000
MOST_CELLS = 20_000_000
MOST_DAYS = 7_305
MOST_STEPS = 50_000
MOST_STEP = 92
MOST_COUNT = 1e10
LEAST_ROWS = 4
LEAST_DAYS = 7
STRAY_GAP = 180
MOST_STRAYS = 3
"""Up to this many dates that lie over ``STRAY_GAP`` days from the rest are taken for mistyped."""

FORMATS = "Save the table as CSV, xlsx or Parquet."

_FIX = "Save only the rows and columns that you need, as CSV."


def check_bytes(name: str, size: int, most: int | None = None, *, unpacked: bool = False) -> None:
    most = most or MOST_BYTES
    if size > most:
        verb = "unpacks to" if unpacked else "is"
        raise InputError(f"{name} {verb} more than the limit of {most // 1_000_000} MB. {_FIX}")


def check_shape(name: str, rows: int, columns: int) -> None:
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(f"{name} is over the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. {_FIX}")

"""Numbers, dates and users' own text, written so that each stays what it is in CSV, JSON and a terminal."""

import json
import math
import re

import numpy as np
import pandas as pd

from rtjax.core.settings import to_plain
from rtjax.results.terminal import printable as printable

_FORMULA = re.compile(r"'|[\t\r\n]|\s*[=+\-@]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")


def csv_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe; so does text that already has one."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def csv_text(cell: str) -> str:
    """The text that ``csv_cell`` was given."""
    return cell.removeprefix("'")


def csv_bytes(table: pd.DataFrame) -> bytes:
    """A table as CSV in UTF-8, with ISO dates, ten significant digits and no cell that is a formula."""
    safe = table.rename(columns=csv_cell)
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        changed = {
            value: cell for value in safe[name].astype(object).unique() if (cell := csv_cell(value)) is not value
        }
        if changed:
            safe[name] = safe[name].astype(object).replace(changed)
    text = safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")
    return text.encode(errors="backslashreplace")


def json_bytes(value: object) -> bytes:
    """Strict JSON, in which a number that is not finite is ``null``."""
    return (json.dumps(_finite(to_plain(value)), indent=2, allow_nan=False) + "\n").encode()


def number(value: object) -> str:
    """A value for people to read: three significant digits, whole counts, and nothing for NaN."""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return "" if pd.isna(value) else str(pd.Timestamp(value).date())
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else f"{value:,.0f}" if 100 <= abs(float(value)) < 1e12 else f"{value:.3g}"
    return "" if value is None or value is pd.NA else str(value)


def date_label(date: object, unit: str = "day") -> str:
    """An entry of a ``date`` column, which may be a number of some ``unit``."""
    return number(date) if isinstance(date, pd.Timestamp | np.datetime64) else f"{unit} {date:.9g}"


def percent(probability: float) -> str:
    """Draws cannot show that anything is certain."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def share(value: float) -> str:
    """A proportion in percent, to three digits. NaN is nothing."""
    return "" if math.isnan(value) else f"{100 * value:.3g}%"


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

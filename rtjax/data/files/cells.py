"""Single cells: their text, and whether they look like a number or a date."""

import datetime
import numbers
import re
import unicodedata
from typing import Literal

import numpy as np
import pandas as pd

from rtjax.data.files import dates, numerals

Kind = Literal["missing", "number", "date", "text"]

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "-", "--", "–", "—", "."}
_MISSING |= {"?", "unknown", "unk", "not known", "not available", "unbekannt", "inconnu", "desconocido"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def text_of(cell: object) -> str:
    """A cell as a label. A whole number has no decimals, and a date no time of day."""
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return cell.date().isoformat()
    return str(cell)


def plain(cell: object) -> str | float | None:
    """A cell as a value: a number if it is stored as one, None if it is missing, and otherwise text in plain digits."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return None if cell != cell else float(cell)
    text = text_of(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")
    if text.startswith(("'", '="')):  # how spreadsheets are told to keep a value as it is
        text = text.strip("'=\"")
    return None if text.lower() in _MISSING else text


def kind_of(cell: object) -> Kind:
    value = plain(cell)
    if value is None:
        return "missing"
    if isinstance(value, float):
        return "number"
    if dates.looks_like_date(value):
        return "date"
    if numerals.is_withheld(value):
        return "missing"
    return "number" if numerals.readings(value.removesuffix("%").strip()) else "text"


def key_of(name: str) -> str:
    """A column's name without letter case, accents or punctuation: ``New Cases`` and ``newCases`` are ``new_cases``."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", name)
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced.casefold()) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", "_", bare).strip("_")

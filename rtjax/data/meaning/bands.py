"""Labels of groups. Those that read as ages are matched by the ages that they cover, and any others by their text."""

import math
import re
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtjax.data.files.names import is_total
from rtjax.errors import InputError, suggest

_OLDEST = 110  # a band that reaches this age has no upper end
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"\b({'|'.join(_MONTHS)})\b")
_WORDS = re.compile(r"(?<![a-z])(aged?|ages|years?|yrs?|y|old)(?![a-z])")
_FORMS = (
    (r"(\d+)(?:[-_–—]|to)(\d+)", lambda low, high: (low, high)),
    (r"\[(\d+),(\d+)\)", lambda low, high: (low, high - 1)),
    (r"(\d+)[-_]?(?:\+|plus|(?:and|or)(?:over|older|above))", lambda low: (low, math.inf)),
    (r"(?:>=|≥)(\d+)", lambda low: (low, math.inf)),
    (r"\[(\d+),inf[\])]", lambda low: (low, math.inf)),
    (r"(?:<|under)(\d+)", lambda high: (0, high - 1)),
    (r"(\d+)", lambda age: (age, age)),
)


class Band(NamedTuple):
    """Whole years of age, with both ends included."""

    low: float
    high: float

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"{self.low:g}+"
        return f"{self.low:g}" if self.low == self.high else f"{self.low:g}-{self.high:g}"


def meaning(label: str) -> Band | str:
    """What a label stands for: equal for ``00_04`` and ``0-4``, and for ``North`` and ``north``."""
    text = " ".join(label.casefold().split())
    bare = _WORDS.sub("", text)
    if was_date(label):
        bare = _MONTH.sub(lambda month: str(_MONTHS.index(month[0]) + 1), bare)
        bare = "-".join(sorted(bare.split("-"), key=int))
    for pattern, ends in _FORMS:
        if found := re.fullmatch(pattern, bare.replace(" ", "").strip("_")):
            low, high = ends(*map(int, found.groups()))
            if low <= high and low < _OLDEST:
                return Band(low, math.inf if high >= _OLDEST else high)
    return text


def was_date(label: str) -> bool:
    """Whether a spreadsheet has turned a band into a date, as it does 5-11 into ``05-Nov``."""
    return bool(re.fullmatch(r"\d\d?-@|@-\d\d", _MONTH.sub("@", label.strip().casefold())))


def in_order(labels: Sequence[str]) -> tuple[str, ...]:
    """Age bands from the youngest, then other groups by name."""
    return tuple(sorted(labels, key=lambda label: (isinstance(meaning(label), str), meaning(label))))


def overlap(one: str, other: str) -> bool:
    """Whether somebody could be in both groups."""
    a, b = meaning(one), meaning(other)
    return a.low <= b.high and b.low <= a.high if isinstance(a, Band) and isinstance(b, Band) else a == b


def require_distinct(labels: Sequence[str], where: str, fix: str) -> None:
    """Refuse groups that would count somebody twice."""
    pairs = [pair for pair in combinations(labels, 2) if overlap(*pair)]
    pairs += [(a, b) for a in labels for b in labels if is_total(a) and a != b]
    if pairs:
        named = [label for pair in pairs for label in pair]
        widest = max(labels, key=named.count)
        other = next(b if a == widest else a for a, b in pairs if widest in (a, b))
        raise InputError(f"{where}: the group {widest!r} overlaps {other!r}, so people would be counted twice. {fix}")


def membership(parts: Sequence[str], wholes: Sequence[str], where: str, wholes_from: str) -> np.ndarray:
    """(wholes, parts): 1 where a part lies within a whole. A part outside them all has a column of zeros.

    Raises:
        InputError: Unless the parts, which are the groups of ``where``, make up each whole exactly.
    """
    inside = np.array([[overlap(part, whole) for part in parts] for whole in wholes])
    for whole, row in zip(wholes, inside, strict=True):
        own = in_order([part for part, member in zip(parts, row, strict=True) if member])
        if not own:
            raise InputError(f"{where} lacks the group {whole!r} of {wholes_from}. {suggest(whole, in_order(parts))}")
        if isinstance(band := meaning(whole), Band):
            _require_tiled(band, own, where, f"the group {whole!r} of {wholes_from}")
    return inside.astype(float)


def _require_tiled(band: Band, parts: Sequence[str], where: str, whole: str) -> None:
    age, until = band.low, band.high
    for part in parts:
        own = meaning(part)
        assert isinstance(own, Band)
        if own.low < band.low or own.high > band.high:
            raise InputError(
                f"{where} has the band {part!r}, which reaches outside {whole} and cannot be split. "
                "Give it in finer bands, or choose wider groups with the setting groups."
            )
        if own.low > age:
            until = own.low - 1
            break
        age = own.high + 1
    if age <= until and age != math.inf:
        raise InputError(f"{where} lacks the ages {Band(age, until)} of {whole}. Add them.")

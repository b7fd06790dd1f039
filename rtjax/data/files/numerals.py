"""Numbers as people write them, with either decimal mark and any mark between thousands."""

import re
from collections.abc import Iterable

import numpy as np


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_STYLES = {
    "point": (_pattern(".", ","), str.maketrans("", "", ", '")),
    "comma": (_pattern(",", "."), str.maketrans(",", ".", ". '")),
}
_BELOW = re.compile(r"(?:<|&lt;|lt|less than|fewer than|under|below|menos de|moins de|unter) ?(\d{1,4})\*?", re.I)
_AT_MOST = re.compile(r"(?:<=|=<|≤|≦) ?(\d{1,4})|(\d{1,4}) or (?:fewer|less)", re.I)
_BETWEEN = re.compile(r"(\d) ?(?:-|–|to) ?(\d\d?)", re.I)
_MARK = re.compile(r"\*{1,3}|[†‡^~]|[(\[][cs*][)\]]|supp\.?|(?:data )?sup?pressed|masked|redacted|withheld", re.I)


def bounds(text: str) -> tuple[int, int] | None:
    """The least and the most that a count such as ``<5`` or ``1-4`` can be."""
    if (match := _BELOW.fullmatch(text)) and int(match[1]) > 0:
        return 0, int(match[1]) - 1
    if match := _AT_MOST.fullmatch(text):
        return 0, int(match[1] or match[2])
    if (match := _BETWEEN.fullmatch(text)) and int(match[1]) < int(match[2]):
        return int(match[1]), int(match[2])
    return None


def is_mark(text: str) -> bool:
    """Whether the text stands for a suppressed count without saying how large that may be, as ``*`` does."""
    return bool(_MARK.fullmatch(text))


def is_withheld(text: str) -> bool:
    """Whether the text is a mark or an upper bound. ``1-4`` is not, as it is more often an age band."""
    return is_mark(text) or bool(_BELOW.fullmatch(text) or _AT_MOST.fullmatch(text))


def readings(text: str) -> dict[str, float]:
    """What the text means under each decimal mark that can explain it. Empty if it is no number."""
    if text.isascii() and text.isdigit():
        return dict.fromkeys(_STYLES, float(text))
    return {mark: float(text.translate(table)) for mark, (form, table) in _STYLES.items() if form.fullmatch(text)}


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text cannot do without."""
    return {next(iter(found)) for text in texts if len(found := readings(text)) == 1}


def smoother_mark(point: np.ndarray, comma: np.ndarray) -> str | None:
    """The reading of a series, both (row,), under which 1.234 lies nearer its unambiguous neighbours, if any."""
    known = np.isfinite(point) & (point != 0)
    point, comma = np.abs(point[known]), np.abs(comma[known])
    borders = np.flatnonzero(np.diff(point != comma))
    if not len(borders):
        return None
    jumps = [np.abs(np.diff(np.log(values)))[borders].mean() for values in (point, comma)]
    return None if abs(jumps[0] - jumps[1]) < np.log(10) else "point" if jumps[0] < jumps[1] else "comma"

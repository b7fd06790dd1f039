"""Dates as people write them, as days since 1970."""

import datetime
import re
from collections.abc import Iterable

from rtjax.data.files import calendar_words

ORDERS = ("dmy", "mdy")

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25_569
_TIME = re.compile(
    r"(?:T|,?\s+)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[AP]M)?\s*(?:Z|UTC|GMT)?(?:[+-]\d\d(?::?\d\d)?)?$", re.I
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{4}|\d\d?)\.?", re.ASCII)
_EAST_ASIAN = re.compile(r"(\d{4})\s?[年년]\s?(\d\d?)\s?[月월]\s?(\d\d?)\s?[日일]")
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)", re.I)
_ISO_WEEKDAY = re.compile(r"(\d{4})-?W(\d\d)-([1-7])", re.I)
_PERIOD = re.compile(r"\d{4}-\d\d-\d\d ?(?:/|-|–|to) ?(\d{4}-\d\d-\d\d)")
_WORD_AT_EDGE = re.compile(r"^([^\W\d_]+(?:-feira)?)\.?,?\s+(?=\d)|(?<=[\d.日일]),?\s*\(?([^\W\d_日일]+|日)\.?\)?$")
_ERAS = {"令和": 2018, "R": 2018, "平成": 1988, "H": 1988, "昭和": 1925, "民國": 1911, "民国": 1911}  # year 0 of each
_ERA = re.compile(rf"^({'|'.join(_ERAS)})\s?(\d{{1,3}}|元)(?=\s?年|\.\d\d?\.\d|/\d\d?/\d)")


def looks_like_date(text: str) -> bool:
    return any(day_of(text, order) is not None for order in ORDERS)


def without_time(text: str) -> str:
    return _TIME.sub("", text)


def day_of(text: str, order: str) -> int | None:
    """The day that the text names, or None. ``order`` matters only where the text leaves it open.

    A time of day and a time zone are ignored. An ISO week stands for its Sunday, and a range for its last day.
    """
    if not 6 <= len(text) <= 60:
        return None
    text = without_time(_WEEKDAY.sub("", text))
    text = _ERA.sub(lambda era: str(_ERAS[era[1]] + (1 if era[2] == "元" else int(era[2]))), text)
    if match := _PERIOD.fullmatch(text):
        text = match[1]
    text = _without_weekday(text)
    try:
        if match := _ISO_WEEKDAY.fullmatch(text):
            return datetime.date.fromisocalendar(*map(int, match.groups())).toordinal() - _EPOCH
        if match := _NUMERIC.fullmatch(text):
            parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
            return _day(parts["y"], int(parts["m"]), int(parts["d"]))
        if match := _EAST_ASIAN.fullmatch(text):
            return _day(match[1], int(match[2]), int(match[3]))
        if match := _WEEK.fullmatch(text):
            return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 7).toordinal() - _EPOCH
        return _with_month_name(text)
    except ValueError:
        return None


def possible_orders(texts: Iterable[str]) -> list[str]:
    """The orders of day and month that explain the most of these dates. Only one if it makes no difference."""
    distinct = list(texts)
    days = {order: [day_of(text, order) for text in distinct] for order in ORDERS}
    if days["dmy"] == days["mdy"]:
        return ["dmy"]
    failures = {order: found.count(None) for order, found in days.items()}
    return [order for order in ORDERS if failures[order] == min(failures.values())]


def number_style(typical: float) -> str:
    """What the numbers in a column of dates are, to judge by a typical one."""
    if 18_000_101 <= typical <= 22_001_231:
        return "compact"
    if 20_000 <= typical <= 80_000:
        return "serial"
    if 1e8 <= typical <= 5e9:
        return "seconds"
    return "milliseconds" if 1e11 <= typical <= 5e12 else "day"


def day_of_number(number: float, style: str) -> int | None:
    if not abs(number) < 1e13:
        return None
    if style == "compact":
        digits = f"{number:.0f}"
        return day_of(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", "ymd")
    if style == "serial":
        return int(number) - _SPREADSHEET_EPOCH
    if style == "day":
        return int(number) if number.is_integer() and abs(number) < 100_000 else None
    return int(number // (86_400 if style == "seconds" else 86_400_000))


def _without_weekday(text: str) -> str:
    """``Mo, 01.01.2024`` and ``2024年1月1日(月)`` without the name of the day."""
    if match := _WORD_AT_EDGE.search(text):
        rest = text[: match.start()] + text[match.end() :]
        if (_NUMERIC.fullmatch(rest) or _EAST_ASIAN.fullmatch(rest)) and calendar_words.is_weekday(
            match[1] or match[2]
        ):
            return rest
    return text


def _with_month_name(text: str) -> int | None:
    figures = re.findall(r"\d+", text)
    if len(figures) != 2:
        return None
    year, day = figures if len(figures[0]) == 4 else figures[::-1]
    if len(day) > 2 or len(year) not in (2, 4) or re.search(r"\d\s?(?:-|–|to)\s?\d", text):  # not "Age 15-24"
        return None
    month = calendar_words.month_in(text)
    return None if month is None else _day(year, month, int(day))


def _day(year: str, month: int, day: int) -> int | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return datetime.date(century + int(year), month, day).toordinal() - _EPOCH

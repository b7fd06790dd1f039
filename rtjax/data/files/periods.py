"""Weeks and months of a year as people write them, and the day on which each ends."""

import calendar
import datetime
import re
from typing import NamedTuple

from rtjax.data.files import calendar_words, time_words

WEEK_KINDS = ("iso", "mmwr")

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_YEAR = r"(?P<year>(?:1[789]|2[01])\d\d)"
_GAP = r"[-/_.,:\s]*"
_WORD = r"(?P<word>[^\W\d_]+(?: [^\W\d_]+)?)"
_NUMBERED = [
    re.compile(form)
    for form in (
        rf"{_YEAR}{_GAP}{_WORD}{_GAP}(?P<number>\d\d?)",
        rf"{_WORD}{_GAP}(?P<number>\d\d?)(?:[-/_.,\s]+|\s(?:of|de)\s){_YEAR}",
        rf"(?P<number>\d\d?)\.?\s?{_WORD}{_GAP}{_YEAR}",
        rf"{_WORD}{_GAP}{_YEAR}{_GAP}(?P<number>\d\d)",
        rf"{_YEAR}\s?[年년]\s?[第제]?(?P<number>\d\d?)\s?{_WORD}",
        rf"{_YEAR}(?:\s?[-/_]\s?|\s)(?P<number>\d\d?)",
        rf"(?P<number>\d\d?)\s?[-/_]\s?{_YEAR}",
    )
]
_AS_NUMBER = [re.compile(form) for form in (rf"{_YEAR}\.?(?P<number>\d\d)", rf"(?P<number>\d\d)\.{_YEAR}")]
_MONTH_NAME = re.compile(rf"{_YEAR}\D+|\D+(?P<late>(?:1[789]|2[01])\d\d)|[^\W\d_]+-(?P<short>\d\d)")


class Period(NamedTuple):
    year: int
    number: int
    unit: str | None
    """``week`` or ``month``, or None where the text could be either, as ``2024-03`` can."""


def parse(text: str, *, numbers: bool = False) -> Period | None:
    """The period that the text names. With ``numbers``, it may also be written as one, like ``202413``."""
    if not 5 <= len(text) <= 40:
        return None
    for form in (*_NUMBERED, *(_AS_NUMBER if numbers else ())):
        if (match := form.fullmatch(text)) and 0 <= int(match["number"]) <= 54:
            word = match.groupdict().get("word")
            unit = word and ("week" if time_words.is_week_word(word) else time_words.unit_named(word))
            unit = "month" if word in ("M", "m") else unit
            if not word or unit in ("week", "month"):
                return Period(int(match["year"]), int(match["number"]), unit)
    if (match := _MONTH_NAME.fullmatch(text)) and (month := calendar_words.month_in(text)):
        short = int(match["short"] or 0)
        return Period(int(match["year"] or match["late"] or short + (2000 if short < 69 else 1900)), month, "month")
    return None


def number_in(text: str, unit: str) -> int | None:
    """The number of a day, week or month that is written without its year: ``13``, ``W13``, ``Week 13``, ``March``."""
    match = re.fullmatch(r"第?(\D*?)[-_.\s]*(\d{1,5})(?:\.0*)?\s?(\D*)", text)
    if not match:
        return calendar_words.month_in(text) if unit == "month" and not re.search(r"\d", text) else None
    word = (match[1] + match[3]).strip()
    named = time_words.is_week_word(word) if unit == "week" else time_words.unit_named(word) == unit
    return int(match[2]) if not word or named or word.casefold() == unit[0] else None


def week_end(year: int, week: int, kind: str) -> int | None:
    """The Sunday of an ISO week or the Saturday of an MMWR week, in days since 1970. None if there is no such week."""
    from epiweeks import Week

    try:
        return Week(year, week, "iso" if kind == "iso" else "cdc").enddate().toordinal() - _EPOCH
    except ValueError:
        return None


def month_end(year: int, month: int) -> int | None:
    if not 1 <= month <= 12:
        return None
    return datetime.date(year, month, calendar.monthrange(year, month)[1]).toordinal() - _EPOCH

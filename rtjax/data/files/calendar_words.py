"""The names of months and weekdays in the common languages."""

import re
import unicodedata
from collections import defaultdict
from functools import cache

_ENGLISH = "january february march april may june july august september october november december"
_LOCALES = (  # not Croatian, whose months have the names that Polish and Czech give to others
    "en de de_AT fr es es_PE it pt nl ca ro sv da nb fi et lv lt pl cs sk sl hu "
    "el tr ru uk bg sr_Latn id ms sw af ar he"
)
_SHORT = {"mrz": 3, "mrt": 3}  # usual in spreadsheets, and no beginning of a name
_FILLERS = {"st", "nd", "rd", "th", "de", "del", "of", "er", "o", "den", "le", "г", "р", "r", "года", "feira"}


def month_in(text: str) -> int | None:
    """The month that a date's words name. Beside it they may only name a weekday."""
    words = [word for word in re.findall(r"[^\W\d_]+", _bare(text)) if word not in _FILLERS]
    if len(words) == 1 and len(words[0]) >= 3:
        for month, name in enumerate(_ENGLISH.split(), start=1):
            if name.startswith(words[0]):
                return month
    if len(words) == 1:
        return _names()[0].get(words[0]) if len(words[0]) >= 3 else None
    if len(words) == 2:
        months, weekdays = _names()
        return next((months[a] for a, b in (words[::-1], words) if a in months and b in weekdays), None)
    return None


def is_weekday(word: str) -> bool:
    return _bare(word).removesuffix("-feira") in _names()[1]


def _bare(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


@cache
def _names() -> tuple[dict[str, int], set[str]]:
    """From the Unicode CLDR. A name, or the beginning of one, that could be either of two months is left out."""
    from babel import Locale

    whole, begun, weekdays = defaultdict(set), defaultdict(set), set()
    for code in (*_LOCALES.split(), "ja", "ko", "zh"):
        locale = Locale.parse(code)
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                weekdays |= {re.split(r"[-.]", _bare(name))[0] for name in locale.days[context][width].values()}
                for month, name in locale.months[context][width].items():
                    word = re.split(r"[ ’]", _bare(name).rstrip("."))[-1]
                    whole[word].add(month)
                    for length in range(3, len(word)):
                        begun[word[:length]].add(month)
    months = {word: min(found) for word, found in (begun | whole).items() if len(found) == 1}
    return months | _SHORT, weekdays

"""What a column's name says of time: days, weeks, months or years, and weeks of which kind."""

import re
from functools import lru_cache

from rtjax.data.files.cells import key_of

_WORDS = {
    "day": "day days jour jours tag tage dia dias giorno giorni dag dagen dzien den nap ziua paiva gun hari ngay "
    "день дни доба ημέρα يوم 日 天 日数 일",
    "week": "week weeks wk wks ww woche wochen kw semaine semaines semana semanas settimana settimane setmana weken "
    "vecka uke uge viikko tydzien tyden tyzden teden saptamana het hafta minggu tuan wiki ew weekofyear se sem w "
    "неделя тиждень седмица εβδομάδα أسبوع الأسبوع שבוע 周 週 周次 週次 주 주차",
    "month": "month months mo mth mm monat monate mois mes meses mese mesi maand manad maned kuukausi miesiac mesic "
    "honap luna ay bulan thang mwezi месяц місяць μήνας شهر الشهر 月 月份 월",
    "year": "year years yr yyyy jahr jahre annee an ano anos anio anno any jaar ar vuosi rok ev anul yil tahun nam "
    "год рік έτος سنة السنة 年 年份 년 연도",
}
_UNITS = {key_of(word): unit for unit, words in _WORDS.items() for word in words.split()}
_UNITS |= {f"{key_of('第')}{key_of(word)}": "week" for word in ("周", "週")}
DOUBTFUL = {"se", "sem", "w", "mm", "mo", "an", "any", "ar", "ev", "den", "het", "nam", "gun", "wiki"}
"""Words that mean other things too, such as a standard error. They count only where nothing else is on offer."""

_BEFORE = "epi|iso|mmwr|cdc|kalender|melde|berichts|year|yr|yyyy|jahr"
_AFTER = "number|nummer|num|nr|no"
_FILLER = re.compile(
    rf"{_BEFORE}|{_AFTER}|n|of|the|de|del|da|do|di|la|id|index|code|calendar|calendario|epidemiolog\w*|epid|numero|"
    r"current|report|reporting|reported|notification|notificacion|notificacao|onset|surveillance|study|outbreak|epidemic"
)
_MMWR = re.compile(r"mmwr|(^|_)cdc|(^|_)epi_?(week|wk|year)|epidemiologic(al|a)?(_|$)|sem\w*_epi(_|$)|^(se|ew)$")
_ISO = re.compile(r"(^|_)iso(_|week|wk|year|$)|(^|_)kw(_|$)|kalenderwoche|meldewoche")


def unit_named(name: str) -> str | None:
    """The unit, if the name says nothing else: ``MMWR week`` and ``year_week`` are weeks, ``cases per week`` is not."""
    words = _words(name)
    units = {unit for _, unit in words if unit}
    if any(not unit and not _FILLER.fullmatch(word) for word, unit in words) or len(units - {"year"}) > 1:
        return None
    return next(iter(units - {"year"} or units), None)


def unit_mentioned(name: str) -> str | None:
    """The unit of a column that is known to hold times, such as ``days since the first case``."""
    units = [unit for word, unit in _words(name) if unit and word not in DOUBTFUL]
    return unit_named(name) or next((unit for unit in units if unit != "year"), next(iter(units), None))


def is_week_word(word: str) -> bool:
    """Whether a word within a cell, as in ``2024-KW13`` or ``S13``, means week."""
    return word.casefold() in ("s", "v") or unit_named(word) == "week"


def weeks_named(names: list[str]) -> str | None:
    """``iso`` or ``mmwr``, if the names of the columns of time say which."""
    keys = [key_of(name) for name in names]
    if any(_ISO.search(key) for key in keys):
        return None if any("mmwr" in key for key in keys) else "iso"
    return "mmwr" if any(_MMWR.search(key) for key in keys) else None


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[tuple[str, str | None], ...]:
    """Each word with its unit, if it has one. ``epiweek`` and ``weeknum`` are weeks."""
    found = []
    for word in key_of(name).split("_"):
        stem = re.sub(rf"^(?:{_BEFORE})+(?=..)|(?<=..)(?:{_AFTER})$", "", word)
        last = re.sub(r"^(?:epi|iso|mmwr|cdc)", "", word)
        found.append((word, _UNITS.get(word) or _UNITS.get(stem) or _UNITS.get(last)))
    return tuple(found)

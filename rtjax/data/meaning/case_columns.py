"""The columns of a line list, in which each row is a case: its dates, its group, and whether it was imported."""

import re
import shlex

import numpy as np
import pandas as pd

from rtjax.data.files import names, time_words
from rtjax.data.files.cells import key_of, plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import timeline
from rtjax.data.observations import VALUE_ROLES, Needs
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError

_ONSET = re.compile(r"onset|symptom|sympt|sintoma|sintomi|erkrank|refdatum|debut|sin_pri|発症|发病")
_BIRTH = re.compile(r"birth|(^|_)dob(_|$)|geburt|naissance|nacimiento|nasc")
_REPORT = re.compile(r"report|notif|melde|declar|報告|报告")
_CONFIRMATION = re.compile(r"confirm|diagnos|result|sample|specimen|swab|(^|_)(test|lab)|muestra|prelevement")
_EVENTS = {"deaths": re.compile(r"death|died|deces|obito|fallec"), "admissions": re.compile(r"admi|hospitali")}
_PERSONAL = {"name", "first_name", "last_name", "surname", "patient_name", "nombre", "nom", "case", "caso", "no"}
_IMPORTED = {"imported", "import", "importado", "importe", "importiert", "importato", "travel", "travel_related"}
_IMPORTED |= {"overseas", "abroad", "travel_associated"}
_LOCAL = {"local", "locally_acquired", "autochthonous", "autoctono", "autochtone", "domestic", "community", "lokal"}
_LOCAL |= {"indigenous", "not_imported", "import_related"}
_YES, _NO = {"true", "t", "yes", "y", "1", "ja", "oui", "si", "sim", "x"}, {"false", "f", "no", "n", "0", "nein", "non"}


def counted_role(needs: Needs) -> str:
    """What the rows of a line list are for this model."""
    wanted = [role for role in needs.required if role in VALUE_ROLES] or list(needs.any_of[:1])
    if len(wanted) != 1 or needs.levels:
        raise InputError(
            f"A line list gives one count for each date, and this model needs {', '.join(wanted)}. "
            "Give it a file of counts, or use --model renewal."
        )
    return wanted[0]


def assign(table: Table, needs: Needs, options: ReadOptions) -> dict[str, str]:
    """The columns of ``date`` and, where there are any, of ``report_date``, ``group`` and ``imported``."""
    role, read = counted_role(needs), {"date", "report_date", *needs.required, *needs.optional}
    if role in options.columns:
        raise InputError(f"--line-list counts rows, and reads no column of {role}. To add up a column, use --sum.")
    declined = {role for role, name in options.columns.items() if name == "none" and name not in table.columns}
    chosen = {role: table.column(name) for role, name in options.columns.items() if role in read - declined}
    free = {column: key_of(column) for column in table.columns[:200] if column not in chosen.values()}
    dated = date_columns(table, free)
    if "date" not in chosen:
        chosen["date"] = _date(table, free, dated, role)
    later = [column for column in dated if column != chosen["date"] and not _ONSET.search(free[column])]
    if "report_date" not in {*chosen, *declined} and not _REPORT.search(key_of(chosen["date"])):
        found = [column for column in later if _REPORT.search(free[column])]
        if not found and "report_date" in needs.optional and _ONSET.search(key_of(chosen["date"])):
            found = [column for column in later if _CONFIRMATION.search(free[column])]
        if len(found) == 1 and timeline.is_dated(table.origin, found[0]).mean() >= 0.8:
            chosen["report_date"] = found[0]
    if "group" in needs.required and "group" not in chosen:
        groups = [c for c in free if free[c] in names.PLAIN["group"] | names.OTHER["group"]]
        groups = [column for column in groups if table.kind(column) != "number"]
        if len(groups) != 1:
            raise InputError(f"{table.name} has no column that is plainly the group. Name it with --column group=NAME.")
        chosen["group"] = groups[0]
    if "imported" in read - {*chosen, *declined}:
        origins = [column for column in free if column not in chosen.values() and _tells_origin(table, column)]
        chosen |= {"imported": origins[0]} if origins else {}
    return chosen


def date_columns(table: Table, keys: dict[str, str]) -> list[str]:
    """Those that could date a case."""
    return [c for c, key in keys.items() if not _BIRTH.search(key) and timeline.holds_dates(table, c)]


def is_onset(column: str) -> bool:
    return bool(_ONSET.search(key_of(column)))


def imported(table: Table, column: str) -> np.ndarray:
    """(row,): 1 for an imported case, 0 for a local one, and NaN where the cell is empty."""
    codes, distinct = table.distinct(column)
    meanings = dict.fromkeys(_IMPORTED | _YES, 1.0) | dict.fromkeys(_LOCAL | _NO, 0.0)
    found = np.array([np.nan if plain(c) is None else meanings.get(key_of(text_of(c)), -1) for c in distinct])[codes]
    if np.any(found < 0):
        raise InputError(
            f"{table.place(int(np.argmax(found < 0)))}: column {column!r} must say yes or no, or imported or local. "
            "Correct it, or count every case as local with --column imported=none."
        )
    return found


def resembles_line_list(table: Table, options: ReadOptions) -> bool:
    """Whether a table has dates, no column of counts, and the marks of a row for each person."""
    keys = {column: key_of(column) for column in table.columns[:200]}
    dated = [column for column in keys if timeline.holds_dates(table, column)]
    if set(options.columns) & set(VALUE_ROLES) or not dated:
        return False
    numeric = [column for column in keys if table.kind(column) == "number" and column not in dated]
    personal = [c for c in keys if keys[c] in _PERSONAL or names.is_identifier(c)]
    personal = [c for c in personal if len(table.distinct(c)[1]) > len(table) / 2]
    personal += [c for c in numeric if keys[c] in names.AGES]
    others = [c for c in numeric if c not in personal and keys[c] not in names.NEVER_COUNTS]
    others = [c for c in others if not time_words.unit_named(c) and keys[c] not in names.PLAIN["imported"]]
    if any(set(keys[column].split("_")) & names.COUNT_WORDS for column in keys if column in others):
        return False
    if any(keys[column] in names.PLAIN["cases"] for column in keys):
        return False
    repeats = not pd.Series(table.distinct(dated[0])[0]).is_unique
    return bool(personal and repeats) if others else bool(personal or repeats or len(dated) == len(keys))


def _date(table: Table, free: dict[str, str], dated: list[str], role: str) -> str:
    event = _EVENTS.get(role, _ONSET)
    timed = [c for c in free if time_words.unit_named(c) in ("day", "week", "month") or "date" in free[c].split("_")]
    timed = [c for c in timed if not _BIRTH.search(free[c]) and free[c] not in time_words.DOUBTFUL]
    for found in (
        [column for column in free if free[column] == "date"],
        [column for column in dated if event.search(free[column])],
        [column for column in dated if free[column] not in names.REPORTS],
        dated,
        [column for column in timed if event.search(free[column])],
        timed or [column for column in free if timeline.holds_periods(table, column)],
    ):
        if len(found) > 1:
            raise InputError(
                f"{table.name} has several columns that could date a case: {', '.join(found[:20])}. "
                f"Choose one, for example with --column {shlex.quote(f'date={found[0]}')}."
            )
        if found:
            return found[0]
    raise InputError(f"{table.name} has no column of dates that rtjax recognises. Name it with --column date=NAME.")


def _tells_origin(table: Table, column: str) -> bool:
    if key_of(column).removeprefix("is_") in names.PLAIN["imported"] | _IMPORTED - {"travel", "abroad", "overseas"}:
        return True
    distinct = table.distinct(column)[1]
    said = {key_of(text_of(cell)) for cell in distinct[:8] if plain(cell) is not None}
    return len(distinct) <= 8 and said <= _IMPORTED | _LOCAL and any(word.startswith("import") for word in said)

"""The columns of a line list, in which each row is a case: its dates, its group, and whether it was imported."""

import re
import shlex

import numpy as np
import pandas as pd

from rtjax.data.files import names, time_words
from rtjax.data.files.cells import key_of, plain, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import timeline
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import TABLE, VALUE_ROLES
from rtjax.errors import InputError, Notice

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
_UNSETTLED = re.compile(r"unknown|investigat|pending|undetermined|unclear|unsure|unlinked|not_(known|stated)|^tb[cd]$")
_ORIGIN = re.compile(r"origin|origen|herkunft|acqui|source|import|travel|(place|country)_of_(infection|exposure)")
_MEANINGS = dict.fromkeys(_IMPORTED | names.YES, 1.0) | dict.fromkeys(_LOCAL | names.NO, 0.0)
_MOST_LABELS = 300


def counted_role(needs: Needs) -> str:
    """What the rows of a line list are for this model."""
    wanted = [role for role in needs.required if role in VALUE_ROLES] or list(needs.any_of[:1])
    if len(wanted) != 1 or needs.levels:
        raise InputError(
            f"A line list gives one count for each date, and this model needs {', '.join(wanted)}. "
            "Give it a file of counts, or use --model renewal."
        )
    return wanted[0]


def assign(table: Table, needs: Needs, options: ReadOptions) -> tuple[dict[str, str], list[Notice]]:
    """The columns of ``date`` and, where there are any, of ``report_date``, ``group`` and ``imported``."""
    role, read = counted_role(needs), {"date", "report_date", *needs.required, *needs.optional}
    declined = {role for role, name in options.columns.items() if name == "none" and name not in table.columns}
    chosen = {role: table.column(name) for role, name in options.columns.items() if role in read - declined}
    chosen.pop(role, None)
    if others := [name for name in chosen if name in TABLE and not TABLE[name].reserved]:
        raise InputError(f"A line list gives no {others[0]}. Count it by date, and give a file of counts.")
    notices = []
    free = {column: key_of(column) for column in table.columns[:200] if column not in chosen.values()}
    dated = date_columns(table, free)
    if "date" not in chosen:
        chosen["date"] = _date(table, free, dated, role)
    later = [column for column in dated if column != chosen["date"] and not _ONSET.search(free[column])]
    if "report_date" not in {*chosen, *declined} and not _REPORT.search(key_of(chosen["date"])):
        found = [column for column in later if _REPORT.search(free[column])]
        for column in [column for column in found if is_export_date(table, chosen["date"], column, options)]:
            found.remove(column)
            notices.append(Notice("export-date", f"{about_export_date(column)} It was not used as a report date."))
        if not found and "report_date" in needs.optional and _ONSET.search(key_of(chosen["date"])):
            found = [column for column in later if _CONFIRMATION.search(free[column])]
            found = [column for column in found if not is_export_date(table, chosen["date"], column, options)]
        if len(found) == 1 and timeline.is_dated(table.origin, found[0]).mean() >= 0.8:
            chosen["report_date"] = found[0]
    elif "report_date" in chosen and is_export_date(table, chosen["date"], chosen["report_date"], options):
        raise InputError(
            f"{table.name}: {about_export_date(chosen['report_date'])} Name another, or use --column report_date=none."
        )
    if "group" in needs.required and "group" not in chosen:
        groups = [c for c in free if free[c] in names.PLAIN["group"] | names.OTHER["group"]]
        groups = [column for column in groups if table.kind(column) != "number"]
        if len(groups) != 1:
            raise InputError(f"{table.name} has no column that is plainly the group. Name it with --column group=NAME.")
        chosen["group"] = groups[0]
    if "imported" in read - {*chosen, *declined}:
        others = [column for column in free if column not in chosen.values() and column not in dated]
        if origins := [column for column in others if _tells_origin(table, column)]:
            chosen["imported"] = origins[0]
        elif hints := [column for column in others if _hints_at_origin(table, column)]:
            message = (
                f"Column {hints[0]!r} may say which cases were imported, but its labels are not understood, so all "
                "were counted as local. Write imported or local in it, or use --column imported=none."
            )
            notices.append(Notice("origin-unknown", message))
    return chosen, notices


def is_export_date(table: Table, first: str, second: str, options: ReadOptions) -> bool:
    """Whether the dates in ``second`` bunch on one day whatever those in ``first`` are, as no reports of cases do."""
    whole = table.origin if {first, second} <= set(table.origin.columns) else table
    if (key := ("export", first, second)) not in whole.memo:
        whole.memo[key] = _bunched(whole, first, second, options)
    return whole.memo[key] or (100 <= len(table) < len(whole) and _bunched(table, first, second, options))


def about_export_date(column: str) -> str:
    return f"Column {column!r} has about the same date for old and new cases, like the date of an export."


def _bunched(table: Table, first: str, second: str, options: ReadOptions) -> bool:
    table = table.take(timeline.is_dated(table, first) & timeline.is_dated(table, second))
    if not len(table):
        return False
    try:
        begun, ended = (timeline.times_of(table, column, options, instants=True).day for column in (first, second))
    except InputError:  # it is raised again if the column is used
        return False
    spreads = [np.ptp(np.quantile(day, [0.05, 0.95])) for day in (begun, ended)]
    if spreads[0] >= 3 and spreads[1] <= 0.1 * spreads[0]:
        return True
    days, rows = np.unique(ended, return_counts=True)
    if len(days) < 3 or rows[-1] < max(len(ended) / 5, 5 * rows[:-1].max(), 10):
        return False
    last = ended == days[-1]  # empty cells that were filled with the date of the export
    return bool(np.median((ended - begun)[last]) > 2 * np.median((ended - begun)[~last]) + 3)


def date_columns(table: Table, keys: dict[str, str]) -> list[str]:
    """Those that could date a case."""
    return [c for c, key in keys.items() if not _BIRTH.search(key) and timeline.holds_dates(table, c)]


def is_onset(column: str) -> bool:
    return bool(_ONSET.search(key_of(column)))


def imported(table: Table, column: str) -> np.ndarray:
    """(row,): 1 for an imported case, 0 for a local one, and NaN where that is not known."""
    codes, distinct = table.distinct(column)
    found = np.array([_meaning(cell) for cell in distinct])[codes]
    if np.any(found < 0):
        raise InputError(
            f"{table.place(int(np.argmax(found < 0)))}: column {column!r} must say yes or no, or imported or local. "
            "Correct it, leave it empty if that is not known, or count every case as local with "
            "--column imported=none."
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
    codes, distinct = table.distinct(column)
    if len(distinct) > _MOST_LABELS:
        return False
    labels = [key_of(text_of(cell)) for cell in distinct]
    said = set(labels)
    imports = any(word.startswith("import") for word in said & (_IMPORTED | _LOCAL))
    if not imports and not (said & _IMPORTED and said & _LOCAL):
        return False
    understood = np.array([label in _IMPORTED | _LOCAL for label in labels])[codes]
    return bool(_ORIGIN.search(key_of(column))) or 2 * understood.sum() > timeline.is_filled(table, column).sum()


def _hints_at_origin(table: Table, column: str) -> bool:
    distinct = table.distinct(column)[1]
    if not 1 < len(distinct) <= _MOST_LABELS:
        return False
    labels = {key_of(text_of(cell)) for cell in distinct}
    if any(re.search(r"(^|_)import(ed|ad[oa]|e|iert|at[oa])?(_|$)", label) for label in labels):
        return True
    words = {word for label in labels for word in label.split("_")}
    key = key_of(column)
    return key == "origin" or bool(_ORIGIN.search(key) and words & (_IMPORTED | _LOCAL | {"locally"}))


def _meaning(cell: object) -> float:
    """As ``imported`` gives it, or -1 for a label that is not understood."""
    key = key_of(text_of(cell))
    return np.nan if plain(cell) is None else _MEANINGS.get(key, np.nan if _UNSETTLED.search(key) else -1)

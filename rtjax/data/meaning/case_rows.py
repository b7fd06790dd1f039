"""How many cases a row of a line list stands for: one, the number in a column of counts, or none if it is a copy."""

import re
import shlex

import numpy as np
import pandas as pd

from rtjax.data.files import limits, names, time_words
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import timeline
from rtjax.data.meaning.columns import read_numbers
from rtjax.data.meaning.roles import only
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError, Notice

_PERSON = r"(case|patient|person|subject|record|notification|unique|fall|caso|cas|paciente)"
_CASE_ID = re.compile(rf"({_PERSON}_?)?(u{{0,2}}id|identifier)|id_?{_PERSON}|{_PERSON}_?(no|nr|num|number|code|ref)")
_AMOUNT = r"(n|nb|no_of|num|number|count|total|anzahl|nombre|numero_d[ei])"
_COUNTS = {"count", "counts", "freq", "frequency", "anzahl", "aantal", "antal", "cantidad", "effectif", "tally"}
_MAYBE_COUNTS = names.GENERIC - _COUNTS | {"total", "num", "nb", "nombre"}
_FLAGS = {"case", "i", "confirm", "confirmed", "local", "death", "dead", "deceased", "admitted"}
"""Names of a role that a list may give to a code, such as 1 for yes and 2 for no."""
_MOST_COLUMNS = 60
_LEAST_TOTALS = 8  # more values than this that never fall may be running totals
_LEAST_ROWS = 30  # in fewer, a column may tell all rows apart by chance


def without_copies(table: Table) -> tuple[Table, list[Notice]]:
    """Rows that are alike in every column are one case, if a column identifies the case. Otherwise they are several."""
    if len(table) < 2:
        return table, []
    codes = pd.DataFrame({column: table.distinct(column)[0] for column in table.columns[:_MOST_COLUMNS]})
    copies = codes.duplicated().to_numpy()
    column = _identifier(table, codes[~copies], any_name=bool(copies.any()))
    if column is None or codes[column].is_unique:
        return table, []
    named = timeline.is_filled(table, column)
    copies = copies & named
    repeats = codes[column].duplicated().to_numpy() & named & ~copies
    notices = []
    for rows, what in (
        (copies, "are copies of an earlier row, with the same {}, and were left out. If they are other cases, give "
         "each its own."),
        (repeats, "have the {} of an earlier row but differ from it, and were counted. If they are the same cases, "
         "Rt is wrong: keep one row for each."),
    ):  # fmt: skip
        if rows.any():
            first = f"The first is {table.row_word} {table.cells.index[np.argmax(rows)]}."
            notices.append(Notice("duplicate-cases", f"{rows.sum():,} rows {what.format(repr(column))} {first}"))
    return table.take(~copies) if copies.any() else table, notices


def count_column(table: Table, role: str, taken: set[str], options: ReadOptions) -> tuple[str | None, list[Notice]]:
    """The column that says how many cases each row holds, and a warning for one that only might."""
    if (given := options.columns.get(role)) is not None:
        return None if given == "none" and given not in table.columns else table.column(given), []
    whole = table.origin if set(table.columns) <= set(table.origin.columns) else table  # one answer for all districts
    if (key := ("count column", role, frozenset(taken))) not in whole.memo:
        whole.memo[key] = _candidates(whole, role, [column for column in table.columns if column not in taken])
    sure, doubtful = whole.memo[key]
    if sure:
        return only(table, role, sure), []
    messages = (
        f"Column {column!r} may hold counts, but each row was taken as one case. If it does, use --column "
        f"{shlex.quote(f'{role}={column}')}. If not, use --column {role}=none."
        for column in doubtful[:3]
    )
    return None, [Notice("counts-ignored", message) for message in messages]


def counts(table: Table, column: str | None, role: str) -> tuple[np.ndarray, list[Notice]]:
    """(row,): the number of cases."""
    if column is None:
        return np.ones(len(table)), []
    values, notices = read_numbers(table, column, counts=True)
    if (wrong := ~((values >= 0) & (values <= limits.MOST_COUNT) & (values % 1 == 0))).any():
        raise InputError(
            f"{table.place(int(np.argmax(wrong)))}: column {column!r} must hold the row's number of cases, a whole "
            f"number from 0. Correct it, or count each row once with --column {role}=none."
        )
    return values, notices


def _identifier(table: Table, codes: pd.DataFrame, *, any_name: bool) -> str | None:
    """A column that is named as a case's own, or with ``any_name`` one that differs in all distinct rows, ``codes``."""
    sizes = codes.nunique()
    named = [c for c in codes if _CASE_ID.fullmatch(key_of(c)) and sizes[c] > max(len(codes) / 4, 1)]
    if named or not any_name or len(codes) < _LEAST_ROWS:
        return max(named, key=sizes.get, default=None)
    unique = (c for c in codes if sizes[c] == len(codes) and not time_words.unit_named(c))
    return next((c for c in unique if not timeline.holds_dates(table, c) and table.kind(c) == "text"), None) or next(
        (c for c in codes if sizes[c] == len(codes) and (names.is_identifier(c) or key_of(c) in ("case", "no"))), None
    )


def _candidates(table: Table, role: str, free: list[str]) -> tuple[list[str], list[str]]:
    """The columns that hold counts, and those that may."""
    words = "|".join({role, *names.OTHER[role], *names.PLAIN[role]} - _FLAGS)
    called = re.compile(
        rf"({_AMOUNT}_?((of|de|di)_)?)?({words})(_?(counts?|n|total))?|{role.removesuffix('s')}_?counts?"
    )
    sure: list[str] = []
    doubtful: list[str] = []
    for column in free[:_MOST_COLUMNS]:
        key = key_of(column)
        other = key in names.AGES | names.NEVER_COUNTS or names.is_identifier(column) or time_words.unit_named(column)
        if other or table.kind(column) != "number" or timeline.holds_dates(table, column):
            continue
        values = read_numbers(table, column, counts=True, used=np.zeros(len(table), bool))[0]
        values = values[~np.isnan(values)]
        distinct = np.unique(values)
        serial = len(distinct) > max(0.5 * len(values), 3) and np.median(np.diff(distinct)) == 1 and _in_order(values)
        if np.all(values == 1) or serial:
            continue
        plain, whole = key in _COUNTS or bool(called.fullmatch(key)), not np.any(values % 1)
        if plain or key in _MAYBE_COUNTS:
            tally = plain or (whole and (key == "n" or distinct[0] <= 1) and _is_tally(table, column))
            totals = len(distinct) > _LEAST_TOTALS and np.all(np.diff(values) >= 0)
            (sure if tally and not totals else doubtful).append(column)
        elif len(distinct) > 2 and distinct[0] == 1 and whole and np.mean(values == 1) > 0.15:
            doubtful += [column] if _is_tally(table, column) else []
    return sure, doubtful


def _in_order(values: np.ndarray) -> bool:
    """Whether numbers are like those of a register: nearly all different, or nearly all rising."""
    return bool(len(np.unique(values)) > 0.95 * len(values) or np.mean(np.abs(np.diff(values)) == 1) > 0.8)


def _is_tally(table: Table, column: str) -> bool:
    """Whether the other columns never repeat together, though none is a case's own: rows are then groups of cases."""
    others = [other for other in table.columns[:_MOST_COLUMNS] if other != column]
    codes = pd.DataFrame({other: table.distinct(other)[0] for other in others})
    personal = (c for c in others if key_of(c) in names.AGES or codes[c].nunique() > 0.9 * len(table))
    return not codes.duplicated().any() and all(timeline.holds_dates(table, c) for c in personal)

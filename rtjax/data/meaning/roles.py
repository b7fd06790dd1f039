"""Which column plays which role."""

import re
import shlex

import numpy as np

from rtjax.data.files import names, time_words
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import shares
from rtjax.data.meaning.timeline import holds_dates, holds_periods, is_filled
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import SHARE, TABLE, VALUE_ROLES
from rtjax.errors import InputError, Notice, first_few

_COMPACT_DATES = re.compile(r"((19|20)\d\d(0[1-9]|1[0-2])[0-3]\d ?)+")
_DERIVED = {"rate", "per", "smoothed", "average", "avg", "mean", "rolling", "percent", "pct", "change", "cumulative"}
_LABELS = {"ii", "iii", "iv", "vi", "vii", "viii", "ix", "j"}  # beside these, I is a region too
_SUITS = (
    ({"active", "recovered"}, "switching-sir or sird"),
    ({"tested", "positive"}, "screening"),
    ({"cases"}, "renewal"),
)


def assign(table: Table, needs: Needs, options: ReadOptions) -> tuple[dict[str, str], list[Notice]]:
    """The column of each role that the model reads and the table has. A report date is always looked for."""
    wanted = dict.fromkeys(("date", *needs.required, *needs.any_of, *needs.optional, "report_date"))
    declined = {role for role, name in options.columns.items() if name == "none" and name not in table.columns}
    given = {role: name for role, name in options.columns.items() if role in wanted and role not in declined}
    chosen = {role: table.column(name) for role, name in given.items()}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"--column gives one column of {table.name} two roles. Give each role its own.")
    notices = []
    if unused := [role for role in options.columns if role not in wanted and role not in declined]:
        message = f"This model does not read {' or '.join(unused)}, so --column was ignored for that."
        notices.append(Notice("unused-column", message))

    finder = _Finder(table, chosen, {table.column(name) for name in options.where})
    if "date" not in chosen:
        chosen["date"] = finder.date()
    alternatives = () if any(role in chosen for role in needs.any_of) else needs.any_of
    for role in wanted:
        if role not in chosen and role not in declined:
            finder.by_name(role, needed=role in needs.required)
    _drop_lone_halves(table, chosen, given)
    missing = [role for role in needs.required if role not in chosen]
    if alternatives and not any(role in chosen and is_filled(table, chosen[role]).any() for role in alternatives):
        missing.append(alternatives[0])
    for role in missing:
        sole = sum(other in VALUE_ROLES for other in missing) == 1 and role not in declined
        notices += finder.by_elimination(role, sole, alternatives if role in alternatives else (role,))

    for role, column in list(chosen.items()):
        if role != "group" and not is_filled(table, column).any():
            if role == "date" or role in needs.required:
                raise InputError(f"{table.name}: column {column!r} is empty, and {role} cannot be done without.")
            del chosen[role]
    if "group" in chosen and "group" not in needs.required and not any(table.text(chosen["group"])):
        del chosen["group"]
    return chosen, notices + shares.unit_notices(chosen.get(SHARE))


def _drop_lone_halves(table: Table, chosen: dict[str, str], given: dict[str, str]) -> None:
    """Samples of one kind and all samples are of use only together."""
    for part, role in TABLE.items():
        pair = {part, role.spans_from or ""}
        if role.unit == "samples" and role.spans_from and len(found := pair & set(chosen)) == 1:
            (half,), (other,) = found, pair - found
            if half in given:
                raise InputError(f"{table.name} has {half} and no {other}. Name that too, with --column {other}=NAME.")
            del chosen[half]


class _Finder:
    def __init__(self, table: Table, chosen: dict[str, str], filters: set[str]) -> None:
        self.table, self.chosen, self.filters = table, chosen, filters
        self.keys = {column: key_of(column) for column in table.columns if not key_of(column).startswith("true_")}

    @property
    def free(self) -> dict[str, str]:
        return {column: key for column, key in self.keys.items() if column not in self.chosen.values()}

    @property
    def _concentrations(self) -> list[str]:
        return [column for column, key in self.free.items() if names.CONCENTRATION.fullmatch(key)]

    def date(self) -> str:
        free = self.free
        dated = [column for column in free if self.table.kind(column) == "date"]
        named = [column for column, key in free.items() if key in names.OTHER["date"] or "date" in key.split("_")]
        named += [column for column in free if column not in named + dated and holds_dates(self.table, column)]
        units = {column: time_words.unit_named(column) for column in free if free[column] not in time_words.DOUBTFUL}
        worded = [column for column in units if units[column] in ("day", "week") and column not in named]
        numbered = [c for c in named + worded if self.table.kind(c) == "number" and free[c] not in names.REPORTS]
        periods = [column for column in list(free)[:60] if holds_periods(self.table, column)]
        for found in (
            self._called({"date"}),
            [c for c in dated if free[c] not in names.REPORTS and len(self.table.distinct(c)[1]) > 1],
            [column for column in periods if units.get(column) == "week"],
            [column for column in dated if free[column] not in names.VERSIONS and not periods],
            numbered,
            [column for column in periods if units.get(column) == "month"] or periods,
            [column for column in units if units[column] == "month"],
            dated,
            named,
            [column for column in free if _COMPACT_DATES.fullmatch(" ".join(self.table.text(column)[:20]))],
            [column for column in free if time_words.unit_named(column) in ("week", "month")],
        ):
            if found:
                return only(self.table, "date", found)
        if self._counts_up(first := self.table.columns[0]) and len(self.table.columns) > 1:
            return first
        raise InputError(
            f"{self.table.name} has no column of dates or day numbers that rtjax recognises. "
            f"Name it with --column date=NAME. The columns are: {listed(self.table.columns)}."
        )

    def by_name(self, role: str, *, needed: bool) -> None:
        found = self._called(names.PLAIN[role])
        if not found and role == SHARE:  # for which "percent" marks no derived column
            found = self._called(names.OTHER[role]) or [c for c in self.free if shares.names_share_of_visits(c)]
        elif not found:
            found = self._called(names.OTHER[role] - ({"i"} if _LABELS & set(self.keys.values()) else set()))
            if role in VALUE_ROLES and (needed or found):
                others = set().union(*(names.OTHER[other] | names.PLAIN[other] for other in VALUE_ROLES))
                found += [c for c in self._numeric() if role in self.keys[c].split("_") and self.keys[c] not in others]
                raw = [column for column in found if not _DERIVED & set(self.keys[column].split("_"))]
                raw = [column for column in raw if self.keys[column] != "i"] or raw  # also the I of S, I and R
                found = raw or [column for column in found if "cumulative" in self.keys[column]]
        if role in TABLE and not TABLE[role].reserved:  # a column of that name may hold labels
            found = [column for column in found if column in self._numeric()]
        if found:
            self.chosen[role] = only(self.table, role, list(dict.fromkeys(found)))

    def by_elimination(self, role: str, sole: bool, alternatives: tuple[str, ...]) -> list[Notice]:
        """Take the one column that could hold the one count that is still missing, or say what is there."""
        numeric = self._numeric()
        if role in VALUE_ROLES and sole and not self._concentrations:
            generic = [column for column in numeric if self.keys[column] in names.GENERIC]
            unknown = [
                c for c in numeric if not set(self.keys[c].split("_")) & (names.KNOWN - names.GENERIC | _DERIVED)
            ]
            if len(generic) == 1 or (len(numeric) == 1 and unknown):
                self.chosen[role] = column = (generic or numeric)[0]
                return [Notice("column-assumed", f"Column {column!r} was read as {role}.", "note")]
        candidates = numeric if role in VALUE_ROLES else list(self.free)
        listing = f"The candidates are: {listed(candidates)}." if candidates else ""
        if not candidates:
            listing = f"The columns are: {listed(self.table.columns)}. Each row must hold a date and its count."
        raise InputError(
            f"{self.table.name} has no column that is plainly {' or '.join(alternatives)}. "
            f"Name it with --column {role}=NAME. {listing}{self._other_model(role)}"
        )

    def _other_model(self, missing: str) -> str:
        """The file may be fine, and the model the wrong one for it."""
        if self._concentrations:
            return f" If {self._concentrations[0]!r} is from wastewater, give the model renewal its setting shedding."
        present = {role for role in names.PLAIN if set(self.keys.values()) & (names.PLAIN[role] | names.OTHER[role])}
        suits = [models for roles, models in _SUITS if roles <= present] if missing not in present else []
        return f" As it stands, it suits --model {suits[0]}." if suits else ""

    def _called(self, keys: set[str]) -> list[str]:
        """Also ``cases (2)``, the name given to a second column ``cases``, and ``cases (n)``."""
        return [column for column, key in self.free.items() if key in keys or key_of(column.split(" (")[0]) in keys]

    def _numeric(self) -> list[str]:
        never = names.NEVER_COUNTS | names.OTHER["date"] | names.AGES
        free = [column for column, key in self.free.items() if key not in never and column not in self.filters]
        free = [c for c in free if not names.is_identifier(c)]
        free = [c for c in free if self.keys[c] in time_words.DOUBTFUL or not time_words.unit_named(c)]
        numeric = [column for column in free if self.table.kind(column) == "number"]
        return [c for c in numeric if not (self.keys[c] in ("column_1", "unnamed_0", "x") and self._counts_up(c))]

    def _counts_up(self, column: str) -> bool:
        labels = self.table.text(column)
        if len(labels) < 3 or not all(label.isdecimal() and len(label) < 9 for label in labels):
            return False
        return bool(np.all(np.diff(labels.astype(int)) == 1))


def only(table: Table, role: str, found: list[str]) -> str:
    """The one column that could have a role. If there are several, the user must choose."""
    if len(found) > 1:
        raise InputError(
            f"{table.name} has several columns that could be {role}: {listed(found)}. "
            f"Choose one, for example with --column {shlex.quote(f'{role}={found[0]}')}."
        )
    return found[0]


def listed(columns: list[str]) -> str:
    return first_few(columns, 25)

"""Contact matrices, from a setting or from a wide or long file. Rows and columns are matched by label."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import pandas as pd
from pydantic import PlainValidator

from rtjax.data.files.cells import key_of, text_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import bands
from rtjax.data.meaning.group_values import absent, amount, amounts, require_single, table_or_value, without_row_numbers
from rtjax.errors import InputError

_ROW_WORDS = {"participant", "participants", "part", "respondent", "contactor", "from", "row", "ego"}
_COLUMN_WORDS = {"contact", "contacted", "contactee", "cnt", "to", "column", "col", "alter"}
_VALUE_WORDS = {"contacts", "mean", "value", "rate", "number"}
_FORMS = (
    "Give a file with the groups as both row and column labels, or with the columns participant, contact and contacts; "
    "or write the rows, as in 0-59:6.81,0.66/60+:2.14,1.27."
)

_Cells = list[tuple[Any, Any, Any]]


@dataclass(frozen=True)
class Contacts:
    """A square matrix whose rows and columns are both in the order of ``labels``."""

    labels: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, given: object) -> "Contacts":
        """From a file, a DataFrame, a mapping of mappings (row, then column), or its rows as text."""
        if isinstance(given, Contacts):
            return given
        if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
            return _square([(row, column, value) for row, own in given.iterrows() for column, value in own.items()])
        given = table_or_value(given)
        if isinstance(given, Table):
            return _square(_from_table(given), given.name)
        if isinstance(given, str):
            return _square(_from_text(given))
        if isinstance(given, Mapping) and given and all(isinstance(row, Mapping) for row in given.values()):
            return _square([(row, column, value) for row, own in given.items() for column, value in own.items()])
        raise InputError(f"{given!r:.60} does not say which group each row and column is. {_FORMS}")

    def to_plain(self) -> dict[str, dict[str, float]]:
        by_row = (dict(zip(self.labels, row, strict=True)) for row in self.rows)
        return dict(zip(self.labels, by_row, strict=True))


OptionalContacts = Annotated[Any, PlainValidator(lambda given: None if absent(given) else Contacts.of(given))]


def _square(cells: _Cells, name: str = "The matrix") -> Contacts:
    labels = bands.in_order(list(dict.fromkeys(text_of(row) for row, _, _ in cells)))
    if not labels or not all(labels):
        raise InputError(f"{name} needs the label of a group on every row. {_FORMS}")
    bands.require_distinct(labels, name, "Remove one.")
    by_meaning, values = {bands.meaning(label): label for label in labels}, {}
    for row, column, value in cells:
        if bands.meaning(text_of(column)) not in by_meaning:
            raise InputError(f"{name} has {text_of(column)!r} among its columns, but not among its rows. {_FORMS}")
        pair = text_of(row), by_meaning[bands.meaning(text_of(column))]
        if pair in values:
            raise InputError(f"{name} gives the contacts of {pair[0]!r} with {pair[1]!r} twice. Keep one.")
        values[pair] = amount(value, f"{pair[0]!r} with {pair[1]!r}")
    if lacking := [(row, column) for row in labels for column in labels if (row, column) not in values]:
        raise InputError(f"{name} lacks the contacts of {lacking[0][0]!r} with {lacking[0][1]!r}. If none, write 0.")
    return Contacts(labels, tuple(tuple(values[row, column] for column in labels) for row in labels))


def _from_text(text: str) -> _Cells:
    rows = [(label, values.split(",")) for label, _, values in (row.rpartition(":") for row in text.split("/"))]
    if any(len(values) != len(rows) or not label for label, values in rows):
        raise InputError(f"{text!r:.80} is neither a file nor the rows of a square matrix. {_FORMS}")
    return [(label, other, value) for label, values in rows for (other, _), value in zip(rows, values, strict=True)]


def _from_table(table: Table) -> _Cells:
    if not len(table):
        raise InputError(f"{table.name} has no rows. {_FORMS}")
    columns = without_row_numbers(table)
    headers = {bands.meaning(column) for column in columns}
    for labels in columns:
        if table.kind(labels) != "number" or labels == columns[0]:
            own = {bands.meaning(label) for label in table.text(labels)}
            if own & headers - {bands.meaning(labels)}:
                return _wide(table, labels, [c for c in columns if c != labels], own)
    return _long(table, columns)


def _wide(table: Table, labels: str, others: list[str], meanings: set) -> _Cells:
    groups = [column for column in others if bands.meaning(column) in meanings or table.kind(column) == "number"]
    groups = [c for c in groups if bands.meaning(c) in meanings or isinstance(bands.meaning(c), bands.Band)]
    require_single(table, [labels], [labels, *groups])
    rows = table.text(labels)
    return [(row, group, value) for group in groups for row, value in zip(rows, amounts(table, group), strict=True)]


def _long(table: Table, columns: list[str]) -> _Cells:
    def named(words: set[str], among: list[str]) -> list[str]:
        return [column for column in among if set(key_of(column).split("_")) & words]

    numeric = [column for column in columns if table.kind(column) == "number"]
    value = (named(_VALUE_WORDS, numeric) or numeric)[-1:]
    rest = [column for column in columns if column not in value]
    row = named(_ROW_WORDS, rest)
    column = named(_COLUMN_WORDS, [other for other in rest if other not in row])
    if len(rest) == 2 and len(row + column) == 1:  # such as socialmixr's age.group and contact.age.group
        row, column = row or [c for c in rest if c not in column], column or [c for c in rest if c not in row]
    if not len(value) == len(row) == len(column) == 1:
        raise InputError(f"{table.name} has the columns {', '.join(table.columns[:20])}. {_FORMS}")
    require_single(table, row + column, row + column + value)
    return list(zip(table.text(row[0]), table.text(column[0]), amounts(table, value[0]), strict=True))

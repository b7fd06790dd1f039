"""A number for each group, such as its population, from a setting or a file."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import PlainValidator

from rtjax.core.settings import build, locate
from rtjax.data.files.cells import key_of, text_of
from rtjax.data.files.names import is_total
from rtjax.data.files.sources import read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning import bands
from rtjax.data.meaning.columns import numbers_of
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError

_LABEL_WORDS = {"group", "age", "band", "class", "stratum", "agegroup"}
_VALUE_WORDS = {"population", "pop", "people", "persons", "susceptibles", "seroprevalence", "immune", "value"}
_FORMS = "Write GROUP:VALUE,GROUP:VALUE, or name a file with a column of groups and one of values."


@dataclass(frozen=True)
class GroupValues:
    labels: tuple[str, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, given: object) -> "GroupValues":
        """From a mapping or Series by label, text such as ``0-59:2000,60+:500``, a file or a DataFrame."""
        if isinstance(given, GroupValues):
            return given
        given = table_or_value(given)
        if isinstance(given, Table):
            pairs = _from_table(given)
        elif isinstance(given, str) and ":" in given:
            pairs = [pair.rpartition(":")[::2] for pair in given.split(",")]
        elif isinstance(given, Mapping | pd.Series):
            pairs = list(given.items())
        else:
            raise InputError(f"{given!r:.80} is neither a file nor values with the labels of their groups. {_FORMS}")
        labels = [text_of(label) for label, _ in pairs]
        if not labels or not all(labels):
            raise InputError(f"Every value needs the label of its group. {_FORMS}")
        if len(set(labels)) < len(labels):
            raise InputError(f"The group {max(labels, key=labels.count)!r} is given twice. Keep one.")
        values = {label: amount(pair[1], f"the group {label!r}") for label, pair in zip(labels, pairs, strict=True)}
        ordered = bands.in_order(labels)
        return cls(ordered, tuple(values[label] for label in ordered))

    def take(self, labels: Sequence[str]) -> np.ndarray:
        """The values of some of its own labels."""
        return np.array([self.values[self.labels.index(label)] for label in labels])

    def to_plain(self) -> dict[str, float]:
        return dict(zip(self.labels, self.values, strict=True))


def table_or_value(given: object) -> Any:
    """The ``Table`` that a setting names or holds, or else its value.

    ``{file = "a.csv", where = {area = "Kent"}}`` takes some rows; ``sheet``, ``decimal`` and ``encoding`` work too.
    """
    if isinstance(given, str) and given.lstrip().startswith("{"):
        try:
            given = tomllib.loads(f"value = {given}")["value"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{given!r:.80} is not a TOML table: {error}.") from None
    if isinstance(given, Mapping) and isinstance(given.get("file"), str):
        options = build(ReadOptions, {key: value for key, value in given.items() if key != "file"})
        return read_table(locate(given["file"]), options).select(options.where)
    if isinstance(given, os.PathLike) or (
        isinstance(given, str) and (":" not in given or os.path.exists(locate(given)))
    ):
        return read_table(locate(os.fspath(given)))
    return read_table(given) if isinstance(given, pd.DataFrame) else given


def amount(value: Any, whose: str) -> float:
    """A number that is not negative. Text may be a percentage."""
    try:
        number = float(value.strip()[:-1]) / 100 if str(value).strip().endswith("%") else float(value)
    except (TypeError, ValueError):
        number = np.nan
    if isinstance(value, bool) or not 0 <= number < np.inf:
        raise InputError(f"The value for {whose} is {value!s:.40}. Give a number that is not negative.")
    return number


def amounts(table: Table, column: str, *, people: bool = False) -> np.ndarray:
    """A column of numbers, (row,), none of them missing or negative."""
    values = numbers_of(table, column, people=people)
    if (bad := ~(values >= 0)).any():
        raise InputError(f"{table.place(int(bad.argmax()))}: {column!r} is missing or negative. Give a number.")
    return values


def require_single(table: Table, keys: list[str], used: list[str]) -> None:
    """Refuse rows that repeat the labels in the columns ``keys``, and name a column that tells them apart."""
    labels = pd.DataFrame({column: table.text(column) for column in table.columns})
    repeated = labels.duplicated(keys).to_numpy()
    if not repeated.any():
        return
    row, fix = int(repeated.argmax()), "Keep one of the rows."
    apart = [c for c in table.columns if c not in used and labels.duplicated([*keys, c]).sum() < repeated.sum()]
    if apart:
        column = min(apart, key=lambda c: labels[c].nunique())
        choices = list(labels[column].unique())
        example = f'{{file="{table.name}",where={{"{column}"="{choices[0]}"}}}}'
        fix = f"Choose one {column}, as in {example}, from: {', '.join(choices[:12])}."
    raise InputError(f"{table.place(row)}: {' with '.join(map(repr, labels[keys].iloc[row]))} has a row already. {fix}")


def without_row_numbers(table: Table) -> list[str]:
    """The columns, but for a nameless first one that counts the rows, as R and pandas write it."""
    first, *others = table.columns
    nameless = first == "column 1" or key_of(first) in ("unnamed_0", "x", "index", "id", "row")
    numbered = nameless and len(others) > 1 and all(text.isdigit() for text in table.text(first))
    return others if numbered and not set(table.text(first)) <= set(others) else table.columns


def _from_table(table: Table) -> list[Any]:
    if not len(table):
        raise InputError(f"{table.name} has no rows. {_FORMS}")
    columns = without_row_numbers(table)
    words = {column: set(key_of(column).split("_")) for column in columns}
    labels = [c for c in columns if words[c] & _LABEL_WORDS and not words[c] & _VALUE_WORDS] or columns[:1]
    numeric = [column for column in columns if column != labels[0] and table.kind(column) == "number"]
    named = numeric if len(numeric) == 1 else [column for column in numeric if words[column] & _VALUE_WORDS]
    if len(named) != 1:
        raise InputError(f"{table.name} needs two columns, group and value. It has: {', '.join(table.columns[:20])}.")
    require_single(table, labels[:1], [labels[0], *named])
    if any(cell.endswith("%") for cell in table.text(named[0])):
        return list(zip(table.text(labels[0]), [c.replace(",", ".") for c in table.text(named[0])], strict=True))
    percent = "%" in named[0] or words[named[0]] & {"percent", "percentage", "pct"}
    values = amounts(table, named[0], people=not percent) / (100 if percent else 1)
    return [
        (label, value)
        for label, value in zip(table.text(labels[0]), values, strict=True)
        if not (is_total(label) and np.isclose(2 * value, values.sum(), rtol=0.005))
    ]


def absent(given: object) -> bool:
    """Whether a setting is given as nothing."""
    return given is None or (isinstance(given, str) and given.strip().lower() in ("", "none"))


def _shares(given: object) -> GroupValues:
    shares = GroupValues.of(given)
    if max(shares.values) > 1:
        label, value = max(shares.to_plain().items(), key=lambda pair: pair[1])
        raise InputError(f"The group {label!r} has {value:g}. Give a share from 0 to 1, or a percentage with %.")
    return shares


People = Annotated[Any, PlainValidator(lambda given: None if absent(given) else GroupValues.of(given))]
Shares = Annotated[Any, PlainValidator(lambda given: None if absent(given) else _shares(given))]

"""A table of cells, which become text, numbers or days when asked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rtjax.data.files import (
    dates,
    limits,
    numerals,
    periods,
)
from rtjax.data.files.cells import Kind, key_of, kind_of, plain, text_of
from rtjax.errors import InputError, Notice, suggest


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as the file has them, indexed by line."""

    cells: pd.DataFrame
    name: str = "the data"
    row_word: str = "line"
    notices: tuple[Notice, ...] = ()
    date_order: str | None = None
    """What the user said. The same goes for ``decimal``."""
    decimal: str | None = None
    inherited: tuple[str | None, str | None] | None = None
    """For a part of a table, the date order and decimal mark that the whole showed."""
    selected: Any = None
    """The ``where`` that was applied. A part of the selection may lack some of its values, and is not at fault."""
    whole: "Table | None" = None
    """The table that these rows were taken from."""
    in_memory: bool = False
    """Whether it was passed as an object, so that messages should name Python's arguments."""
    joined: tuple[str, ...] = ()
    """The names of the columns, such as a year and a week, that were joined into one of dates."""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    @property
    def origin(self) -> "Table":
        """All the rows of the file."""
        return self if self.whole is None else self.whole

    @cached_property
    def memo(self) -> dict[object, Any]:
        """For what is found out about a whole table once, and then asked by each of its parts."""
        return {}

    def column(self, name: str) -> str:
        """The column that the user means, whatever the letter case and spacing."""
        forms: list[Callable[[str], str]] = [str, lambda text: text_of(text).casefold(), key_of]
        for form in forms:
            found = [column for column in self.columns if form(column) == form(name)]
            if len(found) == 1:
                return found[0]
        raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.columns[:40])}")

    def place(self, position: int) -> str:
        """Where a row is, for a message."""
        return f"{self.name}, {self.row_word} {self.cells.index[position]}"

    def distinct(self, column: str) -> tuple[np.ndarray, list[object]]:
        """The distinct cells of a column, and for each row its index among them."""
        cells = self.cells[self.column(column)]
        try:
            codes, values = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # lists or dictionaries in cells
            codes, values = pd.factorize(cells.map(str))
        return codes, list(values)

    def kind(self, column: str) -> Kind:
        """What most of a column's cells are, missing ones apart."""
        codes, values = self.distinct(column)
        kinds = pd.Series(np.bincount(codes)[:50], index=[kind_of(value) for value in values[:50]])
        kinds = kinds.drop("missing", errors="ignore")
        return kinds.groupby(level=0).sum().idxmax() if len(kinds) else "missing"

    def text(self, column: str) -> np.ndarray:
        """A column as labels, (row,). ``NA`` and ``007`` stay as they are."""
        codes, values = self.distinct(column)
        return np.array([text_of(value) for value in values], dtype=object)[codes]

    def take(self, rows: np.ndarray | list[int] | slice) -> "Table":
        """Some rows, by mask or position. They are read as they would be within the whole."""
        return replace(self, cells=self.cells.iloc[rows], inherited=self.shown, whole=self.origin)

    def split(self, column: str) -> dict[str, "Table"]:
        """The rows of each value of a column, in order of first appearance."""
        labels = pd.Series(self.text(column), dtype=object)
        return {str(label): self.take(rows) for label, rows in labels.groupby(labels, sort=False).indices.items()}

    def select(self, where: dict[str, str | tuple[str, ...]]) -> "Table":
        """The rows that ``--where`` asks for."""
        if not where or where == self.selected:
            return self
        table = replace(self, selected=where)
        for column, wanted in where.items():
            labels = table.text(column)
            present = list(dict.fromkeys(labels))
            chosen = []
            for value in map(text_of, [wanted] if isinstance(wanted, str) else wanted):
                alike = [value] if value in present else [p for p in present if p.casefold() == value.casefold()]
                if not alike:
                    nearest = sorted(present, key=lambda label: label[:1].casefold() != value[:1].casefold())[:60]
                    choices = suggest(value, [label or "(empty)" for label in nearest])
                    guessed = "".join(f" {n.message}" for n in self.notices if n.code == "encoding-guessed")
                    raise InputError(f"{self.name} has no row with {column}={value}. {choices}{guessed}")
                chosen += alike
            table = table.take(pd.Series(labels, dtype=object).isin(chosen).to_numpy())
        return table

    def long_form(self) -> "Table":
        """A table with a column for each date gets the columns ``date`` and ``value`` in their place."""
        dated = [column for column in self.columns if dates.looks_like_date(column)]
        dated = dated or [column for column in self.columns if periods.parse(column)]
        if len(dated) < limits.LEAST_ROWS:
            return self
        limits.check_shape(self.name, len(self) * len(dated), len(self.columns) - len(dated) + 2)
        cells = self.cells.drop(columns=dated).iloc[np.repeat(np.arange(len(self)), len(dated))]
        values = self.cells[dated].to_numpy(object).ravel()
        return replace(self, cells=cells.assign(date=np.tile(np.array(dated, dtype=object), len(self)), value=values))

    @cached_property
    def shown(self) -> tuple[str | None, str | None]:
        """The date order and the decimal mark, where the whole table leaves no doubt."""
        if self.inherited is not None:
            return self.inherited
        orders, marks = set(), set()
        for column in self.columns[:60]:
            if pd.api.types.is_numeric_dtype(self.cells[column]) or (kind := self.kind(column)) == "text":
                continue
            texts = [text for value in self.distinct(column)[1][:2000] if isinstance(text := plain(value), str)]
            if kind == "number":
                marks |= numerals.marks_shown(texts)
            elif any(dates.day_of(text, "dmy") != dates.day_of(text, "mdy") for text in texts[:40]):
                orders |= set(dates.possible_orders(texts))
        return (orders.pop() if len(orders) == 1 else None), (marks.pop() if len(marks) == 1 else None)

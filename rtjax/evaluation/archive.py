"""The versions of a backtest's data that came before an origin's own, from which late reports are learned."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from rtjax.data.files.sources import read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning import revisions, roles
from rtjax.data.meaning.date_parts import with_date_from_parts
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import VISIT_ROLES
from rtjax.data.series.late_reports import OLDEST_VERSION
from rtjax.errors import InputError
from rtjax.evaluation.origins import Dated, Version

_VERSION = "rtjax version"  # a column's name


@dataclass
class Archive:
    """It reads each file once. One that cannot be read teaches nothing; if it is an origin's own, that fit says why."""

    by: str | None
    needs: Needs
    reading: ReadOptions
    cells: dict[int | None, pd.DataFrame | None] = field(default_factory=dict)

    def up_to(self, version: Version) -> dict[str | None, pd.DataFrame]:
        """By series, or under None if there is but one: what ``with_versions`` takes."""
        if self.reading.revisions == "ignore" or self.reading.line_list:
            return {}
        first, archive = version.day - OLDEST_VERSION, version.archive
        if isinstance(archive, Dated):
            parts = [self._read(None, archive.table, archive.days)]
        else:
            self.cells = {day: own for day, own in self.cells.items() if day is not None and day >= first}
            parts = [self._read(day, path, day) for day, path in archive.items() if first <= day <= version.day]
        if not (found := [part[part["version"] <= version.day] for part in parts if part is not None]):
            return {}
        cells = pd.concat(found)
        return {None: cells} if self.by is None else {str(name): own for name, own in cells.groupby("series")}

    def _read(self, key: int | None, source: Path | Table, days: object) -> pd.DataFrame | None:
        if key not in self.cells:
            try:
                self.cells[key] = self._cells(read_table(source, self.reading), days)
            except InputError:
                self.cells[key] = None
        return self.cells[key]

    def _cells(self, table: Table, days: object) -> pd.DataFrame | None:
        table = replace(table, cells=table.cells.assign(**{_VERSION: days})).select(self.reading.where).long_form()
        keys = {"version": table.cells[_VERSION].to_numpy()} | ({"series": table.text(self.by)} if self.by else {})
        labels = [_VERSION, *([table.column(self.by)] if self.by and self.by not in self.reading.where else [])]
        table = with_date_from_parts(replace(table, cells=table.cells.drop(columns=labels)), self.reading)
        needs = Needs(self.needs.required, (*self.needs.optional, *VISIT_ROLES), self.needs.any_of)
        cells = revisions.cells_of(table, roles.assign(table, needs, self.reading)[0], self.reading)
        return None if cells is None else cells.assign(**keys)

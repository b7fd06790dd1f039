"""What a copy of a hub's repository shows besides its rules: its target data, and how other teams count horizons."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from rtjax.hubs import targets
from rtjax.hubs.tasks import HORIZON, NA, ModelTask, Round, Target

_DATES = ("target_end_date", "date", "truth_date", "target_date", "week_ending_date")
_VALUES = ("observation", "value")
_STANDARD = "time-series"
_NOT_CURRENT = ("oracle", "snapshot", "archive")
_SUBMISSIONS_READ = 5
_UNREADABLE = (OSError, ValueError, ImportError, NotImplementedError)


def root_of(path: Path) -> Path:
    """The hub's folder, from that itself, its ``hub-config`` or its ``tasks.json``."""
    folder = (path if path.is_dir() else path.parent).resolve()
    return folder.parent if folder.name == "hub-config" else folder


def shift_shown(root: Path, rules: Round, task: ModelTask) -> int | None:
    """The shift of a weekly task in the newest files of ``model-output``, if they all have the same."""
    columns, found = [rules.date_column, task.end_column, HORIZON], set()
    for path in sorted(root.glob("model-output/*/*.csv"), key=lambda path: path.name)[-_SUBMISSIONS_READ:]:
        try:
            rows = pd.read_csv(path, usecols=columns, dtype=str, nrows=2000).dropna()
            shifts = _days(rows[task.end_column]) - _days(rows[rules.date_column]) - 7 * rows[HORIZON].astype(float)
        except _UNREADABLE:
            continue
        found |= set(shifts.dropna())
    return int(found.pop()) if len(found) == 1 else None


class TargetData:
    """The tables in a hub's folder ``target-data``: the observations against which it scores."""

    def __init__(self, root: Path) -> None:
        self.folder = root / "target-data"
        self.unreadable: list[str] = []
        self._found: dict[object, list[tuple[str, pd.Series]]] = {}

    def series(self, target: Target, cells: Mapping[str, str]) -> list[tuple[str, pd.Series]]:
        """From each file that has this target and these task ids: its name, and its latest values by last day."""
        key = target.target_id, *cells.items()
        if key not in self._found:
            self._found[key] = list(self._matches(target, {name: cell for name, cell in cells.items() if cell != NA}))
        return self._found[key]

    def _matches(self, target: Target, cells: Mapping[str, str]) -> Iterator[tuple[str, pd.Series]]:
        for path, rows in self._tables.items():
            if target.target_keys and set(target.target_keys) <= set(rows):
                is_of_target = True
            else:
                is_of_target = _STANDARD in path.name or targets.are_alike(Target(target_id=path.stem), target)
            if not is_of_target or ("location" in cells and "location" not in rows):
                continue
            for name in cells.keys() & set(rows):
                rows = rows[rows[name].isin([cells[name], cells[name].lstrip("0")])]
            if "as_of" in rows:
                rows = rows[rows["as_of"] == rows.groupby("_day")["as_of"].transform("max")]
            # Several rows of one day are of something that the task ids do not tell apart.
            if len(rows) and rows["_day"].is_unique:
                values = pd.Series(rows["_value"].to_numpy(), rows["_day"].to_numpy(int))
                yield str(path.relative_to(self.folder.parent)), values.sort_index()

    @cached_property
    def _tables(self) -> dict[Path, pd.DataFrame]:
        """The hubverse's standard table comes first. It may be a folder of Parquet files."""
        paths = [path for form in ("*.csv", "*.parquet", "*/*.csv") for path in sorted(self.folder.glob(form))]
        paths += [self.folder / _STANDARD] * any((self.folder / _STANDARD).rglob("*.parquet"))
        tables = {}
        for path in sorted(paths, key=lambda path: _STANDARD not in path.name):
            if not any(word in str(path.relative_to(self.folder)).lower() for word in _NOT_CURRENT):
                try:
                    tables[path] = _observations(path)
                except _UNREADABLE:
                    self.unreadable.append(path.name)
        return tables


def _observations(path: Path) -> pd.DataFrame:
    """A file's cells as text, with the numbers ``_day`` and ``_value``."""
    if path.suffix == ".csv":
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    else:
        table = pd.read_parquet(path).astype(str)
    date, value = (next((name for name in names if name in table), None) for names in (_DATES, _VALUES))
    if date is None or value is None:
        raise ValueError("no column of dates or of values")
    table = table.assign(_day=_days(table[date]), _value=pd.to_numeric(table[value], errors="coerce"))
    return table[np.isfinite(table["_day"] + table["_value"])]


def _days(dates: pd.Series) -> pd.Series:
    return (pd.to_datetime(dates.str[:10], format="%Y-%m-%d", errors="coerce") - pd.Timestamp(0)).dt.days

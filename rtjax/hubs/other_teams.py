"""Other teams' forecasts, in the hubverse format or in that of the COVID-19 forecast hubs."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtjax.data.files.cells import key_of
from rtjax.data.files.sources import read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning.columns import dates_of, numbers_of
from rtjax.data.meaning.timeline import is_filled
from rtjax.errors import InputError
from rtjax.results.forecasts import LEVELS
from rtjax.results.text import csv_text

_COLUMNS = {
    "made": ("reference_date", "forecast_date", "origin_date"),
    "target_end_date": ("target_end_date",),
    "target": ("target",),
    "location": ("location",),
    "type": ("output_type", "type"),
    "level": ("output_type_id", "quantile"),
    "value": ("value",),
}
_FORECAST = ["made", "target_end_date", "target", "location", "referenced"]
_SUFFIXES = (".csv", ".tsv", ".parquet", ".pqt", ".arrow", ".xlsx", ".gz", ".zip")
_TEAM_FOLDERS = ("model-output", "data-processed")
_QUANTILE_COLUMN = re.compile(r"q_?(0?\.\d+)")
_NO_COUNT = re.compile(r"peak|prop|rate|percent|pct", re.I)
UNNAMED = ""


def read_submissions(others: Any) -> dict[str, pd.DataFrame]:
    """By model: a row for each forecast, with a column for each of ``LEVELS``.

    ``others`` is a file, a team's folder or a hub's; a list of those; or a mapping from names to files, teams' folders
    or DataFrames.
    """
    if isinstance(others, Mapping):
        sources = {str(name): [source] for name, source in others.items()}
    else:
        sources = {}
        for path in [others] if isinstance(others, str | os.PathLike | pd.DataFrame) else others or ():
            if not isinstance(path, str | os.PathLike):
                raise InputError('Give a table of forecasts a name: others={"name": table}.')
            for team in _teams(Path(path).expanduser()):
                sources.setdefault(_model_name(team), []).append(team)
    found = {}
    for name, own in sources.items():
        parts = [_long(read_table(source)) for source in _expanded(own)]
        found[name] = pd.concat([part for part in parts if len(part)] or parts)
    if found and not any(map(len, found.values())):
        raise InputError(f"{next(iter(found))} has no rows of the type quantile, and only those can be scored.")
    return {name: _wide(name, rows) for name, rows in found.items()}


def _teams(path: Path) -> list[Path]:
    """A hub keeps a folder for each team."""
    if not path.is_dir():
        return [path]
    path = next((path / inner for inner in _TEAM_FOLDERS if (path / inner).is_dir()), path)
    folders = [] if _files(path) else sorted(p for p in path.iterdir() if p.is_dir() and p.name[0] != ".")
    return [folder for folder in folders if _files(folder)] or [path]


def _files(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "." and p.is_file())


def _model_name(path: Path) -> str:
    if path.is_dir() or path.stem == "forecasts":
        return (path if path.is_dir() else path.parent).resolve().name
    return re.sub(r"^\d{4}-\d\d-\d\d-|\.(csv|tsv|gz|snappy)$", "", path.stem)


def _expanded(sources: Iterable[Any]) -> list[Any]:
    found = []
    for source in sources:
        if isinstance(source, pd.DataFrame) or not (folder := Path(source).expanduser()).is_dir():
            found.append(source)
        elif (folder / "forecasts.csv").is_file():
            found.append(folder / "forecasts.csv")
        elif files := _files(folder):
            found += files
        else:
            raise InputError(f"{folder} holds no forecast files. Name the folder of one team's CSV or Parquet files.")
    return found


def _long(table: Table) -> pd.DataFrame:
    """The quantiles of counts. A peak, a rate or a share is no count of a day or a week."""
    table = _one_quantile_a_row(table)
    keys = {key_of(column): column for column in table.columns}
    columns = {}
    for name, spellings in _COLUMNS.items():
        if not (present := [keys[key] for key in spellings if key in keys]):
            raise InputError(f"{table.name} is not a hub's forecast file: it has no column {' or '.join(spellings)}.")
        columns[name] = present[0]
    codes, targets = pd.factorize(table.text(columns["target"]))
    wanted = np.char.lower(table.text(columns["type"]).astype(str)) == "quantile"
    wanted &= np.array([not _NO_COUNT.search(target) for target in targets], bool)[codes]
    wanted &= is_filled(table, columns["target_end_date"])
    table, codes = table.take(wanted), codes[wanted]
    if not len(table):
        return pd.DataFrame(columns=[*_FORECAST, "level", "value"])
    level = numbers_of(table, columns["level"])
    nearest = np.argmin(np.abs(level[:, None] - LEVELS), axis=1)
    rows = {
        "made": dates_of(table, columns["made"]),
        "target_end_date": dates_of(table, columns["target_end_date"]),
        "target": np.array([_standard(target) for target in targets], dtype=object)[codes],
        "location": [csv_text(text) for text in table.text(columns["location"])],
        "referenced": key_of(columns["made"]) == "reference_date",
        "level": nearest,
        "value": numbers_of(table, columns["value"]),
    }
    return pd.DataFrame(rows)[np.abs(level - LEVELS[nearest]) < 1e-6]


def _one_quantile_a_row(table: Table) -> Table:
    """From a table with columns such as ``q0.025``."""
    levels = {column: match[1] for column in table.columns if (match := _QUANTILE_COLUMN.fullmatch(column))}
    if not levels or "value" in table.columns:
        return table
    rest = [column for column in table.columns if column not in levels]
    cells = table.cells.rename(columns=levels).melt(rest, var_name="quantile", ignore_index=False)
    return replace(table, cells=cells.assign(type="quantile", target=cells.get("target", UNNAMED)))


def _standard(target: str) -> str:
    """``2 wk ahead inc case`` and ``wk inc covid cases`` are both ``wk inc case``."""
    words = [word.removesuffix("s") for word in target.lower().split() if not word.isdigit() and word != "ahead"]
    return " ".join(words if len(words) <= 3 else [*words[:2], words[-1]])


def _wide(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    keys, rows = _FORECAST, rows.drop_duplicates()
    if (twice := rows.duplicated([*keys, "level"])).any():
        row = rows[twice].iloc[0]
        raise InputError(
            f"{name} has two values for one quantile of {row['target']} in {row['location']}, made on {row['made']}. "
            "Keep the files of one model and one scenario."
        )
    wide = rows.pivot(index=keys, columns="level", values="value").reindex(columns=range(len(LEVELS)))
    if (falling := (wide.diff(axis=1) < -1e-6 * wide.abs()).any(axis=1)).any():
        made, _, target, location, _ = wide.index[falling][0]
        raise InputError(f"{name} has quantiles that fall as the level rises: {target} in {location}, made on {made}.")
    return wide.reset_index()

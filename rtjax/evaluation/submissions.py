"""Other teams' forecasts, in the hubverse format or in that of the COVID-19 forecast hubs."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table, read_table
from rtjax.data.meaning.columns import dates_of, numbers_of
from rtjax.errors import InputError, Notice
from rtjax.evaluation.scores import KEYS, score
from rtjax.results.hub import LEVELS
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
_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".gz")
_LATEST = 6


def read_submissions(others: Any) -> dict[str, pd.DataFrame]:
    """By model: a row for each forecast, with a column for each of ``LEVELS``.

    ``others`` is a file or a folder of files, a list of those, or a mapping from names to those or to DataFrames.
    """
    if isinstance(others, Mapping):
        sources = {str(name): [source] for name, source in others.items()}
    else:
        sources = {}
        for path in [others] if isinstance(others, str | os.PathLike | pd.DataFrame) else others or ():
            if not isinstance(path, str | os.PathLike):
                raise InputError('Give a table of forecasts a name: others={"name": table}.')
            sources.setdefault(_model_name(Path(path).expanduser()), []).append(path)
    return {name: _wide(name, [_long(read_table(s)) for s in _expanded(own)]) for name, own in sources.items()}


def score_submission(name: str, forecasts: pd.DataFrame, targets: pd.DataFrame) -> tuple[pd.DataFrame, list[Notice]]:
    """Scores on ``targets``, which has ``KEYS`` and ``observed``.

    A forecast belongs to the latest origin that is not after its own date, and at most six days before it.
    """
    origins = np.unique(targets["reference_date"])
    made = forecasts["made"].to_numpy()
    paired = forecasts.iloc[:0].assign(reference_date=origins[:0])
    if made.dtype.kind == origins.dtype.kind:
        origin = origins[np.maximum(np.searchsorted(origins, made, side="right") - 1, 0)]
        age = (made - origin) / (np.timedelta64(1, "D") if made.dtype.kind == "M" else 1)
        paired = forecasts.assign(reference_date=origin)[(age >= 0) & (age <= _LATEST)]
        shared = [key for key in KEYS if key != "horizon"]
        paired = paired.dropna().sort_values("made").drop_duplicates(shared, keep="last")
        paired = targets[[*KEYS, "observed"]].merge(paired, on=shared)
    if not len(paired):
        example = ", ".join(f"{key} {str(targets[key].iloc[0]).removesuffix(' 00:00:00')}" for key in KEYS)
        message = (
            f"No forecast of {name} with all {len(LEVELS)} quantiles matches one of the backtest ({example}), so it "
            "was not scored. Check its locations, targets and dates, and --weekly."
        )
        return pd.DataFrame(), [Notice("no-matching-forecasts", message)]
    notices = []
    if len(paired) < len(targets):
        message = (
            f"{name} has all {len(LEVELS)} quantiles for only {len(paired)} of the {len(targets)} targets. "
            "Its mean scores are over those, so compare its skill and not its scores."
        )
        notices.append(Notice("fewer-forecasts", message))
    scores = score(paired["observed"].to_numpy(), paired[list(range(len(LEVELS)))].to_numpy(float))
    return pd.concat([paired[KEYS].assign(model=name), scores], axis=1), notices


def _model_name(path: Path) -> str:
    if path.is_dir() or path.stem == "forecasts":
        return (path if path.is_dir() else path.parent).resolve().name
    return re.sub(r"^\d{4}-\d\d-\d\d-", "", path.stem)


def _expanded(sources: Iterable[Any]) -> list[Any]:
    found = []
    for source in sources:
        if isinstance(source, pd.DataFrame) or not (folder := Path(source).expanduser()).is_dir():
            found.append(source)
        elif (folder / "forecasts.csv").is_file():
            found.append(folder / "forecasts.csv")
        elif files := sorted(p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."):
            found += files
        else:
            raise InputError(f"{folder} holds no forecast files. Name the folder of one team's CSV or Parquet files.")
    return found


def _long(table: Table) -> pd.DataFrame:
    keys = {key_of(column): column for column in table.columns}
    columns = {}
    for name, spellings in _COLUMNS.items():
        if not (present := [keys[key] for key in spellings if key in keys]):
            raise InputError(f"{table.name} is not a hub's forecast file: it has no column {' or '.join(spellings)}.")
        columns[name] = present[0]
    table = table.take(np.char.lower(table.text(columns["type"]).astype(str)) == "quantile")
    if not len(table):
        raise InputError(f"{table.name} has no rows of the type quantile, and only those can be scored.")
    codes, targets = pd.factorize(table.text(columns["target"]))
    level = numbers_of(table, columns["level"])
    nearest = np.argmin(np.abs(level[:, None] - LEVELS), axis=1)
    rows = {
        "made": dates_of(table, columns["made"]),
        "target_end_date": dates_of(table, columns["target_end_date"]),
        "target": np.array([_standard(target) for target in targets], dtype=object)[codes],
        "location": [csv_text(text) for text in table.text(columns["location"])],
        "level": nearest,
        "value": numbers_of(table, columns["value"]),
    }
    return pd.DataFrame(rows)[np.abs(level - LEVELS[nearest]) < 1e-6]


def _standard(target: str) -> str:
    """``2 wk ahead inc case`` and ``wk inc covid cases`` are both ``wk inc case``."""
    words = [word.removesuffix("s") for word in target.lower().split() if not word.isdigit() and word != "ahead"]
    return " ".join(words if len(words) <= 3 else [*words[:2], words[-1]])


def _wide(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    keys = ["made", "target_end_date", "target", "location"]
    rows = pd.concat(parts).drop_duplicates()
    if (twice := rows.duplicated([*keys, "level"])).any():
        row = rows[twice].iloc[0]
        raise InputError(
            f"{name} has two values for one quantile of {row['target']} in {row['location']}, made on {row['made']}. "
            "Keep the files of one model and one scenario."
        )
    wide = rows.pivot(index=keys, columns="level", values="value").reindex(columns=range(len(LEVELS)))
    if (falling := (wide.diff(axis=1) < -1e-6 * wide.abs()).any(axis=1)).any():
        made, _, target, location = wide.index[falling][0]
        raise InputError(f"{name} has quantiles that fall as the level rises: {target} in {location}, made on {made}.")
    return wide.reset_index()

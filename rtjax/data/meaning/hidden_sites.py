"""A column of unknown name that tells sites apart. Read as one series, their levels would pass for changes."""

import re
import shlex

import numpy as np
import pandas as pd

from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.errors import Notice

# A column that is worked out from the concentration goes with its level too.
_DERIVED = re.compile(
    r"level|categor|kategor|trend|class|flag|qual|outlier|status|alert|percentile|stufe|niveau|nivel|drop|dilut|positiv"
)
_MOST_LABELS = 60
_LEAST_ROWS = 4
_LEAST_RATIO = 1.5
_LEAST_F = 15.0  # a judgement: far beyond chance, even with dozens of columns to try


def about(table: Table, rows: pd.DataFrame, taken: set[str], role: str) -> list[Notice]:
    """``rows`` has the ``day``, ``site`` and ``value`` of each of the table's. ``role`` is the one to offer."""
    rows = rows.reset_index(drop=True)
    rows = rows[rows["value"] > 0].sort_values(["site", "day"], kind="stable")
    within = (rows["site"].to_numpy()[1:] == rows["site"].to_numpy()[:-1]).astype(bool)
    jump, days = np.diff(np.log(rows["value"].to_numpy()))[within], np.diff(rows["day"].to_numpy())[within]
    columns = [c for c in table.columns[:60] if c not in taken and not _DERIVED.search(key_of(c))]
    for column in sorted(columns, key=lambda c: table.kind(c) != "text"):
        codes, labels = pd.factorize(table.distinct(column)[0][rows.index])
        if not 1 < len(labels) <= min(_MOST_LABELS, len(rows) / _LEAST_ROWS):
            continue
        if table.kind(column) == "number" and np.bincount(codes).min() < _LEAST_ROWS:
            continue  # a measurement, and no code
        switches = np.diff(np.eye(len(labels))[codes], axis=0)[within]
        if (ratio := _ratio_of_levels(jump, days, switches)) > _LEAST_RATIO:
            message = (
                f"The concentrations differ {ratio:.2g}-fold with column {column!r} of {table.name}, but were read as "
                f"one series. If it tells sites or methods apart, use --column {shlex.quote(f'{role}={column}')}. If "
                f"not, use --column {role}=none."
            )
            return [Notice("sites-merged", message, "unreliable")]
    return []


def _ratio_of_levels(jump: np.ndarray, days: np.ndarray, switches: np.ndarray) -> float:
    """The highest label's level over the lowest's, if changes of label explain the jumps between samples. Else 1."""
    if switches.any(axis=1).sum() < 2 * switches.shape[1]:
        return 1.0
    design = np.column_stack([days, switches])
    effects, _, rank, _ = np.linalg.lstsq(design, jump, rcond=None)
    left = np.sum((jump - design @ effects) ** 2)
    trend = np.sum((jump - days * (days @ jump) / max(days @ days, 1)) ** 2)
    explained = (trend - left) / max(rank - 1, 1) > _LEAST_F * left / max(len(jump) - rank, 1)
    return float(np.exp(np.ptp(effects[1:]))) if explained else 1.0

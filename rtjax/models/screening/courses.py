"""The paper's distribution D as a list of courses: the days on which people turn positive, and negative again."""

import os
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import PlainValidator

from rtjax.core.settings import locate
from rtjax.data.files.cells import key_of
from rtjax.epidemiology.durations import MAX_DAYS
from rtjax.errors import InputError

NEVER = -1.0
"""In place of a day, as a run file cannot hold infinity."""

Courses = tuple[tuple[float, float, float], ...]
"""The first positive day, the first day after it that is negative, and the share of infected people."""

_HOW = "Give rows of convert, revert and optionally weight, in days since infection, with -1 for never."


def _courses(value: object) -> Courses | None:
    if value is None or (isinstance(value, str) and value == "none"):
        return None
    if isinstance(value, str) and value.lstrip().startswith("["):
        raise InputError(_HOW)  # the settings read such text as a list next
    rows = _read(os.fspath(value)) if isinstance(value, str | os.PathLike) else _as_array(value)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or not len(rows):
        raise InputError(_HOW)
    weights = rows[:, 2] if rows.shape[1] == 3 else np.ones(len(rows))
    # Someone who converts at 3.2 and reverts at 9.6 is positive on the whole days 4 to 9.
    days = np.ceil(np.where(np.isnan(rows[:, :2]) | (rows[:, :2] == NEVER), np.inf, rows[:, :2]))
    for bad, problem in (
        (~np.isfinite(weights) | (weights < 0) | (weights.sum() <= 0), "the weight must be a positive number"),
        ((days < 0).any(axis=1), "a day is negative"),
        (
            np.isfinite(days[:, 0]) & (days[:, 1] < days[:, 0]),
            "revert is before convert, and both count from infection",
        ),
        (np.isfinite(days[:, 0]) & (days[:, 0] > MAX_DAYS), f"convert is after day {MAX_DAYS}"),
    ):
        if bad.any():
            raise InputError(f"In course {np.argmax(bad) + 1}, {problem}. {_HOW}")
    days[~(days[:, 0] < days[:, 1])] = np.inf
    distinct, which = np.unique(np.where(np.isinf(days), NEVER, days), axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), weights)
    shares = shares if abs(shares.sum() - 1) < 1e-9 else shares / shares.sum()  # so that a saved run reads back equal
    return tuple((float(a), float(b), float(share)) for (a, b), share in zip(distinct, shares, strict=True))


def _as_array(value: object) -> np.ndarray:
    try:
        return np.asarray(value if isinstance(value, Iterable) else (), dtype=float)
    except (TypeError, ValueError):
        raise InputError(_HOW) from None


def _read(path: str) -> np.ndarray:
    from rtjax.data.files.sources import read_table
    from rtjax.data.meaning.columns import numbers_of

    table = read_table(locate(path))
    columns = {key_of(column): column for column in table.columns}
    if not {"convert", "revert"} <= set(columns):
        raise InputError(f"{table.name} needs the columns convert and revert. It has: {', '.join(table.columns[:20])}.")
    names = [name for name in ("convert", "revert", "weight") if name in columns]
    return np.column_stack([numbers_of(table, columns[name]) for name in names])


OptionalCourses = Annotated[Courses | None, PlainValidator(_courses)]

"""A probability for each day, from a file: a generation time, a delay, or the chance of testing positive."""

import os

import numpy as np

from rtjax.data.files.cells import key_of
from rtjax.data.files.sources import read_table
from rtjax.data.files.tables import Table
from rtjax.data.meaning.columns import numbers_of
from rtjax.errors import InputError

_DAY_WORDS = {"day", "days", "delay", "lag", "t", "time", "x"}
_VALUE_NAMES = ("probability", "prob", "pmf", "p", "px", "positivity", "sensitivity", "median", "mean", "value")


def read_curve(path: str | os.PathLike[str], most_days: int) -> np.ndarray:
    """Values for day 0, 1, ..., of shape (day,).

    A whole day without a row is zero. A curve on a finer grid is read off at the whole days.
    """
    table = read_table(path)
    day_column, value_column = _columns(table)
    day, value = numbers_of(table, day_column), numbers_of(table, value_column)
    for bad, problem in (
        (np.isnan(day) | np.isnan(value), "the day or its probability is missing"),
        ((day < 0) | (day > most_days), f"the day must be from 0 to {most_days}"),
        ((value < 0) | (value > 1), "the probability must be from 0 to 1 (not a percentage or a count)"),
        (~np.isin(np.arange(len(day)), np.unique(day, return_index=True)[1]), "this day has a row already"),
    ):
        if bad.any():
            raise InputError(f"{table.place(int(np.argmax(bad)))}: {problem}. Correct the row.")
    days = np.arange(int(day.max()) + 1)
    if np.any(day % 1):
        order = np.argsort(day)
        return np.interp(days, day[order], value[order], left=0.0)
    curve = np.zeros(len(days))
    curve[day.astype(int)] = value
    return curve


def _columns(table: Table) -> tuple[str, str]:
    numeric = [column for column in table.columns if table.kind(column) == "number"]
    keys = {column: key_of(column) for column in numeric}
    named = [column for column in numeric if keys[column].split("_")[0] in _DAY_WORDS]
    whole = [column for column in numeric if not np.any(numbers_of(table, column) % 1 > 0)]
    days = sorted([column for column in named if column in whole], key=lambda c: keys[c] == "x") or named or whole
    if days:
        rest = [column for column in numeric if column != days[0]]
        rest = [column for column in rest if column not in whole] or rest
        likely = rest if len(rest) == 1 else [c for name in _VALUE_NAMES for c in rest if keys[c] == name]
        if likely:
            return days[0], likely[0]
    raise InputError(
        f"{table.name} needs two columns of numbers, named day and probability. "
        f"It has: {', '.join(table.columns[:20])}."
    )

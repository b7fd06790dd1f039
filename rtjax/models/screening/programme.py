"""The rows of a testing programme: checked, and continued into the forecast."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.observations import Observations
from rtjax.errors import InputError
from rtjax.models.screening.settings import ScreeningSettings


class Rows(NamedTuple):
    """Rows on which anyone was tested. Each covers the ``span`` days that end on ``day``."""

    day: np.ndarray
    span: np.ndarray
    tested: np.ndarray
    positive: np.ndarray
    """NaN where the result is not known."""


def rows_of(settings: ScreeningSettings, observations: Observations, horizon: int) -> Rows:
    """The file's rows, then those of the forecast, in which the last cycle of testing repeats."""
    table = observations.table
    if "tested" not in table:
        table = table.assign(tested=np.nan, tested_span=1)
    _check(settings, observations, table)
    uniform = settings.design == "uniform"
    table = table[(table["tested"] != 0) & table["positive"].notna() if uniform else table["tested"] > 0]
    if not table["positive"].notna().any():
        raise InputError(f"{observations.source} has no day with both tests and their result. Check those columns.")
    day = table["day"].to_numpy(int)
    span = table["positive_span" if uniform else "tested_span"].to_numpy(int)
    rows = Rows(day, span, table["tested"].fillna(0).to_numpy(float), table["positive"].to_numpy(float))

    cycle = settings.retest_days if settings.design == "longitudinal" else None
    cycle = int(np.lcm(cycle or 7, span[-1]))
    last = np.flatnonzero(day > day[-1] - cycle)
    repeats = np.arange(1, (observations.last_day + horizon - day[-1]) // cycle + 2)
    ahead, source = (day[last] + cycle * repeats[:, None]).ravel(), np.tile(last, len(repeats))
    kept = (ahead > observations.last_day) & (ahead <= observations.last_day + horizon)
    future = Rows(ahead[kept], span[source[kept]], rows.tested[source[kept]], np.full(kept.sum(), np.nan))
    return Rows(*(np.concatenate(pair) for pair in zip(rows, future, strict=True)))


def _check(settings: ScreeningSettings, observations: Observations, table: pd.DataFrame) -> None:
    tested, positive = table["tested"], table["positive"]
    counted = settings.design != "uniform" or settings.specificity < 1
    both = table[["tested", "positive"]]
    problems = {
        "A count cannot be negative. Correct the row, or leave both cells empty.": (both < 0).any(axis=1),
        "There cannot be more positives than tests. Correct the row, or leave both cells empty.": positive > tested,
        "Give counts of people, and not shares or weighted counts.": ((both - both.round()).abs() > 1e-6).any(axis=1),
        "Give the number tested. If it is never known, use --set design=uniform with a specificity of 1.": (
            counted & (positive > 0) & tested.isna()
        ),
        f"That is more tests a day than the population of {settings.people:,.0f}. Correct the row or the setting.": (
            tested / table["tested_span"] > (settings.population or np.inf)
        ),
    }
    for fix, wrong in problems.items():
        if wrong.any():
            row = table[wrong].iloc[0]
            counts = " of ".join(
                f"{row[role]:.12g} {role}" if pd.notna(row[role]) else f"an unknown number {role}"
                for role in ("positive", "tested")
            )
            place = f"row {int(row['row'])} ({observations.calendar.label(row['day'])})"
            raise InputError(f"{observations.source}, {place}, has {counts}. {fix}")

"""Last rows that fall further and faster than the series has done before, as incomplete counts and holidays do."""

import numpy as np

from rtjax.data.observations import Counts

_LEAST_FALL = np.log(1 / 0.7)
_LEAST_SDS = 3.0  # chosen on the 40 benchmark series, cut at every fifth day: 1.7% of those are flagged
_HISTORY = 56  # rows that show the series' own noise
_LEAST_HISTORY = 6


def low_days(counts: Counts) -> np.ndarray:
    """The days of the last rows, up to six, if their growth on the week before is far below that of the days before.

    Longer rows are compared with the row before. Zeros at the end are left to the cleaning.
    """
    kept = len(np.trim_zeros(counts.value, "b"))
    day, span, value = (column[:kept] for column in counts)
    if not kept:
        return day
    breaks = np.flatnonzero((np.diff(day) != span[1:]) | (np.abs(span[:-1] - span[-1]) > 0.15 * span[-1]))
    value = np.maximum(value / span * span[-1], 0)[breaks.max(initial=-1) + 1 :] + 0.5
    lag = 7 if span[-1] == 1 else 1
    growth = np.log(value[lag:] / value[:-lag])
    best, most = 0, _LEAST_SDS
    for rows in range(1, max(lag, 2)):
        if len(growth) < lag + 2 * rows + _LEAST_HISTORY:
            break
        falls = np.convolve(growth, np.append(np.full(rows, -1 / rows), np.full(lag, 1 / lag)), "valid")
        usual = 1.48 * np.median(np.abs(falls[-_HISTORY - rows : -rows]))
        chance = np.sqrt(np.sum(1 / value[-rows:] + 1 / value[-rows - lag : -lag])) / rows
        # A backlog in the week before would make an ordinary day look low.
        below = np.log(value[-rows:]).mean() < np.log(np.median(value[-rows - 2 * lag : -rows]))
        if below and falls[-1] > _LEAST_FALL and (sds := falls[-1] / max(usual, chance)) > most:
            best, most = rows, sds
    return day[kept - best :]

"""The rates' chains and the observation noise, from the user's settings or from the data.

What is chosen from the data is rounded up to a power of two, so that a further row seldom changes it.
"""

import numpy as np
import pandas as pd
from scipy import signal, special

from rtjax.data.series.compartments import Compartments
from rtjax.models.switching_sir.dynamics import Chain

POINTS = (40, 20)
"""Of the infection rate's and the recovery rate's grid, when they are chosen from the data."""

PERSISTENT = 4.0
"""Errors of reporting last for days, so a parabola follows most of them. The noise is this many times the scatter.

Not at small counts: there a variance that is too large rewards the lowest rates, whose predictions are the sharpest.
"""

_HEADROOM = 1.25
_TOPS = (1 / 32, 1.0)  # beyond a rate of 1, a step of a day would remove more people than there are
_WINDOW = 15


def chain(rates: np.ndarray, prior: tuple[float, float] | None, stay: float) -> Chain:
    """A rate that stays, or else moves to a neighbour; from either end, to the only one."""
    neighbours = np.eye(len(rates), k=1) + np.eye(len(rates), k=-1)
    moves = stay * np.eye(len(rates)) + (1 - stay) * neighbours / neighbours.sum(axis=1, keepdims=True)
    first = np.zeros(len(rates)) if prior is None else -0.5 * ((rates - prior[0]) / prior[1]) ** 2
    return Chain(rates, special.softmax(first), moves)


def automatic_rates(data: Compartments, total: np.ndarray, exposed: np.ndarray, points: int) -> np.ndarray:
    """A grid that reaches past the highest rate of any week: the rise of ``total`` for each ``exposed`` person-day.

    Its square roots are evenly spaced. A counted rate is about equally precise everywhere on that scale, so the grid
    resolves the low rates at the end of an outbreak as well as the high ones at its start.
    """
    days = np.arange(data.days[0], data.days[-1] + 1)
    events, person_days = (
        pd.Series(x).rolling(7, min_periods=1).sum()
        for x in (np.diff(np.interp(days, data.days, total)), np.interp(days, data.days, exposed)[:-1])
    )
    highest = (events / (person_days + 50)).max()  # a week of a few cases says little
    return _rounded_up(np.clip(_HEADROOM * highest, *_TOPS)) * ((np.arange(points) + 0.5) / points) ** 2


def automatic_noise(counts: np.ndarray) -> float:
    """R_c of one series (row,): its scatter around a local parabola, on the scale 2 sqrt(count), where that is R_c."""
    window = min(_WINDOW, len(counts) - 1 + len(counts) % 2)
    if window < 5:
        return 1.0
    roots = 2 * np.sqrt(counts)
    scatter = np.mean((roots - signal.savgol_filter(roots, window, 2)) ** 2)
    return _rounded_up(max(scatter / (1 - signal.savgol_coeffs(window, 2).max()), 1.0))


def _rounded_up(value: float) -> float:
    return float(2 ** np.ceil(np.log2(value)))

"""Running totals: telling them from new counts, and turning them into new counts."""

import numpy as np

from rtjax.data.observations import Counts


def look_cumulative(value: np.ndarray) -> bool:
    """Whether a series in order of day rises too steadily for new counts. A few corrections are allowed for."""
    change = np.diff(value)
    rises, falls = np.sum(change > 0), np.sum(change < 0)
    if not falls:
        return bool(rises >= 8 or (rises >= 3 and len(value) >= 14 and np.sum(value > 0) >= 10))
    if _growing_fast(value):
        return False  # new counts fall only while they are small, and either reading gives much the same Rt
    return bool(rises >= 12 * falls + 3 and -change[change < 0].sum() < 0.5 * change[change > 0].sum())


def seldom_fall(value: np.ndarray) -> bool:
    """Weaker than ``look_cumulative``: early growth does this too."""
    change = np.diff(value)
    return bool(np.sum(change > 0) >= 12 * np.sum(change < 0) + 5)


def _growing_fast(value: np.ndarray) -> bool:
    return len(value) > 7 and bool(value[-1] > 2 * value[-8] > 0)


def look_new(value: np.ndarray) -> bool:
    """Whether a series falls too often and too far for running totals."""
    change = np.diff(value)
    falls = change < 0
    often = falls.sum() >= max(4, 0.25 * np.count_nonzero(change))
    return bool(often and -change[falls].sum() > 0.3 * change[change > 0].sum())


def differences(day: np.ndarray, total: np.ndarray) -> tuple[Counts, bool]:
    """New counts, each over the days since the total before, and whether the first total was left out.

    The first total is one step's count only if it is no larger than the steps that follow would suggest.
    """
    new, span = np.diff(total), np.diff(day)
    if len(new):
        step = int(span[:3].min())
        usual = step * np.maximum(new[:3], 0).sum() / span[:3].sum()
        if total[0] <= 2 * usual + 3 * np.sqrt(usual) + 2:
            return Counts(day, np.append(step, span), np.append(total[0], new)), False
    return Counts(day[1:], span, new), bool(len(day))

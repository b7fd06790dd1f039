"""The days on which a file that leaves out its zeros would have had a row."""

import numpy as np

from rtjax.data.observations import Calendar

_USUAL = 0.8  # the share of equal gaps that makes a step of any length but whole weeks


def full_calendar(day: np.ndarray, first: int, last: int, unit: str | None, calendar: Calendar) -> np.ndarray:
    """``day``, which is in order and not empty, with every absent step from ``first`` to ``last``."""
    if unit in ("month", "quarter"):
        return calendar.month_ends(first, last)[:: 3 if unit == "quarter" else 1]
    step = 7 if unit == "week" else _step(np.diff(day))
    between = [np.arange(b - step, a + step - 1, -step) for a, b in zip(day[:-1], day[1:], strict=True)]
    ends = [np.arange(day[0], first - 1, -step), np.arange(day[-1], last + 1, step)]
    return np.unique(np.concatenate([day, *between, *ends]))


def _step(gap: np.ndarray) -> int:
    """Sparse daily counts are some days apart by chance, so a longer step must be plain to see."""
    if len(gap) < 3:
        return 1
    lengths, times = np.unique(gap, return_counts=True)
    usual, share = int(lengths[np.argmax(times)]), times.max() / len(gap)
    if (usual % 7 == 0 and share > 0.5 and lengths[0] > 3) or (share >= _USUAL and len(gap) > 4):
        return usual
    return 7 if np.all(gap % 7 == 0) else 1

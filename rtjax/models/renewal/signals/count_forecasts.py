"""The forecast of a signal in rows. Its counts are ordinary ones: no row is a backlog."""

import numpy as np
from jaxtyping import Float

from rtjax.forecasting import whole_numbers
from rtjax.models.renewal.signals.ahead import Ahead, by_row
from rtjax.models.renewal.signals.rows import Rows


def counts(
    role: str, rows: Rows, daily: Float[np.ndarray, "step draw"], ahead: Ahead, settled: int
) -> Float[np.ndarray, "ahead draw"]:
    """Each row so far, from the ``daily`` means of the open rows. In ``settled`` weeks, only the split is random."""
    steps, later = ahead.open_rows(rows.inputs.continues), ahead.later
    mean = by_row(daily, rows.inputs.continues[steps])[-ahead.horizon :] * rows.inputs.exposure[later, None]
    size = ahead.kept.of(f"{role}_overdispersion") ** -2.0 * rows.inputs.days[later, None]
    rate = mean * ahead.seed.stream(f"{role} rates").gamma(size, 1 / size)
    drawn = whole_numbers.quantile(rate, 0.0, ahead.seed.stream(f"{role} counts").standard_normal(rate.shape))
    for first in range(0, min(settled, ahead.horizon), 7):
        if len(week := first + np.flatnonzero(rows.shown[later][first : first + 7])):
            shares = drawn[week] + 0.05 * mean[week] + 1e-9
            running = np.round(mean[week].sum(axis=0) * np.cumsum(shares, axis=0) / shares.sum(axis=0))
            drawn[week] = np.diff(running, axis=0, prepend=0)
    return drawn


def leading_to(totals: Float[np.ndarray, "week draw"], daily: Float[np.ndarray, "ahead draw"]) -> np.ndarray:
    """The factor by day that gives the ``daily`` means these weekly totals. After the last week, it stays."""
    factor = np.empty(daily.shape)
    for first, total in zip(range(0, len(daily), 7), totals, strict=False):
        factor[first:] = total / 7 / (daily[first : first + 7].mean(axis=0) + 1e-12)
    return factor


def calendar_effects(role: str, steps: slice, ahead: Ahead) -> Float[np.ndarray, "step draw"]:
    weekday = ahead.kept.of(f"{role}_weekday", np.ones((1, 7)))
    holiday = ahead.kept.of(f"{role}_holiday_log_effect", np.zeros((1, 2)))
    return weekday.T[ahead.weekday[steps]] * np.exp(ahead.holiday[steps] @ holiday.T)


def in_file_units(rows: Rows, counts: np.ndarray) -> np.ndarray:
    return counts if rows.unit == 1 else np.minimum(counts / rows.unit, rows.most)

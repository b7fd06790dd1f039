"""Each design as weights on the cohorts of infections, with the times of conversion and reversion summed out."""

from typing import NamedTuple

import numpy as np

from rtjax.models.screening.assays import AGES
from rtjax.models.screening.programme import Rows
from rtjax.models.screening.settings import ScreeningSettings


class Design(NamedTuple):
    """Row i expects ``scale[i] * curves[kind[i]] @ infections by age`` true positives (for each test, if counted)."""

    curves: np.ndarray  # (kind, age)
    kind: np.ndarray  # (row,)
    scale: np.ndarray  # (row,)


def design_of(settings: ScreeningSettings, rows: Rows) -> Design:
    assay, gaps = settings.assay, np.full(len(rows.day), np.inf)
    scale = np.full(len(rows.day), 1 / settings.people)
    if settings.design == "longitudinal":
        gaps, left = _rounds(settings, rows)
        scale /= left
    elif settings.design == "uniform":
        scale = rows.span * (settings.tested_fraction or 1.0)

    def curve(gap: float, span: int) -> np.ndarray:
        if settings.design == "uniform":
            daily = np.convolve(assay.conversions, settings.test_delay.pmf() if settings.test_delay else [1.0])
            daily = np.pad(daily, (0, AGES))
        else:
            daily = assay.positive(within=gap)
        return np.convolve(daily, np.full(span, 1 / span))[:AGES]

    kinds, kind = np.unique(np.column_stack([gaps, rows.span]), axis=0, return_inverse=True)
    return Design(np.array([curve(gap, int(span)) for gap, span in kinds]), kind.ravel(), scale)


def _rounds(settings: ScreeningSettings, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the days since its group was last tested, and the share of people whom those tests leave.

    This is the sequential likelihood's conditioning on earlier results. Rows a whole number of ``retest_days`` apart
    are of one group. Its share left is a product over its earlier rounds, which false positives do not lower.
    """
    period, first = settings.retest_days or 1, int(rows.day[0] - rows.span[0]) + 1
    before = first + (np.arange(period) - first) % period - period
    last_tested = np.full(period, -np.inf) if settings.first_round else before.astype(float)
    remaining = np.ones(period)
    gaps, left = np.empty((2, len(rows.day)))
    for row, (day, span, tested, positive) in enumerate(zip(*rows, strict=True)):
        gaps[row] = max(day - last_tested[day % period], period) if span <= period else period
        left[row] = min(remaining[day % period], 1.0)
        for covered in range(day - span + 1, day + 1):
            last_tested[covered % period] = covered
            if not np.isnan(positive):
                # If all were positive, whoever is tested next is new; half a person keeps the share above zero.
                remaining[covered % period] *= max(tested - positive, 0.5) / tested / settings.specificity
    return gaps, left

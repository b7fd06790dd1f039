"""Each design as weights on the cohorts of infections, with the times of conversion and reversion summed out."""

from dataclasses import dataclass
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
    gaps: np.ndarray  # (row,): days since the same people were tested; infinite if they were not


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
    return Design(np.array([curve(gap, int(span)) for gap, span in kinds]), kind.ravel(), scale, gaps)


@dataclass
class _Group:
    last_tested: float
    left: float = 1.0


def _rounds(settings: ScreeningSettings, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the days since its group was last tested, and the share of people whom those tests leave.

    This is the sequential likelihood's conditioning on earlier results. A group's share left is a product over its
    earlier rounds, which false positives do not lower.
    """
    period, first = settings.retest_days or 1, int(rows.day[0] - rows.span[0]) + 1
    covered = [range(day - span + 1, day + 1) for day, span in zip(rows.day, rows.span, strict=True)]
    test_days = {day for days in covered for day in days}
    groups: list[_Group] = []
    gaps, left = np.empty((2, len(rows.day)))
    for row, (days, tested, positive) in enumerate(zip(covered, rows.tested, rows.positive, strict=True)):
        for day in days:
            group = _due(groups, day, period, test_days) if day >= first + period else None
            if group is None:
                groups.append(group := _Group(-np.inf if settings.first_round else day - period))
            gaps[row], left[row], group.last_tested = day - group.last_tested, min(group.left, 1.0), day
            if not np.isnan(positive):
                # If all were positive, whoever is tested next is new; half a person keeps the share above zero.
                group.left *= max(tested - positive, 0.5) / tested / settings.specificity
    return gaps, left


def _due(groups: list[_Group], day: int, period: int, test_days: set[int]) -> _Group | None:
    """The group tested one period ago; or else, of those that miss their own day, the one closest to its schedule."""

    def off_schedule(group: _Group) -> tuple[float, float]:
        gap = day - group.last_tested
        return min(gap % period, -gap % period), gap

    free = [
        group
        for group in groups
        if day - group.last_tested == period
        or (day - group.last_tested > period / 2 and group.last_tested + period not in test_days)
    ]
    return min(free, key=off_schedule, default=None)

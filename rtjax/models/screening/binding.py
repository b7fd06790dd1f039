"""From settings and observations to the arrays that the dynamics run on."""

from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Observations
from rtjax.models.screening.assays import AGES
from rtjax.models.screening.designs import design_of
from rtjax.models.screening.dynamics import Dynamics, SurveyDay, Weights
from rtjax.models.screening.process import Process
from rtjax.models.screening.programme import Rows, rows_of
from rtjax.models.screening.settings import ScreeningSettings
from rtjax.statespace.protocol import Series, pad

LEAD_DAYS = 28
"""The outbreak runs for this long before the data, because their first results are of earlier infections."""

SEED_DAYS = 28
"""Before that, infections were constant for this long."""

_PAST_DAYS = 180  # and any others are spread evenly over this many days before the seeds
_USUAL_PAST = 0.1  # with the prior's sd, 90% of the prior lies between 0.4% and 75%
_FORGOTTEN = 2e-3


class Bound(NamedTuple):
    settings: ScreeningSettings
    observations: Observations
    dynamics: Dynamics
    series: Series
    days: np.ndarray
    rows: Rows
    gaps: np.ndarray
    lag: int
    """The age by which half of what the tests will tell of a cohort is known."""


def bind(settings: ScreeningSettings, observations: Observations, horizon: int) -> Bound:
    rows = rows_of(settings, observations, horizon)
    design, positive = design_of(settings, rows), settings.assay.positive()
    days = np.arange(observations.first_day - LEAD_DAYS, observations.last_day + horizon + 1)
    steps = rows.day - days[0]
    generation_time = settings.generation_time.pmf(first_day=1)[1:]
    generation_time = np.pad(generation_time, (0, -len(generation_time) % 8))
    memory = _memory(np.vstack([design.curves, positive]), len(generation_time), len(days))

    def by_step(values: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
        filled = np.full((len(days), *values.shape[1:]), otherwise, dtype=values.dtype)
        filled[steps] = values
        return filled

    past = design.scale * _of_the_past(design.curves, len(days))[design.kind, steps]
    weights = Weights(
        recent=by_step(design.scale[:, None] * design.curves[design.kind, :memory]),
        older=by_step(design.scale * design.curves[design.kind, -1]),
        past=by_step(past),
    )
    past_positive = _of_the_past(positive[None], len(days))[0]
    remembers = settings.population is not None and np.max(past / design.scale) > 0.01 * design.curves.max()
    dynamics = Dynamics(
        process=Process.of(settings.kernel, settings.length_scale),
        amplitude=settings.amplitude,
        generation_time=generation_time,
        imports=settings.mean_imports,
        population=settings.population or 1e10,
        seeded=(np.arange(memory) < SEED_DAYS).astype(float),
        past_infected=(settings.past_infected or _USUAL_PAST) if remembers else None,
        positive=np.append(positive[:memory], positive[-1]),
        false_positive=1 - settings.specificity,
        uniform=settings.design == "uniform",
    )
    series = Series(
        SurveyDay(weights, by_step(rows.tested, 1.0), past_positive),
        {"positive": by_step(np.nan_to_num(rows.positive))},
        {"positive": by_step(np.isfinite(rows.positive))},
    )
    usual = design.curves[np.bincount(design.kind).argmax()]
    lag = int(np.argmax(usual >= usual.max() / 2)) if usual[-1] else _median(usual)
    return Bound(
        settings, observations, dynamics, pad(series, len(days) + -len(days) % 32), days, rows, design.gaps, lag
    )


def _memory(curves: np.ndarray, least: int, steps: int) -> int:
    """How many cohorts to keep apart: until every curve (curve, age) is flat, in a few sizes."""
    changing = np.abs(curves - curves[:, -1:]) > _FORGOTTEN * curves.max(axis=1, keepdims=True)
    needed = min(np.flatnonzero(changing.any(axis=0)).max(initial=0) + 1, steps + SEED_DAYS, AGES - 16)
    return -(-max(int(needed), least, SEED_DAYS) // 16) * 16


def _of_the_past(curves: np.ndarray, steps: int) -> np.ndarray:
    """(curve, step): each curve's mean over the ages of the people who were infected before the seeds."""
    sums = np.cumsum(np.pad(curves, ((0, 0), (0, steps)), mode="edge"), axis=1)[:, SEED_DAYS:]
    return (sums[:, _PAST_DAYS : _PAST_DAYS + steps] - sums[:, :steps]) / _PAST_DAYS


def _median(curve: np.ndarray) -> int:
    return int(np.searchsorted(np.cumsum(curve), curve.sum() / 2))

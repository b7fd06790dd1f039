"""How the paper's form of ``sird`` meets the data: at many steps a day, between rows that are interpolated."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from rtjax.data.observations import Observations
from rtjax.data.series.compartments import Compartments, compartments
from rtjax.models.sird.paper_dynamics import OBSERVED, Dynamics
from rtjax.models.sird.paper_outputs import Finish
from rtjax.models.sird.settings import PAPER_SUBSTEPS, SIRDSettings
from rtjax.statespace.protocol import Problem, Series


def bind(settings: SIRDSettings, observations: Observations, horizon: int) -> Problem:
    """The first row is the initial state. Each later day has ``steps_per_day`` steps, the last on its row."""
    data = compartments(observations, settings.population)
    horizon += observations.last_day - int(data.days[-1])  # incomplete last rows are forecast too
    steps = np.arange(1, (data.days[-1] - data.days[0]) * settings.steps_per_day + 1)
    times, knots = steps / settings.steps_per_day, data.days - data.days[0]
    levels = np.stack([settings.population - data.cases, data.active, data.recovered, data.deaths])
    new_cases = np.diff(data.cases) / np.diff(knots)
    values = [
        *(_between(settings, knots, level, times) for level in levels),
        _between(settings, knots[1:], new_cases, times),
    ]
    mask = dict.fromkeys(OBSERVED, np.ones(len(times), bool)) | {"new_cases": times >= knots[1]}
    fatality = _fatality(settings, data)
    series = Series(fatality[np.searchsorted(knots, times)], dict(zip(OBSERVED, values, strict=True)), mask)

    finer = settings.steps_per_day / PAPER_SUBSTEPS  # keeps the noise of a day the same, whatever the step
    dynamics = Dynamics(
        population=np.float64(settings.population),
        period=np.float64(settings.infectious_period),
        other_periods=settings.other_periods,
        process_variance=np.array(settings.process_variance) / finer,
        observation_variance=np.array(settings.observation_variance) * finer,
        flow_variance=np.float64(settings.flow_variance),
        first_state=np.r_[levels[:, 0], 0.0, 0.0],
        substeps=settings.steps_per_day,
        causal=settings.causal,
    )
    finish = Finish(dynamics, data, observations.calendar, horizon, settings.window, fatality[-1])
    days = data.days[0] + 1 + (steps - 1) // settings.steps_per_day
    return Problem(dynamics, series, days, len(days), observations.calendar, finish)


def _between(settings: SIRDSettings, knots: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    if settings.causal or settings.interpolation == "linear" or len(knots) < 3:
        return np.interp(times, knots, values)
    curve = Akima1DInterpolator(knots, values, method="makima")(np.maximum(times, knots[0]))
    # A cubic misses its own last knot by a rounding error, which a further row would then change.
    return np.where(np.isin(times, knots), np.interp(times, knots, values), curve)


def _fatality(settings: SIRDSettings, data: Compartments) -> np.ndarray:
    """For each row."""
    running = data.deaths / np.maximum(data.cases, 1)
    if settings.fatality_rate == "running":
        return running
    return np.full(len(running), running[-1] if settings.fatality_rate == "final" else settings.fatality_rate)

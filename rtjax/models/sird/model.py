"""The settings of ``sird``, and how it meets the data."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.interpolate import Akima1DInterpolator

from rtjax.core.settings import Count, NonNegative, Positive, Probability, Settings, setting
from rtjax.data.observations import Needs, Observations
from rtjax.data.series.compartments import NEEDS, Compartments, compartments
from rtjax.errors import InputError
from rtjax.models.sird import simulation
from rtjax.models.sird.dynamics import OBSERVED, Dynamics
from rtjax.models.sird.outputs import Finish
from rtjax.statespace.protocol import Problem, Series

Period = Annotated[float, Field(ge=1)]

_PAPER_SUBSTEPS = 100
_SPREAD = 1.96 / 9  # the paper's 9 days, give or take 1.96


@dataclass(frozen=True, kw_only=True)
class SIRD(Settings):
    """Rt from active, recovered and dead cases and an infectious period, by a Kalman filter and a low-pass stage."""

    engines: ClassVar[tuple[str, ...]] = ("ekf",)
    scenarios: ClassVar[tuple[str, ...]] = simulation.SCENARIOS

    population: Positive = setting(help="The number of people.", example="1000000")
    infectious_period: Period = setting(9.0, help="Mean days for which a case is active (Ti).")
    sensitivity_periods: tuple[Period, ...] | None = setting(
        None,
        help="Other periods, for the sensitivity band: by default 22% less and more; [] for no band.",
        example="7,11",
    )
    fatality_rate: Probability | Literal["running", "final"] = setting(
        "running",
        help="The share of cases who die: a number, or deaths over cases so far (running) or at the end (final).",
    )
    window: Count = setting(3, help="Days of the low-pass stage, a trailing mean of Rt.")
    steps_per_day: Annotated[int, Field(ge=2, le=1000)] = setting(_PAPER_SUBSTEPS, help="Steps of the filter in a day.")
    interpolation: Literal["akima", "linear"] | None = setting(
        None, help="Between rows: akima (modified Akima) or linear. By default akima, unless causal."
    )
    causal: bool = setting(False, help="Whether to use no later data for any day's estimate.")
    process_variance: tuple[Positive, Positive, Positive, Positive, Positive, Positive] = setting(
        (10.0, 10.0, 10.0, 10.0, 5.0, 0.2),
        help="Q of S, I, R, D, E and Rt, for a step of 0.01 day.",
        example="10,10,10,10,5,0.2",
    )
    observation_variance: tuple[Positive, Positive, Positive, Positive, Positive] = setting(
        (100.0, 10.0, 10.0, 5.0, 1.0), help="R of S, I, R, D and E, for a step of 0.01 day.", example="100,10,10,5,1"
    )
    flow_variance: NonNegative = setting(
        1.0, help="Further variance of S, I, R and D for each infection and removal. The paper has 0."
    )

    def check(self) -> None:
        if self.causal and (self.interpolation == "akima" or self.fatality_rate == "final"):
            raise InputError(
                "interpolation=akima and fatality_rate=final use later data, which causal forbids. Leave them out."
            )

    @property
    def needs(self) -> Needs:
        return NEEDS

    def bind(self, observations: Observations, horizon: int) -> Problem:
        """The first row is the initial state. Each later day has ``steps_per_day`` steps, the last on its row."""
        data = compartments(observations, self.population)
        horizon += observations.last_day - int(data.days[-1])  # incomplete last rows are forecast too
        steps = np.arange(1, (data.days[-1] - data.days[0]) * self.steps_per_day + 1)
        times, knots = steps / self.steps_per_day, data.days - data.days[0]
        levels = np.stack([self.population - data.cases, data.active, data.recovered, data.deaths])
        new_cases = np.diff(data.cases) / np.diff(knots)
        values = [*(self._between(knots, level, times) for level in levels), self._between(knots[1:], new_cases, times)]
        mask = dict.fromkeys(OBSERVED, np.ones(len(times), bool)) | {"new_cases": times >= knots[1]}
        fatality = self._fatality(data)
        series = Series(fatality[np.searchsorted(knots, times)], dict(zip(OBSERVED, values, strict=True)), mask)

        others = self.sensitivity_periods
        finer = self.steps_per_day / _PAPER_SUBSTEPS  # keeps the noise of a day the same, whatever the step
        dynamics = Dynamics(
            population=np.float64(self.population),
            period=np.float64(self.infectious_period),
            other_periods=self.infectious_period * np.array([1 - _SPREAD, 1 + _SPREAD])
            if others is None
            else np.array(others, float),
            process_variance=np.array(self.process_variance) / finer,
            observation_variance=np.array(self.observation_variance) * finer,
            flow_variance=np.float64(self.flow_variance),
            first_state=np.r_[levels[:, 0], 0.0, 0.0],
            substeps=self.steps_per_day,
            causal=self.causal,
        )
        finish = Finish(dynamics, data, observations.calendar, horizon, self.window, fatality[-1])
        days = data.days[0] + 1 + (steps - 1) // self.steps_per_day
        return Problem(dynamics, series, days, len(days), observations.calendar, finish)

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        fatality = simulation.FATALITY if isinstance(self.fatality_rate, str) else self.fatality_rate
        return simulation.simulate(
            scenario, days or simulation.DAYS, self.population, self.infectious_period, fatality, seed
        )

    def _between(self, knots: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.causal or self.interpolation == "linear" or len(knots) < 3:
            return np.interp(times, knots, values)
        curve = Akima1DInterpolator(knots, values, method="makima")(np.maximum(times, knots[0]))
        # A cubic misses its own last knot by a rounding error, which a further row would then change.
        return np.where(np.isin(times, knots), np.interp(times, knots, values), curve)

    def _fatality(self, data: Compartments) -> np.ndarray:
        """For each row."""
        running = data.deaths / np.maximum(data.cases, 1)
        if self.fatality_rate == "running":
            return running
        return np.full(len(running), running[-1] if self.fatality_rate == "final" else self.fatality_rate)

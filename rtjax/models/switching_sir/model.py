"""The settings of ``switching-sir``, and how it meets the data."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from rtjax.core.settings import NonNegative, Positive, Settings, setting
from rtjax.data.observations import Needs, Observations
from rtjax.data.series.compartments import NEEDS, compartments
from rtjax.errors import InputError
from rtjax.models.switching_sir import grids, simulation
from rtjax.models.switching_sir.dynamics import Dynamics, PaperStart
from rtjax.models.switching_sir.outputs import Finish
from rtjax.statespace.protocol import Problem, Series

Grid = tuple[NonNegative, Positive, Annotated[int, Field(ge=2, le=200)]]
Open = Annotated[float, Field(gt=0, lt=1)]
Window = Annotated[int, Field(ge=2)]


@dataclass(frozen=True, kw_only=True)
class SwitchingSIR(Settings):
    """Tracks the infection and recovery rates from active, recovered and dead cases, and forecasts active cases."""

    engines: ClassVar[tuple[str, ...]] = ("mixture", "particle")
    scenarios: ClassVar[tuple[str, ...]] = tuple(simulation.SCENARIOS)

    population: Positive = setting(help="The number of people.", example="1000000")
    infection_grid: Grid | None = setting(
        None, help="The lowest and highest infection rate a day, and the points. From the data.", example="0,0.4,25"
    )
    recovery_grid: Grid | None = setting(
        None, help="The same for the rate of recovery or death. From the data.", example="0,0.1,10"
    )
    infection_prior: tuple[NonNegative, Positive] | None = setting(
        None, help="Mean and sd of the first infection rate. By default all points are alike.", example="0.3,0.07"
    )
    recovery_prior: tuple[NonNegative, Positive] | None = setting(
        None, help="The same for the recovery rate.", example="0.06,0.02"
    )
    infection_stay: Open = setting(0.4, help="The probability that the infection rate stays on its point for a day.")
    recovery_stay: Open = setting(0.9, help="The same for the recovery rate.")
    noise: Positive | tuple[Positive, Positive] | None = setting(
        None,
        help="A report's variance over its mean (Rc), or one each for active and removed. From the data.",
        example="100",
    )
    slope_window: tuple[Window, Window] = setting(
        (5, 14), help="The fewest and the most days that give the forecast its trend.", example="5,14"
    )
    false_alarm: Open = setting(0.05, help="The level of the test that chooses between them.")
    forecast: Literal["wandering", "paper"] = setting(
        "wandering", help="From the last row with rates that go on wandering, or from the estimate as in the paper."
    )
    first_state: Literal["row", "paper"] = setting(
        "row", help="The first row with the noise of any report, or the paper's mixture of Gaussians around it."
    )

    def check(self) -> None:
        for name in ("infection_grid", "recovery_grid"):
            if (grid := getattr(self, name)) and grid[0] >= grid[1]:
                raise InputError(f"Setting {name} is LOW,HIGH,POINTS, and {grid[0]:g} is not below {grid[1]:g}.")
        if self.recovery_grid and self.recovery_grid[1] > 1:
            raise InputError(
                "Setting recovery_grid cannot go above 1: it is the share of active cases who leave a day."
            )
        if self.slope_window[0] > self.slope_window[1]:
            raise InputError("Setting slope_window is FEWEST,MOST. Give the smaller number first.")

    @property
    def needs(self) -> Needs:
        return NEEDS

    def bind(self, observations: Observations, horizon: int) -> Problem:
        """The first row with an active case is the initial state. The forecast is Algorithm 2's for any engine."""
        data = compartments(observations, self.population)
        horizon += observations.last_day - int(data.days[-1])  # incomplete last rows are forecast too
        exposed = data.active * (1 - data.cases / self.population)
        infection, recovery = (
            np.linspace(*grid) if grid else grids.automatic_rates(data, total, at_risk, points)
            for grid, total, at_risk, points in (
                (self.infection_grid, data.cases, exposed, grids.POINTS[0]),
                (self.recovery_grid, data.removed, data.active, grids.POINTS[1]),
            )
        )
        first = min(int(np.argmax(data.active > 0)), len(data.days) - 2)
        rows = {"active": data.active[first:], "removed": data.removed[first:]}
        noise = np.full(2, self.noise or [grids.automatic_noise(counts) for counts in rows.values()], float)
        dynamics = (PaperStart if self.first_state == "paper" else Dynamics)(
            population=np.float64(self.population),
            infection=grids.chain(infection, self.infection_prior, self.infection_stay),
            recovery=grids.chain(recovery, self.recovery_prior, self.recovery_stay),
            noise=noise if self.noise else grids.PERSISTENT * noise,
            least_noise=noise if self.noise else noise / 2,  # rounded down, since too much biases small counts
            first_row=np.array([counts[0] for counts in rows.values()]),
        )
        days = np.arange(data.days[first] + 1, data.days[-1] + 1)
        seen = np.isin(days, data.days)
        observed = {name: np.where(seen, np.interp(days, data.days[first:], x), 0.0) for name, x in rows.items()}
        series = Series(np.zeros(len(days)), observed, dict.fromkeys(rows, seen))
        finish = Finish(
            dynamics,
            observations.calendar,
            horizon,
            self.slope_window,
            self.false_alarm,
            wandering=self.forecast == "wandering",
            data=data,
            from_data=tuple(name for name in ("infection_grid", "recovery_grid", "noise") if not getattr(self, name)),
        )
        return Problem(dynamics, series, days, len(days), observations.calendar, finish)

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        noise = np.full(2, self.noise or simulation.NOISE)
        return simulation.simulate(scenario, days or simulation.DAYS, self.population, noise, seed)

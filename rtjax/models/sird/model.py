"""The model as ``fit`` and ``simulate`` see it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pandas as pd

from rtjax.data.observations import Needs, Observations
from rtjax.data.series.compartments import NEEDS
from rtjax.models.sird import binding, outputs, paper_binding, simulation
from rtjax.models.sird.settings import SIRDSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class SIRD(SIRDSettings):
    """Rt and forecasts from active, recovered and dead cases and an infectious period."""

    engines: ClassVar[tuple[str, ...]] = ("laplace", "ekf")
    paper_engines: ClassVar[tuple[str, ...]] = ("ekf",)
    takes_paper_engine_settings: ClassVar[bool] = True
    scenarios: ClassVar[tuple[str, ...]] = simulation.SCENARIOS

    @property
    def needs(self) -> Needs:
        return NEEDS

    def bind(self, observations: Observations, horizon: int) -> Problem:
        """The paper's form."""
        return paper_binding.bind(self, observations, horizon)

    def bind_for(self, engine: str, observations: Observations, horizon: int) -> Problem:
        """The form that the engine of this name fits."""
        if engine in self.paper_engines:
            return self.bind(observations, horizon)
        bound = binding.bind(self, observations, horizon)
        finish = partial(outputs.finish, bound)
        return Problem(bound.dynamics, bound.series, bound.days, bound.fitted_steps, bound.calendar, finish)

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or simulation.DAYS, seed)

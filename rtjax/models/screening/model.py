"""The model as ``fit`` and ``simulate`` see it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pandas as pd

from rtjax.data.observations import Needs, Observations
from rtjax.models.screening import simulation
from rtjax.models.screening.binding import bind
from rtjax.models.screening.outputs import finish
from rtjax.models.screening.settings import ScreeningSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Screening(ScreeningSettings):
    """Rt from the few positives of a testing programme at a school, workplace or town."""

    engines: ClassVar[tuple[str, ...]] = ("laplace", "svi", "pmmh", "nuts", "particle", "kdpf")
    scenarios: ClassVar[tuple[str, ...]] = tuple(simulation.SCENARIOS)

    @property
    def needs(self) -> Needs:
        if self.design == "uniform" and self.specificity == 1:
            return Needs(required=("positive",), optional=("tested",))
        return Needs(required=("tested", "positive"))

    def bind(self, observations: Observations, horizon: int) -> Problem:
        bound = bind(self, observations, horizon)
        fitted = len(bound.days) - horizon
        return Problem(bound.dynamics, bound.series, bound.days, fitted, observations.calendar, partial(finish, bound))

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or 100, seed)

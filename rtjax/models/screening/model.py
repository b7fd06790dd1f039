"""The model as ``fit`` and ``simulate`` see it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pandas as pd

from rtjax.data.observations import Needs, Observations
from rtjax.models.screening import simulation
from rtjax.models.screening.binding import bind
from rtjax.models.screening.outputs import finish
from rtjax.models.screening.sampled import with_sampled_courses
from rtjax.models.screening.settings import ScreeningSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Screening(ScreeningSettings):
    """Rt from the few positives of a testing programme at a school, workplace or town."""

    engines: ClassVar[tuple[str, ...]] = ("laplace", "svi", "pmmh", "nuts", "particle", "kdpf")
    paper_engines: ClassVar[tuple[str, ...]] = ("svi", "pmmh", "particle", "kdpf")
    takes_paper_engine_settings: ClassVar[bool] = False
    scenarios: ClassVar[tuple[str, ...]] = tuple(simulation.SCENARIOS)

    @property
    def needs(self) -> Needs:
        if self.design == "uniform" and self.specificity == 1:
            return Needs(required=("positive",), optional=("tested",))
        return Needs(required=("tested", "positive"))

    @property
    def paper_settings(self) -> tuple[str, ...]:
        """Those in use that only the paper's form has."""
        return ("courses=sampled",) if self.courses == "sampled" else ()

    def bind(self, observations: Observations, horizon: int) -> Problem:
        bound = bind(self, observations, horizon)
        dynamics, series = with_sampled_courses(bound) if self.paper_settings else (bound.dynamics, bound.series)
        fitted = len(bound.days) - horizon
        return Problem(dynamics, series, bound.days, fitted, observations.calendar, partial(finish, bound))

    def bind_for(self, engine: str, observations: Observations, horizon: int) -> Problem:
        """The setting ``courses`` chooses the form, and an engine that needs a smooth one asks the dynamics for it."""
        return self.bind(observations, horizon)

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or 100, seed)

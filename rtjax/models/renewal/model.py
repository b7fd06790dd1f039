"""The model as ``fit`` and ``simulate`` see it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pandas as pd

from rtjax.data.observations import Needs, Observations
from rtjax.models.renewal import simulation
from rtjax.models.renewal.binding import bind
from rtjax.models.renewal.outputs import finish
from rtjax.models.renewal.settings import RenewalSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Renewal(RenewalSettings):
    """Rt, infections and a forecast from counts of cases, and of admissions, deaths or a survey where there are any."""

    engines: ClassVar[tuple[str, ...]] = ("laplace", "nuts")
    scenarios: ClassVar[tuple[str, ...]] = tuple(simulation.SCENARIOS)

    @property
    def needs(self) -> Needs:
        roles = tuple(self.signals)
        optional = ("imported", "report_date") if "cases" in roles else ()
        required = roles + (("tested",) if "positive" in roles else ())
        return Needs(required=required, optional=optional, ranges=True, covariates=self.covariates)

    def bind(self, observations: Observations, horizon: int) -> Problem:
        bound = bind(self, observations.latest(self.window), horizon)
        fitted = len(bound.days) - horizon
        return Problem(bound.dynamics, bound.series, bound.days, fitted, observations.calendar, partial(finish, bound))

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or 100, seed)

"""The model as ``fit`` and ``simulate`` see it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pandas as pd

from rtjax.data.observations import Needs, Observations
from rtjax.models.hawkes import simulation
from rtjax.models.hawkes.binding import bind
from rtjax.models.hawkes.outputs import finish
from rtjax.models.hawkes.settings import HawkesSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Hawkes(HawkesSettings):
    """Rt by age group, and who infected whom, from cases by group, populations and a contact matrix."""

    engines: ClassVar[tuple[str, ...]] = ("kdpf", "particle", "pmmh")
    scenarios: ClassVar[tuple[str, ...]] = ("waves", "random-walk")

    @property
    def needs(self) -> Needs:
        return Needs(optional=("group",)) if self.variant == "unstructured" else Needs(required=("cases", "group"))

    def bind(self, observations: Observations, horizon: int) -> Problem:
        bound = bind(self, observations, horizon)
        fitted = len(bound.weeks.cases)
        return Problem(bound.dynamics, bound.series, bound.days, fitted, bound.calendar, partial(finish, bound))

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or 126, seed)

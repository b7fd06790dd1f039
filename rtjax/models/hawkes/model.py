"""The model as ``fit`` and ``simulate`` see it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from rtjax.data.observations import Needs, Observations
from rtjax.models.hawkes import simulation
from rtjax.models.hawkes.binding import bind, without_seeding_weeks
from rtjax.models.hawkes.dynamics import WEEK
from rtjax.models.hawkes.outputs import finish
from rtjax.models.hawkes.relaxed import Relaxed, RelaxedWeek
from rtjax.models.hawkes.settings import HawkesSettings
from rtjax.statespace.protocol import Problem, StateSpaceModel, pad, padded_length


@dataclass(frozen=True, kw_only=True)
class Hawkes(HawkesSettings):
    """Rt by age group, and who infected whom, from cases by group, populations and a contact matrix."""

    engines: ClassVar[tuple[str, ...]] = ("laplace", "kdpf", "particle", "pmmh")
    paper_engines: ClassVar[tuple[str, ...]] = ("kdpf", "particle", "pmmh")
    takes_paper_engine_settings: ClassVar[bool] = True
    scenarios: ClassVar[tuple[str, ...]] = ("waves", "random-walk")

    @property
    def needs(self) -> Needs:
        return Needs(optional=("group",)) if self.variant == "unstructured" else Needs(required=("cases", "group"))

    @property
    def paper_settings(self) -> tuple[str, ...]:
        """Those in use that only the paper's form has."""
        return ("record_parents",) if self.record_parents else ()

    def bind(self, observations: Observations, horizon: int) -> Problem:
        """The paper's form, as the paper fits it."""
        return self.bind_for("kdpf", observations, horizon)

    def bind_for(self, engine: str, observations: Observations, horizon: int) -> Problem:
        """The form that the engine of this name fits."""
        bound = bind(self, observations, horizon)
        if engine != "kdpf":  # the others give an evidence
            bound = without_seeding_weeks(bound)
        dynamics: StateSpaceModel = bound.dynamics
        series = bound.series
        if engine not in self.paper_engines:
            dynamics = Relaxed.of(bound.dynamics, bound.weeks.seeds, None if self.seeds else self.reporting_rate)
            pmf = self.generation_time.pmf(first_day=1)
            weeks = RelaxedWeek.of(
                series.inputs, bound.days - WEEK // 2 >= bound.partial_from, pmf @ np.arange(len(pmf))
            )
            series = pad(series._replace(inputs=weeks), padded_length(len(bound.days), least=16))
        return Problem(dynamics, series, bound.days, len(bound.weeks.cases), bound.calendar, partial(finish, bound))

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or 126, seed)

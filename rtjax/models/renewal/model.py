"""The model as ``fit`` and ``simulate`` see it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Needs, Observations
from rtjax.errors import InputError
from rtjax.forecasting.weekly.combination import FORECASTERS
from rtjax.models.renewal import future, outputs, simulation
from rtjax.models.renewal.binding import bind
from rtjax.models.renewal.origin import NOT_LEARNED
from rtjax.models.renewal.settings import RenewalSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Renewal(RenewalSettings):
    """Rt, infections and a forecast from counts of cases, admissions or deaths, a survey, or wastewater."""

    engines: ClassVar[tuple[str, ...]] = ("laplace", "nuts")
    scenarios: ClassVar[tuple[str, ...]] = tuple(simulation.SCENARIOS)

    @property
    def needs(self) -> Needs:
        each = [signal.needs for signal in self.by_role.values()]
        required, optional, levels, measured = (
            tuple(role for needs in each for role in getattr(needs, part))
            for part in ("required", "optional", "levels", "measured")
        )
        counts = [role for role, signal in self.by_role.items() if signal.counts_people]
        optional = ("imported",) * ("cases" in counts) + ("report_date",) * (self.counted in counts) + optional
        optional += self.further_roles
        return Needs(required, optional, levels=levels, ranges=True, measured=measured, covariates=self.covariates)

    def for_columns(self, columns: Mapping[str, str]) -> "Renewal":
        """If the user names a column of admissions and none of cases, ``delay`` is the admissions' delay."""
        if columns.get("admissions", "none") == "none" or columns.get("cases", "none") != "none":
            return self
        if "admissions" in self.by_role or any(signal.role == "cases" for signal in self.signals):
            return self
        if self.delay is None:
            raise InputError(
                "Admissions need their delay from infection. Give it as --delay gamma:10,4, for example; or as "
                "--delay fixed:0 to date Rt by the admissions' own dates."
            )
        return replace(self, delay=None, admission_delay=self.delay)

    def bind(self, observations: Observations, horizon: int) -> Problem:
        if self.forecaster in FORECASTERS:
            raise InputError(NOT_LEARNED.format(self.forecaster))
        bound = bind(self, observations, horizon)

        def finish(raw: Posterior) -> Posterior:
            return future.add(bound, outputs.of_data(bound, raw.between(bound.days[0], bound.last_day)))

        fitted, calendar = len(bound.days) - horizon, observations.calendar
        return Problem(bound.dynamics, bound.series, bound.days, fitted, calendar, finish, finish_forecasts=True)

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, scenario, days or 100, seed)

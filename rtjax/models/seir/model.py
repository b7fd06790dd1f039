"""The two models as ``fit`` and ``simulate`` see them."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from rtjax.core.settings import setting
from rtjax.data.observations import Needs, Observations
from rtjax.models.seir import binding, simulation
from rtjax.models.seir.priors import PriorLike
from rtjax.models.seir.settings import COVID_LATENT_PERIOD, CompartmentSettings
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class _Compartments(CompartmentSettings):
    engines: ClassVar[tuple[str, ...]] = ("pmmh", "nuts", "particle")
    scenarios: ClassVar[tuple[str, ...]] = tuple(simulation.SCENARIOS)

    @property
    def needs(self) -> Needs:
        return Needs(required=("cases",))

    def bind(self, observations: Observations, horizon: int) -> Problem:
        return binding.bind(self, getattr(self, "latent_period", None), observations, horizon)

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        return simulation.simulate(self, getattr(self, "latent_period", None), scenario, days or 112, seed)


@dataclass(frozen=True, kw_only=True)
class SIR(_Compartments):
    """An SIR epidemic with a wandering contact rate, from weekly or daily cases of which only some are reported."""


@dataclass(frozen=True, kw_only=True)
class SEIR(_Compartments):
    """The model sir with a latent period between infection and the start of infectiousness."""

    latent_period: PriorLike = setting(
        COVID_LATENT_PERIOD,
        help="The mean days exposed (1/kappa), or a prior of that mean (not how people differ). Default: COVID-19.",
    )

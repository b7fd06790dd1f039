"""The settings that the SIR and SEIR models share."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from rtjax.core.settings import Fraction, Settings, setting
from rtjax.data.observations import DateLike
from rtjax.errors import InputError
from rtjax.models.seir.priors import PriorLike, PriorsLike

COVID_INFECTIOUS_PERIOD = "normal:5.058,1.519,2.228,11.8"
COVID_LATENT_PERIOD = "gamma:2.3,2.236"


@dataclass(frozen=True, kw_only=True)
class CompartmentSettings(Settings):
    population: Annotated[float, Field(ge=10)] = setting(help="The number of people.", example="5000000")
    infectious_period: PriorLike = setting(
        COVID_INFECTIOUS_PERIOD,
        help="The mean days infectious (1/gamma), or a prior of that mean (not how people differ). Default: COVID-19.",
    )
    volatility: PriorLike = setting("uniform:0,0.5", help="Prior of the daily sd of the log contact rate (sigma).")
    overdispersion: PriorLike = setting("uniform:0,1", help="Prior of the relative noise of a row's count (eta).")
    reporting_rate: PriorsLike = setting(
        "uniform:0.1,1",
        help="Prior of the share of cases that is reported (p), or a list with one for each period.",
        example='["uniform:0,0.5", "uniform:0.3,1"]',
    )
    reporting_changes: tuple[DateLike, ...] = setting(
        (), help="Dates from which a new reporting rate holds.", example="2020-04-07"
    )
    initial_contact_rate: PriorLike = setting("log-uniform:0.02,3", help="Prior of the first contact rate, a day.")
    initial_infectious: tuple[Fraction, Fraction] = setting(
        (1e-8, 0.1), help="Range of the log-uniform prior of the first infectious (and exposed) fraction."
    )
    initial_removed: PriorLike = setting("0", help="Prior of the fraction that is immune at the start.")
    observation: Literal["negative-binomial", "normal"] = setting(
        "negative-binomial", help="The distribution of a row's count: negative-binomial, or the paper's normal."
    )
    steps_per_day: Annotated[int, Field(ge=1, le=24)] = setting(
        1, help="Steps of the ODE solver. Raise it if more than 5% of the population is infected in a day."
    )
    clean: bool = setting(True, help="Mend negative counts, dumps and days without reports, and say so.")

    def check(self) -> None:
        periods = len(self.reporting_changes) + 1
        if len(self.reporting_rate) not in (1, periods):
            raise InputError(
                f"Setting reporting_rate has {len(self.reporting_rate)} priors, but reporting_changes makes {periods} "
                "period(s). Give one prior for all, or one for each period."
            )
        for name, priors in {"reporting_rate": self.reporting_rate, "initial_removed": [self.initial_removed]}.items():
            for prior in priors:
                if prior.bounds[1] > 1:
                    raise InputError(f"Setting {name} is a fraction, but {prior} reaches above 1. Try uniform:0.3,1.")
        for name in ("infectious_period", "latent_period", "reporting_rate", "initial_contact_rate"):
            value = getattr(self, name, ())
            if any(prior.bounds[1] == 0 for prior in (value if isinstance(value, tuple) else [value])):
                raise InputError(f"Setting {name} cannot be 0. Give a positive number, or a prior.")
        if self.initial_removed.bounds[0] == 1:
            raise InputError("Setting initial_removed leaves nobody to infect. Give a fraction below 1.")
        if not self.initial_infectious[0] <= self.initial_infectious[1] < 0.5:
            raise InputError("Setting initial_infectious is LOW,HIGH, as fractions below 0.5. For example: 1e-6,1e-3.")

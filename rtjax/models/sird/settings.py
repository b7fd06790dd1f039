"""What the user can set in ``sird``."""

from dataclasses import dataclass, fields
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from rtjax.core.settings import Count, NonNegative, Positive, Probability, Settings, setting
from rtjax.errors import InputError

Period = Annotated[float, Field(ge=1)]

PAPER_SUBSTEPS = 100

_SPREAD = 1.96 / 9  # the paper's 9 days, give or take 1.96
_USUAL_FATALITY = 0.02
_OF_BOTH_FORMS = ("population", "infectious_period", "sensitivity_periods", "fatality_rate")


@dataclass(frozen=True, kw_only=True)
class SIRDSettings(Settings):
    population: Positive = setting(help="The number of people.", example="1000000")
    infectious_period: Period = setting(9.0, help="Mean days for which a case transmits (Ti).")
    sensitivity_periods: tuple[Period, ...] | None = setting(
        None,
        help="Other periods, for the sensitivity band: by default 22% less and more; [] for no band.",
        example="7,11",
    )
    fatality_rate: Probability | Literal["running", "final"] = setting(
        "running",
        help="The share of cases who die: a number, or deaths over cases so far (running) or at the end (final).",
    )
    window: Count = setting(3, help="Days of the low-pass stage, a trailing mean of Rt.")
    steps_per_day: Annotated[int, Field(ge=2, le=1000)] = setting(PAPER_SUBSTEPS, help="Steps of the filter in a day.")
    interpolation: Literal["akima", "linear"] | None = setting(
        None, help="Between rows: akima (modified Akima) or linear. By default akima, unless causal."
    )
    causal: bool = setting(False, help="Whether to use no later data for any day's estimate.")
    process_variance: tuple[Positive, Positive, Positive, Positive, Positive, Positive] = setting(
        (10.0, 10.0, 10.0, 10.0, 5.0, 0.2),
        help="Q of S, I, R, D, E and Rt, for a step of 0.01 day.",
        example="10,10,10,10,5,0.2",
    )
    observation_variance: tuple[Positive, Positive, Positive, Positive, Positive] = setting(
        (100.0, 10.0, 10.0, 5.0, 1.0), help="R of S, I, R, D and E, for a step of 0.01 day.", example="100,10,10,5,1"
    )
    flow_variance: NonNegative = setting(
        1.0, help="Further variance of S, I, R and D for each infection and removal. The paper has 0."
    )

    def check(self) -> None:
        if self.causal and (self.interpolation == "akima" or self.fatality_rate == "final"):
            raise InputError(
                "interpolation=akima and fatality_rate=final use later data, which causal forbids. Leave them out."
            )

    @property
    def paper_settings(self) -> tuple[str, ...]:
        """Those in use that only the paper's form has."""
        changed = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        return tuple(name for name in changed if name not in _OF_BOTH_FORMS or getattr(self, name) == "final")

    @property
    def other_periods(self) -> np.ndarray:
        """Of the sensitivity band."""
        if self.sensitivity_periods is None:
            return self.infectious_period * np.array([1 - _SPREAD, 1 + _SPREAD])
        return np.array(self.sensitivity_periods, float)

    @property
    def fatality_guess(self) -> float:
        """The share of cases who die, where the data cannot be asked."""
        return _USUAL_FATALITY if isinstance(self.fatality_rate, str) else self.fatality_rate

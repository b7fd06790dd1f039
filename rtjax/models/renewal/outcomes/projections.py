"""Admissions or deaths that the file lacks, from an assumed ratio to the infections and an assumed delay."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from jaxtyping import Float
from pydantic import PlainValidator

from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Fraction, Keyed, NonNegative, Settings, Uncertainty, build, setting
from rtjax.epidemiology.durations import Duration, DurationLike
from rtjax.epidemiology.uncertain_times import Candidates, convolved, left_over, log_normal
from rtjax.errors import InputError, Notice, suggest
from rtjax.forecasting import whole_numbers

ROLES = ("admissions", "deaths")
EARLIER_GROWTH = -0.03, 0.4
"""The daily rates between which an epidemic is carried back before the data: no steep fall has lasted for long."""


@dataclass(frozen=True, kw_only=True)
class Projection(Settings):
    ratio: tuple[Fraction, NonNegative] | Fraction = setting(
        help="The share of the fit's infections that lead to it, and the sd of that.", example="0.02,0.005"
    )
    delay: DurationLike = setting(help="Days from infection (or onset, with incubation).", example="gamma:22,9")
    delay_uncertainty: Uncertainty = setting(None, help="Sds of the delay's mean and of its sd.", example="2,1")

    @property
    def moments(self) -> tuple[float, float]:
        return self.ratio if isinstance(self.ratio, tuple) else (self.ratio, 0.0)

    def check(self) -> None:
        mean, sd = self.moments
        if sd and sd**2 >= mean * (1 - mean):
            raise InputError(f"No share with a mean of {mean:g} has an sd of {sd:g}. Give a smaller sd.")
        if self.delay_uncertainty is not None:
            log_normal(self.delay, self.delay_uncertainty)

    def daily(
        self, reported: Posterior, incubation: Duration | None, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "chain draw step"], int]:
        """Counts, and the first step on which most are of infections within the data."""
        infections, (mean, sd) = reported.series["infections"].astype(float), self.moments
        shape, delays = infections.shape[:2], Candidates.of(self.delay, self.delay_uncertainty)
        before = incubation.pmf() if incubation else [1.0]
        pmfs = np.array([np.convolve(pmf, before) for pmf in delays.pmf])
        pmf = pmfs[rng.choice(len(pmfs), shape, p=delays.chance)]
        size = mean * (1 - mean) / sd**2 - 1 if sd else 0.0
        ratio = rng.beta(mean * size, (1 - mean) * size, (*shape, 1)) if sd else mean
        growth = reported.series["growth_rate"][..., 0].clip(*EARLIER_GROWTH)
        due = convolved(infections, pmf) + left_over(infections[..., 0], growth, pmf, infections.shape[2])
        first = np.searchsorted(np.cumsum(delays.chance @ pmfs), 0.5)
        scores = np.moveaxis(rng.standard_normal((infections.shape[2], *shape)), 0, -1)
        return whole_numbers.quantile(ratio * due, 0.0, scores), min(int(first), infections.shape[2] - 1)


def add(role: str, counts: np.ndarray, first: int, reported: Posterior) -> Posterior:
    message = f"projected_{role} rests on the ratio and the delay that were given. No data on {role} were fitted."
    series = {f"projected_{role}": np.where(np.arange(counts.shape[2]) < first, np.nan, counts)}
    return replace(reported, series=reported.series | series).noting(Notice("projected", message, "note"))


def _projections(value: object) -> Keyed | None:
    if not value and isinstance(value, Mapping | None):
        return None
    if not isinstance(value, Mapping):
        raise ValueError("Give a ratio and a delay for each outcome")
    found = {}
    for role, given in value.items():
        if role not in ROLES:
            raise InputError(f"{role!r} cannot be projected. {suggest(str(role), ROLES)} For beds, set stay too.")
        if not isinstance(given, Projection | Mapping) or (
            isinstance(given, Mapping) and not {"ratio", "delay"} <= set(given)
        ):
            raise InputError(f"Give both project.{role}.ratio, such as 0.02,0.005, and project.{role}.delay.")
        found[role] = given if isinstance(given, Projection) else build(Projection, given)
    return Keyed(sorted(found.items()))


Projections = Annotated[Any, PlainValidator(_projections)]

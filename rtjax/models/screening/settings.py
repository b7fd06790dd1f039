"""What the user can set in the screening model."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from rtjax.core.settings import Fraction, Positive, Settings, setting
from rtjax.epidemiology.durations import Duration, DurationLike, OptionalDuration
from rtjax.errors import InputError
from rtjax.models.screening.assays import PRESETS, Assay, OptionalCurve
from rtjax.models.screening.courses import OptionalCourses
from rtjax.models.screening.process import KernelName

_TOWN = 100_000.0


@dataclass(frozen=True, kw_only=True)
class ScreeningSettings(Settings):
    generation_time: DurationLike = setting(
        help="Days from a person's infection to the infections that they cause.", example="gamma:4.7,2.9"
    )
    design: Literal["cross-sectional", "longitudinal", "uniform"] = setting(
        "cross-sectional", help="Who is tested: a fresh sample, the same people again, or a share of the infected."
    )
    population: Annotated[float, Field(ge=10, le=1e10)] | None = setting(
        None, help="People in the school, workplace or town. Only the design uniform can do without.", example="20000"
    )
    tested_fraction: Fraction | None = setting(
        None, help="Design uniform: the share of infected people who are tested.", example="0.1"
    )
    test_delay: OptionalDuration = setting(
        None, help="Design uniform: days from turning positive to the test.", example="gamma:3,2"
    )
    retest_days: Annotated[int, Field(ge=1, le=180)] | None = setting(
        None, help="Design longitudinal: days between a person's tests.", example="14"
    )
    first_round: bool = setting(
        False, help="Design longitudinal: the data begin with people's first tests, which find old infections too."
    )
    test: Literal["pcr", "antigen", "serology"] | None = setting(
        None, help="A preset for SARS-CoV-2: pcr, antigen or serology. The next three override it.", example="pcr"
    )
    test_onset: OptionalDuration = setting(
        None, help="Days from infection until a person tests positive.", example="gamma:4,1.5"
    )
    test_duration: OptionalDuration = setting(
        None, help="Days for which they stay positive. With test_onset alone, for ever.", example="gamma:14,5"
    )
    sensitivity: Fraction | None = setting(
        None, help="Share of infected people who ever test positive: the preset's, or 1.", example="0.9"
    )
    specificity: Annotated[float, Field(gt=0.5, le=1)] = setting(
        1.0, help="Chance that the test of anyone else is negative."
    )
    positivity: OptionalCurve = setting(
        None, help="A CSV of days since infection and the chance of a positive test.", example="curve.csv"
    )
    test_courses: OptionalCourses = setting(
        None,
        help="Any joint distribution of the days until a person turns positive and negative again: a CSV of convert, "
        "revert and optionally weight, or its rows.",
        example="courses.csv",
    )
    courses: Literal["summed", "sampled"] = setting(
        "summed", help="Whether the likelihood sums those times out, or draws them for each person as the paper does."
    )
    past_infected: Annotated[float, Field(gt=0, lt=1)] | None = setting(
        None,
        help="Prior median of the share infected over 8 weeks before the data; 0.1 by default.",
        example="0.3",
    )
    imports: Positive | None = setting(
        None, help="Prior mean of infections a day from outside. By default, sqrt(population) / 60.", example="2"
    )
    kernel: KernelName = setting(
        "matern32", help="Of log Rt, from rough to smooth: matern12, matern32, matern52 or squared-exponential."
    )
    length_scale: Annotated[float, Field(ge=3, le=365)] = setting(35.0, help="Days over which Rt varies.")
    amplitude: Annotated[float, Field(ge=0.01, le=1.5)] = setting(0.45, help="Prior median of the sd of log Rt.")

    def check(self) -> None:
        self.generation_time.pmf(first_day=1)
        if self.design != "uniform":
            self._require("population", "20000")
        else:
            self._require("tested_fraction", "0.1")
        if self.design == "longitudinal":
            self._require("retest_days", "14")
        if self.positivity is not None and (self.test or self.test_onset or self.test_duration):
            raise InputError("positivity describes the test by itself. Leave out test, test_onset and test_duration.")
        if self.test_courses and (self.positivity or self.test or self.test_onset or self.test_duration):
            raise InputError(
                "test_courses describes the test by itself. Leave out test, test_onset, test_duration and positivity."
            )
        if self.assay.conversions.sum() < 1e-6:
            raise InputError("With these settings nobody ever tests positive. Give a test_duration of a day or more.")

    def _require(self, name: str, example: str) -> None:
        if getattr(self, name) is None:
            raise InputError(
                f"The design {self.design} needs the setting {name}. "
                f"For example: --set {name}={example} (in Python, {name}={example})."
            )

    @property
    def assay(self) -> Assay:
        if self.test_courses is not None:
            return Assay.from_courses(self.test_courses, self.sensitivity or 1.0)
        if self.positivity is not None:
            return Assay.from_curve(self.positivity, self.sensitivity or 1.0)
        if self.test is None and self.test_onset is not None:
            return Assay.timed(self.test_onset, self.test_duration, self.sensitivity or 1.0)
        preset = PRESETS[self.test or "pcr"]
        duration = self.test_duration or (Duration.of(preset.duration) if preset.duration else None)
        return Assay.timed(
            self.test_onset or Duration.of(preset.onset), duration, self.sensitivity or preset.sensitivity
        )

    @property
    def people(self) -> float:
        """The population, or that of a town where it is not given."""
        return self.population or _TOWN

    @property
    def mean_imports(self) -> float:
        # Larger places are more self-contained, so imports grow more slowly than the population.
        return self.imports or self.people**0.5 / 60

"""What the user can set in the renewal model."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from rtjax.core.settings import Fraction, NonNegative, Positive, Settings, setting
from rtjax.data.observations import RESERVED, ROLES, DateLike
from rtjax.epidemiology.durations import Duration, DurationLike, OptionalDuration
from rtjax.errors import InputError
from rtjax.models.renewal.own_process import OptionalProcess

Uncertainty = tuple[NonNegative, NonNegative] | None


@dataclass(frozen=True, kw_only=True)
class RenewalSettings(Settings):
    generation_time: DurationLike = setting(
        help="Days from a person's infection to the infections that they cause.", example="gamma:4.7,2.9"
    )
    delay: OptionalDuration = setting(
        None, help="Days from infection (or onset, with incubation) to a case's date.", example="gamma:7,3.5"
    )
    incubation: OptionalDuration = setting(
        None, help="Days from infection to onset, added to each delay.", example="lognormal:5,2"
    )
    generation_time_uncertainty: Uncertainty = setting(
        None, help="Prior sds of the generation time's mean and of its sd, in days.", example="0.7,0.5"
    )
    delay_uncertainty: Uncertainty = setting(
        None, help="Prior sds of the delay's mean and of its sd, in days.", example="1,0.5"
    )
    admission_delay: OptionalDuration = setting(
        None, help="Days to admission. Giving it adds the column admissions to the fit.", example="gamma:10,4"
    )
    death_delay: OptionalDuration = setting(
        None, help="Days to a death's date. Giving it adds the column deaths to the fit.", example="gamma:22,9"
    )
    ed_visits_delay: OptionalDuration = setting(
        None, help="Days to an emergency visit. Giving it adds the column ed_visits, a count.", example="gamma:4,2"
    )
    ed_share_delay: OptionalDuration = setting(
        None, help="The same for the column ed_share: the disease's share of all visits.", example="gamma:4,2"
    )
    positive_delay: OptionalDuration = setting(
        None,
        help="Days since infection among those who test positive. Giving it adds a survey's tested and positive.",
        example="gamma:11,6",
    )
    shedding: OptionalDuration = setting(
        None,
        help="Days from infection (or onset, with incubation) to shedding. Giving it adds wastewater's concentration.",
        example="gamma:12.4,8.7",
    )
    ascertainment_drift: Annotated[float, Field(ge=0, le=0.2)] = setting(
        0.01, help="Daily sd of the change in each further signal's log ratio to the first."
    )
    truncation: OptionalDuration = setting(
        None, help="Days from a case's date until it is in the file. Not needed with report_date.", example="gamma:3,2"
    )
    population: Positive | None = setting(
        None, help="People susceptible on the first day. Giving it lets infections deplete them.", example="500000"
    )
    reporting_rate: Fraction | None = setting(
        None, help="Share of infections in the first signal. Without it, only those are counted.", example="0.4"
    )
    holidays: tuple[DateLike, ...] = setting(
        (), help="Dates on which reporting differs from that weekday's.", example="2024-01-01,2024-03-29"
    )
    interventions: tuple[DateLike, ...] = setting(
        (), help="Dates from which Rt may step to a new level.", example="2024-02-15"
    )
    covariates: tuple[str, ...] = setting((), help="Columns whose values shift log Rt.", example="mobility,school")
    covariate_sd: Positive = setting(0.5, help="Prior sd of the change in log Rt over each covariate's whole range.")
    covariate_forecast: tuple[float, ...] | None = setting(
        None, help="Each covariate's value in the forecast. Without it, the file's later rows are used.", example="0,1"
    )
    varying_covariates: tuple[str, ...] = setting(
        (), help="With --pool: the covariates whose effects may differ between regions.", example="mobility"
    )
    window: Annotated[int, Field(ge=21)] | None = setting(
        None, help="Fit only this many days at the end of the data. With --pool it is 364 by default.", example="112"
    )
    sharp_change: bool | None = setting(
        None, help="Allow sharp changes of Rt on unknown dates. By default, unless there are interventions."
    )
    length_scale: Annotated[float, Field(ge=3, le=365)] | None = setting(
        None, help="Days over which Rt's smooth part varies. It is learned unless you give it.", example="30"
    )
    rt_process: OptionalProcess = setting(None, help="In Python: your own process for Rt, such as a random walk.")
    forecast_persistence: Positive | None = setting(
        None,
        help="Typical days for a forecast's Rt to return towards 1. By default it depends on the series.",
        example="30",
    )
    weekday_effect: bool = setting(True, help="Let reporting depend on the day of the week.")
    clean: bool = setting(True, help="Read catch-ups as sums, set aside corrections, and allow for backlogs.")

    def check(self) -> None:
        self.generation_time.pmf(first_day=1)
        if len(set(self.covariates)) < len(self.covariates) or set(self.covariates) & {*ROLES, *RESERVED}:
            raise InputError("Name each of the covariates once, and none like a count or a date. Rename its column.")
        if not set(self.varying_covariates) <= set(self.covariates):
            raise InputError("Each of varying_covariates must be among covariates too.")
        if self.covariate_forecast is not None and len(self.covariate_forecast) != len(self.covariates):
            raise InputError(f"covariate_forecast needs one value for each of the {len(self.covariates)} covariates.")
        if self.rt_process is not None and (self.interventions or self.sharp_change or self.length_scale):
            raise InputError(
                "interventions, sharp_change and length_scale belong to the process that rt_process replaces. Leave "
                "them out; a step can be a covariate."
            )
        if self.delay_uncertainty is not None and self.delay is None and self.counted == "cases":
            raise InputError("delay_uncertainty needs a delay. Give one too, for example --delay gamma:7,3.5.")
        needless = [name for name in ("population", "reporting_rate", "holidays") if getattr(self, name)]
        if self.shedding is not None and not self.has_counts and needless:
            raise InputError(
                f"{needless[0]} applies to counts, and wastewater gives none. Leave it out, or add cases with --delay."
            )
        if "ed_share" in self.signals and not self.has_counts and self.shedding is None:
            raise InputError("ed_share_delay adds a share to counts. Give their delay too, as in --delay gamma:7,3.5.")
        if tuple(self.signals) == ("positive",) and self.shedding is None:
            raise InputError(
                "positive_delay adds a survey to counts. Give their delay too, for example --delay gamma:7,3.5; "
                "or, for a survey alone, use --model screening."
            )
        if self.truncation is not None and self.counted not in self.signals:
            raise InputError("truncation applies to cases or admissions. Give a delay for one, as --delay gamma:7,3.5.")
        if self.population is not None and next(iter(self.signals)) != "cases" and self.reporting_rate is None:
            raise InputError("Without cases, population needs reporting_rate: the share of infections that are seen.")

    @property
    def counted(self) -> str:
        """The role to which truncation, report dates and the delay's uncertainty apply."""
        return "admissions" if self.delay is None and self.admission_delay is not None else "cases"

    @property
    def signals(self) -> dict[str, Duration]:
        """The delay of each role of counts. Cases are left out only if they have no delay, and another signal has."""
        others = {"admissions": self.admission_delay, "deaths": self.death_delay, "ed_visits": self.ed_visits_delay}
        others |= {"positive": self.positive_delay, "ed_share": self.ed_share_delay}
        given = {role: delay for role, delay in ({"cases": self.delay} | others).items() if delay is not None}
        return given if given or self.shedding is not None else {"cases": Duration.of("fixed:0")}

    @property
    def has_counts(self) -> bool:
        """Whether some signal counts infected people, as a survey, a share and wastewater do not."""
        return bool(set(self.signals) - {"positive", "ed_share"})

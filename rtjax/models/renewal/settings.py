"""What the user can set in the renewal model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from rtjax.core.settings import Fraction, Keyed, Positive, Settings, Uncertainty, setting
from rtjax.data.observations import RESERVED, DateLike, parse_date
from rtjax.data.role_table import ROLES
from rtjax.epidemiology.durations import Duration, DurationLike, OptionalDuration
from rtjax.epidemiology.uncertain_times import log_normal
from rtjax.errors import InputError
from rtjax.models.renewal.outcomes.projections import Projections
from rtjax.models.renewal.own_process import OptionalProcess
from rtjax.models.renewal.signals.base import Signal
from rtjax.models.renewal.signals.counts import Counts, Share, Survey
from rtjax.models.renewal.signals.given import Signals, in_order
from rtjax.models.renewal.signals.wastewater import Wastewater


def _changes(value: object) -> Keyed | None:
    if not isinstance(value, Mapping | None):
        raise ValueError("Give a time for each date")
    return Keyed({parse_date(date): Duration.of(time) for date, time in value.items()}) if value else None


Changes = Annotated[Any, PlainValidator(_changes)]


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
    generation_time_changes: Changes = setting(
        None, help="By date: the generation time from that day on.", example='{2024-02-15="gamma:3,2"}'
    )
    delay_changes: Changes = setting(
        None, help="By date: the delay of those infected from that day on.", example='{2024-02-15="gamma:5,3"}'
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
    signals: Signals = setting((), help="Further signals: in Python as objects, your own among them.")
    stay: OptionalDuration = setting(
        None,
        help="Days in a bed from admission. With a column occupancy it is learned by default.",
        example="gamma:9,8",
    )
    stay_uncertainty: Uncertainty = setting(
        None, help="Prior sds of the stay's mean and of its sd, in days.", example="1,1"
    )
    project: Projections = setting(
        None,
        help="For admissions or deaths that the file lacks: an assumed ratio with its sd, and a delay.",
        example='{deaths={ratio=[0.02,0.005],delay="gamma:22,9"}}',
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
    waning_rate: Annotated[float, Field(gt=0, le=0.2)] | None = setting(
        None, help="With population: the daily rate at which the immune become susceptible again.", example="0.005"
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
    forecaster: Literal["auto", "trend", "hold", "process", "combined", "learned"] = setting(
        "auto",
        help="How Rt goes on after the data: trend, hold, process, or with --pool combined or learned.",
        example="hold",
    )
    forecast_persistence: Positive | None = setting(
        None,
        help="For the forecaster trend: typical days for Rt to return towards 1. By default it is learned.",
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
        self._check_signals()
        self._check_times()
        self._check_outcomes()
        if self.waning_rate is not None and self.population is None:
            raise InputError("waning_rate needs a population, whose immunity wanes. Give that too.")

    def _check_signals(self) -> None:
        first = next(iter(self.by_role.values()))
        if taken := set(self.covariates) & set(self.by_role):
            raise InputError(f"{min(taken)} is both a signal and a covariate. Leave out one of the two.")
        needless = [name for name in ("population", "reporting_rate", "holidays") if getattr(self, name)]
        if needless and not self.has_counts and not (needless == ["holidays"] and self.scaled_by):
            raise InputError(
                f"{needless[0]} applies to counts, and {first.name or first.role} gives none. Leave it out, or add "
                "cases with --delay."
            )
        if isinstance(first, Survey) and len(self.by_role) == 1:
            raise InputError(
                "positive_delay adds a survey to counts. Give their delay too, for example --delay gamma:7,3.5; "
                "or, for a survey alone, use --model screening."
            )
        if self.truncation is not None and not isinstance(self.by_role.get(self.counted), Counts):
            raise InputError("truncation applies to cases or admissions. Give a delay for one, as --delay gamma:7,3.5.")
        if self.population is not None and first.role != "cases" and self.reporting_rate is None:
            raise InputError("Without cases, population needs reporting_rate: the share of infections that are seen.")

    def _check_times(self) -> None:
        for time in (self.generation_time_changes or {}).values():
            time.pmf(first_day=1)
        for name in ("delay_uncertainty", "delay_changes"):
            if getattr(self, name) and (self.lacks_delay or not isinstance(self.by_role.get(self.counted), Counts)):
                raise InputError(f"{name} needs a delay. Give one too, for example --delay gamma:7,3.5.")
        for time in ("generation_time", "delay"):
            if getattr(self, f"{time}_changes") and getattr(self, f"{time}_uncertainty"):
                raise InputError(f"A time cannot both change and be uncertain. Leave out {time}_uncertainty.")

    def _check_outcomes(self) -> None:
        if self.project and not self.has_counts:
            raise InputError("project needs a count of people, such as cases. Give their delay, or leave it out.")
        if both := set(self.project or ()) & set(self.by_role):
            raise InputError(f"The {min(both)} are fitted, so they need no projection. Leave out one of the two.")
        if self.stay is not None and not self._has_admissions:
            raise InputError(
                "stay needs admissions. Fit their column with admission_delay, or assume them with "
                "project.admissions.ratio and project.admissions.delay."
            )
        if self.stay_uncertainty is not None:
            if self.stay is None:
                raise InputError("stay_uncertainty needs a stay. Give one too, for example stay=gamma:9,8.")
            log_normal(self.stay, self.stay_uncertainty)

    @property
    def _has_admissions(self) -> bool:
        return isinstance(self.by_role.get("admissions"), Counts) or "admissions" in (self.project or ())

    @property
    def further_roles(self) -> tuple[str, ...]:
        """Those that are used if the file has them, unless a signal or a covariate has taken their name."""
        groups = [("occupancy",)] * self._has_admissions + [("sequenced", "variant")] * self.has_counts
        return tuple(role for group in groups if not {*group} & {*self.by_role, *self.covariates} for role in group)

    @cached_property
    def _given(self) -> list[Signal]:
        counts = {"cases": self.delay, "admissions": self.admission_delay, "deaths": self.death_delay}
        counts["ed_visits"] = self.ed_visits_delay
        others: dict[Any, Duration] = {Survey: self.positive_delay, Share: self.ed_share_delay}
        others[Wastewater] = self.shedding
        return [
            *(Counts(role, delay) for role, delay in counts.items() if delay is not None),
            *(kind(delay) for kind, delay in others.items() if delay is not None),
            *self.signals,
        ]

    @cached_property
    def by_role(self) -> dict[str, Signal]:
        """The signals of the delays and of ``signals``, with the one that sets the scale first."""
        return in_order(self._given or [Counts("cases", "fixed:0")])

    @property
    def lacks_delay(self) -> bool:
        """Whether no signal was given, so that cases are fitted by their own dates."""
        return not self._given

    @property
    def counted(self) -> str:
        """The role to which truncation, report dates and the delay's uncertainty and changes apply."""
        return "admissions" if "cases" not in self.by_role and "admissions" in self.by_role else "cases"

    @property
    def scaled_by(self) -> str | None:
        """The role in whose units infections are counted. Wastewater leaves that to counts of people alone."""
        sampled = any(isinstance(signal, Wastewater) for signal in self.by_role.values())
        able = (role for role, one in self.by_role.items() if one.counts_people or (one.can_scale and not sampled))
        return next(able, None)

    @property
    def has_counts(self) -> bool:
        """Whether some signal counts infected people, as a survey, a share and wastewater do not."""
        return any(signal.counts_people for signal in self.by_role.values())

    @property
    def own_parts(self) -> tuple[object, ...]:
        """The user's objects, whose code a saved fit does not hold."""
        signals = (signal.own.signal for signal in self.signals if hasattr(signal, "own"))
        return (*([self.rt_process.process] if self.rt_process else ()), *signals)

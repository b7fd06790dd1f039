"""From settings and observations to the arrays that the dynamics run on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rtjax.data.observations import Calendar, Observations
from rtjax.data.series.daily import change_days
from rtjax.epidemiology.durations import Duration
from rtjax.errors import InputError, Notice
from rtjax.models.renewal import priors
from rtjax.models.renewal.covariates import Covariates, Effects, covariates_of, prior_sds
from rtjax.models.renewal.dynamics import Dynamics, RenewalDay
from rtjax.models.renewal.imports import Imports, imports_of
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.rt_prior import Medians, RtPrior
from rtjax.models.renewal.rt_process import RtDay
from rtjax.models.renewal.settings import RenewalSettings
from rtjax.models.renewal.signals import variant
from rtjax.models.renewal.signals.base import Context, Layout, Signal
from rtjax.models.renewal.signals.rows import Rows
from rtjax.statespace.protocol import Series, pad, padded_length


class Bound(NamedTuple):
    settings: RenewalSettings
    context: Context
    dynamics: Dynamics
    series: Series
    layouts: dict[str, Layout]
    interventions: Int[np.ndarray, " intervention"]
    imports: Imports | None
    partial_from: int
    notices: tuple[Notice, ...]
    process_sites: tuple[str, ...]
    """What the process for Rt reports by day. Finding them tries a user's process, before any fit."""
    covariates: Covariates | None
    all_data: Observations
    """With the rows before any window."""

    def until(self, steps: int) -> "Bound":
        """With only so many days, for what is reported of them."""
        layouts = {role: layout.until(steps) for role, layout in self.layouts.items()}
        return self._replace(context=self.context._replace(days=self.days[:steps]), layouts=layouts)

    @property
    def days(self) -> Int[np.ndarray, " step"]:
        return self.context.days

    @property
    def calendar(self) -> Calendar:
        return self.context.observations.calendar

    @property
    def last_day(self) -> int:
        return self.context.observations.last_day

    @property
    def rows(self) -> dict[str, Rows]:
        """The layouts of the signals that are counted in rows."""
        return {role: layout for role, layout in self.layouts.items() if isinstance(layout, Rows)}


class Scales(NamedTuple):
    """Of the covariates: the values at which they have no effect, and the prior sds of their effects."""

    centre: Float[np.ndarray, " covariate"]
    sd: Float[np.ndarray, " covariate"]

    @classmethod
    def of(cls, settings: RenewalSettings, values: Float[np.ndarray, "day covariate"]) -> "Scales":
        return cls(values.mean(axis=0), prior_sds(settings, values))


def bind(settings: RenewalSettings, data: Observations, horizon: int, scales: Scales | None = None) -> Bound:
    observations = data.latest(settings.window)
    calendar, days = observations.calendar, np.arange(observations.first_day, observations.last_day + horizon + 1)
    context = _context(settings, observations, days)
    signals: list[Signal] = []
    layouts: dict[str, Layout] = {}
    variants, about_variants = _variants(settings, observations)
    for given in (*settings.by_role.values(), *variants):
        signal, layouts[given.role] = given.bind(context)
        signals.append(signal)
    generation_time = Kernel.of(
        settings.generation_time,
        first_day=1,
        uncertainty=settings.generation_time_uncertainty,
        changes=_by_step(settings.generation_time_changes, calendar, days),
    )
    delay, informed = signals[0].kernel, max(layout.last_step - layout.lag for layout in layouts.values())
    imports = imports_of(observations, days, delay, generation_time)
    pressure = imports.pressure if imports else np.zeros(len(days))
    interventions = np.unique(change_days("interventions", settings.interventions, observations))
    dynamics = Dynamics(
        rt=settings.rt_process or _rt_prior(settings, context, generation_time, signals, informed, len(interventions)),
        generation_time=generation_time,
        signals=tuple(signals),
        variance_ratio=settings.reporting_rate or (priors.ASSUMED_REPORTING if delay.sd > 0.1 else 1.0),
        stray=priors.STRAY * settings.clean,
        first_imports=pressure[0],
        susceptibles=_susceptibles(settings, context.scaled_by, layouts),
        waning_rate=settings.waning_rate,
        anchored=context.scaled_by is None,
    )

    ahead = np.maximum(days - observations.last_day, 0)
    holiday = np.isin(days, [calendar.day(date) for date in settings.holidays])
    inputs = RenewalDay(
        rt=_rt_days(days, interventions),
        fading=np.exp(-ahead / (settings.forecast_persistence or np.inf)),
        weekday=calendar.weekday(days),
        holiday=np.column_stack([holiday, np.append(False, holiday[:-1]) & ~holiday]).astype(float),
        imported_pressure=pressure,
        signals={role: layout.inputs for role, layout in layouts.items()},
    )
    covariates: Covariates | None = covariates_of(settings, observations, days) if settings.covariates else None
    if covariates is not None:
        scales = scales or Scales.of(settings, covariates.fitted)
        inputs = inputs._replace(covariates=covariates.values - scales.centre)
        dynamics = replace(dynamics, covariates=Effects(scales.sd, inputs.covariates[0]))
    series = Series(
        inputs, *({role: getattr(own, part) for role, own in layouts.items()} for part in ("value", "seen"))
    )
    notices = (
        *(notice for part in (covariates, imports, *layouts.values()) if part for notice in part.notices),
        *_about_changes(settings, calendar, days),
        *about_variants,
    )
    # One length for all kernels, and few such lengths, so that most settings share compiled code.
    memory = padded_length(max(generation_time.days, *(signal.kernel.days for signal in signals)), least=24)
    series, partial_from = pad(series, padded_length(len(days), least=64)), int(days[0]) + informed + 1
    dynamics, sites = dynamics.with_memory(memory), dynamics.rt.reported
    parts = interventions, imports, partial_from, notices, sites, covariates, data
    return Bound(settings, context, dynamics, series, layouts, *parts)


def bind_region(
    settings: RenewalSettings, data: Observations, since: int, horizon: int, scales: Scales | None
) -> Bound:
    """One of a pooled fit, which has no variant, beds or depletion. Without ``scales``, they do not matter."""
    recent, ones = data.since(since), np.ones(len(settings.covariates))
    unused = [f"{role}{end}" for role in settings.further_roles if role in recent.roles for end in ("", "_span")]
    settings = replace(settings, sharp_change=False, population=None, waning_rate=None, window=None)
    recent = replace(recent, table=recent.table.drop(columns=unused))
    return bind(settings, recent, horizon, scales or Scales(ones, ones))._replace(all_data=data)


def reaching(bound: Bound, steps: int) -> Bound:
    """With all that bears on transmission for so many days. The signals, which are slow to bind, stay as they are."""
    days, data, dynamics = bound.days[0] + np.arange(steps), bound.context.observations, bound.dynamics
    inputs = bound.series.inputs._replace(rt=_rt_days(days, bound.interventions))
    return bound._replace(
        context=bound.context._replace(days=days),
        series=bound.series._replace(inputs=inputs),
        imports=imports_of(data, days, dynamics.signals[0].kernel, dynamics.generation_time),
        covariates=bound.covariates and covariates_of(bound.settings, data, days),
    )


def _rt_days(days: np.ndarray, interventions: np.ndarray) -> RtDay:
    return RtDay(np.arange(len(days), dtype=float), (days[:, None] >= interventions).astype(float))


def _context(settings: RenewalSettings, observations: Observations, days: np.ndarray) -> Context:
    return Context(
        observations,
        days,
        scaled_by=settings.scaled_by,
        counts_people=settings.has_counts,
        counted=settings.counted,
        truncation=settings.truncation,
        delay_uncertainty=settings.delay_uncertainty,
        delay_changes=_by_step(settings.delay_changes, observations.calendar, days),
        incubation=settings.incubation,
        drift_sd=settings.ascertainment_drift + 1e-6,
        weekday_effect=settings.weekday_effect,
        holidays=bool(settings.holidays),
        clean=settings.clean,
    )


def _variants(settings: RenewalSettings, observations: Observations) -> tuple[list[Signal], list[Notice]]:
    """The variant that the file's columns bring in, if any."""
    if not {variant.ROLE, variant.TOTAL} <= set(settings.further_roles) & set(observations.roles):
        return [], []
    counts, _ = observations.out_of(variant.ROLE, variant.TOTAL)
    if len(parts := counts.day[counts.value % 1 != 0]):
        raise InputError(
            f"{observations.source} has a variant that is not whole on {observations.calendar.labels(parts)}. Give the "
            "number of samples that were the variant, and not their share."
        )
    if not counts.value.any():
        return [], [Notice("no-variant", "No sequenced sample is of the variant, so the fit has none.", "note")]
    return [variant.Variant(variant.ROLE, next(iter(settings.by_role.values())).delay)], []


def _by_step(changes: Mapping[Any, Duration] | None, calendar: Calendar, days: np.ndarray) -> dict[int, Duration]:
    return {calendar.day(date) - int(days[0]): time for date, time in (changes or {}).items()}


def _about_changes(settings: RenewalSettings, calendar: Calendar, days: np.ndarray) -> Iterator[Notice]:
    for name in ("generation_time_changes", "delay_changes"):
        if outside := [day for day in map(calendar.day, getattr(settings, name) or ()) if day not in days]:
            message = (
                f"{name} has {calendar.labels(outside)}, outside the data and the forecast. An earlier change holds "
                "throughout, and a later one has no effect. Check the year."
            )
            yield Notice("change-outside", message)


def _rt_prior(
    settings: RenewalSettings,
    context: Context,
    generation_time: Kernel,
    signals: list[Signal],
    informed: int,
    steps: int,
) -> RtPrior:
    """``informed`` is the last step that the data inform, and ``steps`` the number of interventions."""
    sharp_change = not steps if settings.sharp_change is None else settings.sharp_change
    known = max(informed, 0)  # a change at either end would leave no trace, so it is not allowed there
    margin, blur = min(5.0, known / 3), signals[0].kernel.sd
    generation = float(np.arange(1, generation_time.days + 1) @ generation_time.nominal)
    medians = Medians.of(
        context.observations.last_day - context.days[0] + 1, generation, blur, sharp_change=sharp_change
    )
    # These start from a level of their own, which the smooth part would have to mimic.
    if steps or settings.covariates or len(signals) > len(settings.by_role):
        medians = medians._replace(level_sd=max(medians.level_sd, priors.INTERVENTION_SD))
    return RtPrior(
        medians=medians,
        length=settings.length_scale,
        change_window=np.array([margin, known - margin]),
        change_width=np.clip(blur, *priors.CHANGE_WIDTHS),
        before=RtDay(-1.0, np.zeros(steps)),
    )


def _susceptibles(settings: RenewalSettings, role: str | None, layouts: dict[str, Layout]) -> float | None:
    """The population in the units of the first signal."""
    if settings.population is None or role is None:
        return None
    rate = settings.reporting_rate or 1.0
    kept = np.exp(-(settings.waning_rate or 0.0))
    immune = max(accumulate(layouts[role].value, lambda so_far, new: kept * so_far + new)) / rate
    if immune >= settings.population:
        raise InputError(
            f"The {role} add up to {immune:,.0f} infections{' that have not waned' * bool(settings.waning_rate)} at a "
            f"reporting_rate of {rate:g}, which is more than the population of {settings.population:,.0f}. Raise one "
            "of the two, or leave population out."
        )
    return settings.population * rate

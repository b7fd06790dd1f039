"""From settings and observations to the arrays that the dynamics run on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Calendar, Observations
from rtjax.data.series.daily import change_days
from rtjax.errors import InputError, Notice
from rtjax.models.renewal import passing_fall, truncation, wastewater
from rtjax.models.renewal.covariates import Covariates, Effects, covariates_of, prior_sds
from rtjax.models.renewal.dynamics import STRAY, Dynamics, RenewalDay, Signal
from rtjax.models.renewal.imports import Imports, imports_of
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.outlook import Outlook
from rtjax.models.renewal.rows import Rows, lay_out
from rtjax.models.renewal.rt_prior import INTERVENTION_SD, Medians, RtDay, RtPrior
from rtjax.models.renewal.settings import RenewalSettings
from rtjax.models.renewal.wastewater import ROLE, Wastewater
from rtjax.statespace.protocol import Series, pad, padded_length

_CHANGE_WIDTHS = 0.5, 3.5  # within these, a sharp change is as sharp as the delay lets the data show
_LASTING = 200.0
_WEEKDAY_SD = 0.3
_ASSUMED_VARIANCE_RATIO = 0.35  # Poisson infections of which this share is reported; all of them, if without a delay


class Bound(NamedTuple):
    settings: RenewalSettings
    calendar: Calendar
    dynamics: Dynamics
    series: Series
    days: np.ndarray
    last_day: int
    rows: dict[str, Rows]
    interventions: np.ndarray
    imports: Imports | None
    partial_from: int
    notices: tuple[Notice, ...]
    covariates: Covariates | None = None
    samples: wastewater.Samples | None = None
    own_sites: tuple[str, ...] = ()  # what a user's process for Rt reports by day


class Scales(NamedTuple):
    """Of the covariates: the values at which they have no effect, and the prior sds of their effects."""

    centre: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, settings: RenewalSettings, values: np.ndarray) -> "Scales":
        return cls(values.mean(axis=0), prior_sds(settings, values))


def bind(settings: RenewalSettings, observations: Observations, horizon: int, scales: Scales | None = None) -> Bound:
    own_sites = () if settings.rt_process is None else settings.rt_process.reported
    calendar, last_day = observations.calendar, observations.last_day
    days = np.arange(observations.first_day, last_day + horizon + 1)
    counts = observations.as_reported()
    unreported = _unreported(settings, counts)
    rows = {
        role: lay_out(
            counts, role, days, unreported if role == settings.counted else truncation.COMPLETE, settings.clean
        )
        for role in settings.signals
    }
    scaling = next(iter(rows)) if settings.has_counts else None
    signals = tuple(_signal(settings, role, own, first=role == scaling) for role, own in rows.items())
    delays = {signal.role: signal.delay for signal in signals}
    lags = {signal.role: _median_lag(signal.delay, unreported if signal.truncated else None) for signal in signals}
    last_seen = {role: int(days[own.seen][-1]) for role, own in rows.items()}
    samples = None if settings.shedding is None else wastewater.lay_out(observations, days)
    if samples is not None:
        delays[ROLE] = Kernel.of(settings.shedding, after=settings.incubation)
        lags[ROLE], last_seen[ROLE] = _median_lag(delays[ROLE], None), int(samples.table["day"].max())
    first_delay = next(iter(delays.values())).nominal
    generation_time = Kernel.of(settings.generation_time, first_day=1, uncertainty=settings.generation_time_uncertainty)
    # One length for all kernels, and few such lengths, so that most settings share compiled code.
    memory = padded_length(max(generation_time.days, *(delay.days for delay in delays.values())), least=24)
    informed = max(last_seen[role] - lag for role, lag in lags.items())
    imports = imports_of(observations, days, first_delay, generation_time.nominal)
    pressure = imports.pressure if imports else np.zeros(len(days))

    interventions = np.unique(change_days("interventions", settings.interventions, observations))
    index = np.arange(len(days), dtype=float)
    rt_days = RtDay(index, (days[:, None] >= interventions).astype(float))
    ahead = np.maximum(days - max(last_seen.values()), 0.0)
    if settings.rt_process is not None and settings.forecast_persistence is None:
        ahead = np.zeros(len(days))  # the user's process makes the forecast too
    sharp_change = not len(interventions) if settings.sharp_change is None else settings.sharp_change
    known = max(informed - days[0], 0)  # a change at either end would leave no trace, so it is not allowed there
    margin = min(5.0, known / 3)
    # Imports hold Rt below 1 for good, and depletion lowers it by itself: neither has a reason to return to 1.
    lasting = imports is not None or settings.population is not None
    generation = float(np.arange(1, generation_time.days + 1) @ generation_time.nominal)
    blur = _sd(first_delay)
    medians = Medians.of(last_day - days[0] + 1, generation, blur, sharp_change=sharp_change)
    if (
        len(interventions) or settings.covariates
    ):  # steps start from a level of their own, which the smooth part would have to mimic
        medians = medians._replace(level_sd=max(medians.level_sd, INTERVENTION_SD))
    dynamics = Dynamics(
        rt=settings.rt_process
        or RtPrior(
            medians=medians,
            length=settings.length_scale,
            change_window=np.array([margin, known - margin]),
            change_width=np.clip(blur, *_CHANGE_WIDTHS),
            before=RtDay(-1.0, np.zeros(len(interventions))),
        ),
        outlook=Outlook(settings.forecast_persistence or _LASTING * lasting),
        generation_time=generation_time,
        signals=signals,
        variance_ratio=settings.reporting_rate or (_ASSUMED_VARIANCE_RATIO if blur > 0.1 else 1.0),
        stray=STRAY * settings.clean,
        first_imports=pressure[0],
        susceptibles=_susceptibles(settings, scaling, rows),
        holidays=bool(settings.holidays),
    )

    holiday = np.isin(days, [calendar.day(date) for date in settings.holidays])
    holidays = np.column_stack([holiday, np.append(False, holiday[:-1]) & ~holiday]).astype(float)
    inputs = RenewalDay(
        rt_days, ahead, calendar.weekday(days), holidays, pressure, {role: own.inputs for role, own in rows.items()}
    )
    covariates = covariates_of(settings, observations, days) if settings.covariates else None
    if covariates is not None:
        scales = scales or Scales.of(settings, covariates.fitted)
        by_day = covariates.inputs(scales.centre)
        inputs, effects = inputs._replace(covariates=by_day), Effects(scales.sd, by_day.fitted[0])
        dynamics = replace(dynamics, covariates=effects)
    series = Series(inputs, {r: own.value for r, own in rows.items()}, {r: own.seen for r, own in rows.items()})
    if samples is not None:
        drift = settings.ascertainment_drift + 1e-6 if settings.has_counts else None
        dynamics = replace(dynamics, wastewater=Wastewater(delays[ROLE], drift, len(samples.sites)))
        inputs = inputs._replace(samples=samples.inputs)
        series = Series(inputs, series.observed | {ROLE: samples.value}, series.mask | {ROLE: samples.seen})
    notices = (
        *unreported.notices,
        *(covariates.notices if covariates else ()),
        *(imports.notices if imports else ()),
        *(notice for own in rows.values() for notice in own.notices),
    )
    series = pad(series, padded_length(len(days), least=64))
    return Bound(
        settings,
        calendar,
        dynamics.with_memory(memory),
        series,
        days,
        last_day,
        rows,
        interventions,
        imports,
        informed + 1,
        notices,
        covariates,
        samples,
        own_sites,
    )


def _unreported(settings: RenewalSettings, observations: Observations) -> truncation.Unreported:
    if settings.truncation is not None:
        return truncation.known(settings.truncation)
    return (
        truncation.learned(observations, settings.counted)
        if "report_day" in observations.table
        else truncation.COMPLETE
    )


def _signal(settings: RenewalSettings, role: str, rows: Rows, *, first: bool) -> Signal:
    delay = Kernel.of(
        settings.signals[role],
        after=None if role == "positive" else settings.incubation,
        uncertainty=settings.delay_uncertainty if role == settings.counted else None,
    )
    by_weekday = settings.weekday_effect and role != "positive" and np.median(rows.inputs.span[rows.seen]) < 7
    drift = None if first else settings.ascertainment_drift + 1e-6
    truncated = bool(rows.inputs.unreported_odds.any())
    longest_dip = settings.clean * passing_fall.longest_dip(rows.seen) if first and not truncated else None
    return Signal(delay, _WEEKDAY_SD * by_weekday, drift, longest_dip, role, truncated=truncated)


def _median_lag(delay: Kernel, unreported: truncation.Unreported | None) -> int:
    """The age from which at least half of a day's infections are in the data."""
    pmf = delay.nominal
    if unreported is not None:
        pmf = np.convolve(pmf, np.diff(1 / (1 + unreported.odds), prepend=0.0, append=1.0))
    return int(np.argmax(np.cumsum(pmf) >= 0.5))


def _sd(pmf: np.ndarray) -> float:
    return float(np.sqrt(np.cov(np.arange(len(pmf)), aweights=pmf, ddof=0)))


def _susceptibles(settings: RenewalSettings, role: str | None, rows: dict[str, Rows]) -> float | None:
    """The population in the units of the first signal."""
    if settings.population is None or role is None:
        return None
    rate = settings.reporting_rate or 1.0
    infected = rows[role].value.sum() / rate
    if infected >= settings.population:
        raise InputError(
            f"The {role} add up to {infected:,.0f} infections at a reporting_rate of {rate:g}, which is more than the "
            f"population of {settings.population:,.0f}. Raise one of the two, or leave population out."
        )
    return settings.population * rate

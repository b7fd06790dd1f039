"""The renewal model's four functions. Infections are counted in units of the first signal's reports.

An optional part that is not in use is ``None``, and costs nothing.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float, Int
from scipy.linalg import helmert

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.models.counts import RangedReports, Reports
from rtjax.models.renewal import passing_fall
from rtjax.models.renewal.covariates import CovariateDay, Effects
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.outlook import Outlook
from rtjax.models.renewal.own_process import OwnProcess
from rtjax.models.renewal.rt_prior import RtDay, RtPrior
from rtjax.models.renewal.wastewater import ANCHOR, SampleDay, Wastewater
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import SHRINKABLE, Aside, scanned_at
from rtjax.statespace.protocol import EFFECT, History

HOLIDAY_SD = 0.7
BACKGROUND = 0.01  # introductions a day, from which an outbreak can begin within the data
STRAY = 0.002  # the chance that a row is a backlog, or far off for another reason

_CLUSTERING = 5.0  # the variance of one day's infections that superspreaders add, for each infection and unit of noise
_FOUND_LOG_ODDS = 10.0, 4.0  # nearly always 1; below a half in 0.6% of series, whose surveillance is only starting
_FOUND_SCAN = (5e-5, 3e-4, 0.001, 0.004, 0.012, 0.04, 0.5)
# A rough Rt and superspreading are two stories for the same swings, and each may have a peak of its own.
_NOISE_SCAN = scanned_at((0.1, 0.5, 0.8, 0.9, 0.955, 0.98, 0.995), story=0.97)
_CONTRASTS = helmert(7)


def _noise_prior() -> dist.Distribution:
    """Logit-normal: mostly next to none, above 0.3 in one series of 40, and never above 1."""
    return dist.TransformedDistribution(dist.Normal(-5.1, 2.2), dist.transforms.SigmoidTransform())


class SignalDay(NamedTuple):
    """What is known of one signal on one day."""

    continues: Float[Either, "*step"]  # 1 if the day belongs to the same row as the day before
    span: Float[Either, "*step"]  # the days in the row so far
    days: Float[Either, "*step"]  # how many of them have independent noise: the size of their sum is in proportion
    exposure: Float[Either, "*step"]  # people tested, for a survey; otherwise 1
    unreported_odds: Float[Either, "*step"]  # of the row's count, at the time of the data
    unreported_sd: Float[Either, "*step"]  # of the logarithm of those odds
    age: passing_fall.RowAge
    offsets: Float[Either, "..."] = None
    """If any count is suppressed: the values that the row may have, as in ``RangedReports``."""
    widths: Float[Either, "..."] = None


class RenewalDay(NamedTuple):
    rt: RtDay
    ahead: Float[Either, "*step"]  # days since the last row, or 0
    weekday: Int[Either, "*step"]
    holiday: Float[Either, "*step 2"]  # whether it is a holiday, and whether it is the first day after one
    imported_pressure: Float[Either, "*step"]
    signals: dict[str, SignalDay]
    covariates: CovariateDay | None = None
    samples: SampleDay | None = None


class State(NamedTuple):
    rt: jax.Array
    infections: History
    hazard: jax.Array | None  # -log(susceptible fraction)
    rows: dict[str, History]  # the expected reports of the current row so far
    drift: dict[str, jax.Array]
    outlook: Aside


@pytree
@dataclass(frozen=True)
class Signal:
    """A series of counts that follows infections after a delay."""

    delay: Kernel
    weekday_sd: Float[Either, ""]
    drift_sd: Float[Either, ""] | None
    """Of the daily change in log ascertainment. It is None for the first signal, which sets the scale."""
    longest_dip: Float[Either, ""] | None
    """In rows. It is None if the signal can have no passing fall in reporting."""
    role: str = field(metadata={"static": True})
    truncated: bool = field(default=False, metadata={"static": True})


@pytree
@dataclass(frozen=True)
class Dynamics:
    rt: RtPrior | OwnProcess
    outlook: Outlook
    generation_time: Kernel  # from day 1
    signals: tuple[Signal, ...]
    variance_ratio: Float[Either, ""]
    stray: Float[Either, ""]
    first_imports: Float[Either, ""]  # their pressure of infection on the first day
    susceptibles: Float[Either, ""] = None
    covariates: Effects | None = None
    holidays: bool = field(default=False, metadata={"static": True})
    wastewater: Wastewater | None = None
    forecasts: bool = field(default=True, metadata={"static": True})

    @property
    def has_counts(self) -> bool:
        """Whether a signal of counts sets the scale of the infections."""
        return any(signal.drift_sd is None for signal in self.signals)

    @property
    def memory(self) -> int:
        """The days of infections that the state holds."""
        return self.generation_time.days

    def with_memory(self, days: int) -> "Dynamics":
        """The same model with a longer memory, which it does not use."""
        signals = tuple(replace(signal, delay=signal.delay.padded(days)) for signal in self.signals)
        wastewater = self.wastewater and replace(self.wastewater, shedding=self.wastewater.shedding.padded(days))
        return replace(self, generation_time=self.generation_time.padded(days), signals=signals, wastewater=wastewater)

    def fitted_form(self) -> "Dynamics":
        """The same up to the last row, and cheaper: it leaves out what only the forecast needs."""
        return replace(self, forecasts=False)

    def starting_form(self) -> "Dynamics":
        """Without stray rows. A search that began with them could take a whole sharp wave for backlogs."""
        return replace(self, stray=0.0)

    def prior(self) -> dict[str, Any]:
        params = {"rt": self.rt.prior(), "generation_time": self.generation_time.sample("generation_time")}
        if self.covariates is not None:
            params["effects"] = self.covariates.prior(params["rt"])
        params["noise"] = numpyro.sample(
            "transmission_overdispersion", _noise_prior(), infer=_NOISE_SCAN if isinstance(self.rt, RtPrior) else None
        )
        params["introduced"] = numpyro.sample("_introduced", dist.LogNormal(-0.5, 1.5), infer=EFFECT)
        if self.has_counts:
            odds = numpyro.sample("_found_log_odds", dist.Normal(*_FOUND_LOG_ODDS), infer=scanned_at(_FOUND_SCAN))
            params["found"] = numpyro.deterministic("earlier_share_found", jax.nn.sigmoid(odds))
        if self.wastewater is not None:
            params["wastewater"] = self.wastewater.prior()
        return params | {signal.role: self._signal_prior(signal) for signal in self.signals}

    def _signal_prior(self, signal: Signal) -> dict[str, Any]:
        def effect(name: str, sd: float, *shape: int) -> jax.Array:
            return numpyro.sample(name.format(signal.role), dist.Normal(np.zeros(shape), sd), infer=EFFECT)

        weekday = jnp.exp(signal.weekday_sd * effect("_{}_weekday", 1.0, 6) @ jnp.asarray(_CONTRASTS, float))
        return {
            "delay": signal.delay.sample(f"{signal.role}_delay"),
            "size": numpyro.sample(f"{signal.role}_overdispersion", dist.LogNormal(np.log(0.15), 1.0), infer=SHRINKABLE)
            ** -2,
            "weekday": numpyro.deterministic(f"{signal.role}_weekday", weekday / weekday.mean()),
            "holiday": effect("{}_holiday_log_effect", HOLIDAY_SD, 2) if self.holidays else np.zeros(2),
            "late": effect("_late_{}", 1.0) if signal.truncated else 0.0,
            "fall": None if signal.longest_dip is None else passing_fall.prior(signal.role, signal.longest_dip),
        }

    def initial(self, params: dict[str, Any]) -> State:
        rt, log_rt = self.rt.initial(params["rt"])
        if self.covariates is not None:
            log_rt += jnp.sum(self.covariates.first * params["effects"])
        unit = 1.0 if self.has_counts else ANCHOR
        level = numpyro.sample("_log_first_pressure", dist.Normal(2.0, 5.0)) if self.has_counts else np.log(unit)
        pressure = jnp.exp(level)
        # Before the first day infections grew exponentially, at about the rate that the first Rt and imports imply.
        excess = numpyro.sample("_seed_growth_excess", dist.Normal(0.0, 0.02))
        helped = log_rt + jnp.log1p(self.first_imports / (pressure + 0.2 * self.first_imports))
        growth = branching.growth_rate(helped, params["generation_time"]) + excess
        shape = History(jnp.exp(-growth * jnp.arange(self.generation_time.days)))
        others = [signal.role for signal in self.signals if signal.drift_sd is not None]
        drift = {role: numpyro.sample(f"_{role}_log_ratio", dist.Normal(-3.0 - np.log(unit), 6.0)) for role in others}
        return State(
            rt=rt,
            infections=History(shape.values * pressure / branching.weighted(shape, params["generation_time"])),
            hazard=None if self.susceptibles is None else jnp.zeros(()),
            rows={signal.role: History(jnp.ones(1)) for signal in self.signals},
            drift=drift | (self.wastewater.initial() if self.wastewater else {}),
            outlook=self.outlook.initial(log_rt, pressure),
        )

    def transition(self, params: dict[str, Any], state: State, day: RenewalDay) -> State:
        noise = numpyro.sample("rt_noise", dist.Normal())
        rt_state, log_rt = self.rt.transition(params["rt"], state.rt, day.rt, noise)
        known, coming = (
            (0.0, 0.0) if day.covariates is None else (jnp.sum(x * params["effects"]) for x in day.covariates)
        )
        generation_time, log_rt = self.generation_time.nominal, log_rt + known
        if self.forecasts:
            memory, log_rt = self.outlook.log_rt(state.outlook, day.ahead, log_rt, noise, generation_time)
        rt = jnp.exp(log_rt + coming)
        pressure = branching.weighted(state.infections, params["generation_time"]) + day.imported_pressure
        mean = rt * pressure + BACKGROUND + (day.rt.step == 0) * params["introduced"]
        ratio = self.variance_ratio + params["noise"] * (_CLUSTERING + params["noise"] * mean)
        new = branching.clustered_offspring("infection_noise", mean, ratio)
        hazard = state.hazard
        if hazard is not None:
            left = numpyro.deterministic("susceptible_fraction", jnp.exp(-hazard))
            rt, hazard = rt * left, hazard + new / self.susceptibles
            new = -self.susceptibles * left * jnp.expm1(-new / self.susceptibles)
        numpyro.deterministic("rt", rt)
        infections = state.infections.push(numpyro.deterministic("infections", new))
        found = jnp.where(np.arange(self.generation_time.days) > day.rt.step, params.get("found", 1.0), 1.0)

        rows, drift = {}, self.wastewater.transition(state.drift) if self.wastewater else {}
        for signal in self.signals:
            role, own = signal.role, params[signal.role]
            expected = branching.weighted(infections, own["delay"] * (1.0 if role == "positive" else found))
            if signal.drift_sd is not None:
                drift[role] = numpyro.sample(f"{role}_drift", dist.Normal(state.drift[role], signal.drift_sd))
                expected *= numpyro.deterministic(f"{role}_ratio", jnp.exp(drift[role]))
            if role == "positive":
                numpyro.deterministic("prevalence", expected)
            shift = jnp.sum(day.holiday * own["holiday"]) if self.holidays else 0.0
            if self.forecasts:
                shift += self.outlook.reporting_shift(memory, day.ahead, own["size"], generation_time, role == "cases")
            expected *= own["weekday"][day.weekday] * jnp.exp(shift)
            rows[role] = state.rows[role].push(expected + day.signals[role].continues * state.rows[role].values[0])
        outlook = self.outlook.remember(memory, day.ahead, new) if self.forecasts else state.outlook
        return State(rt_state, infections, hazard, rows, drift, outlook)

    def observe(self, params: dict[str, Any], state: State, day: RenewalDay) -> None:
        if self.wastewater is not None and day.samples is not None:
            self.wastewater.observe(params["wastewater"], state.infections, state.drift, day.samples, self.stray > 0)
        for signal in self.signals:
            role, own, today = signal.role, params[signal.role], day.signals[signal.role]
            mean, size = state.rows[role].values[0] * today.exposure, own["size"] * today.days
            if signal.longest_dip is not None:
                share, size = passing_fall.lowered(own["fall"], today.age, size)
                mean *= share
            if signal.truncated:
                odds = today.unreported_odds * jnp.exp(today.unreported_sd * own["late"])
                mean /= 1 + odds
                numpyro.deterministic("_unreported_odds", odds)
            given = numpyro.deterministic(f"_{role}_mean", mean), size, self.stray
            exact = today.offsets is None
            numpyro.sample(role, Reports(*given) if exact else RangedReports(*given, today.offsets, today.widths))

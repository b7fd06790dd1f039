"""The renewal model's four functions. Infections are counted in units of the first signal's reports.

An optional part that is not in use is ``None``, and costs nothing.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import helmert

from rtjax.models import branching
from rtjax.models.counts import NegativeBinomial
from rtjax.models.renewal import rt_prior
from rtjax.models.renewal.kernels import Kernel
from rtjax.statespace.protocol import EFFECT, History

HOLIDAY_SD = 0.7
BACKGROUND = 0.01  # infections a day from outside: lets an outbreak restart, and keeps its logarithm finite

_REPORTING_SHIFT = 0.3
_CONTRASTS = helmert(7)


class SignalDay(NamedTuple):
    """What is known of one signal on one day."""

    continues: Any  # 1 if the day belongs to the same row as the day before
    span: Any  # the days in the row so far
    exposure: Any  # people tested, for a survey; otherwise 1
    seeding_variance: Any  # relative, of the part of the row that stems from an irregular seeding
    unreported_odds: Any  # of the row's count, at the time of the data
    unreported_sd: Any  # of the logarithm of those odds


class Day(NamedTuple):
    rt: rt_prior.Day
    weekday: Any
    holiday: Any  # (2,): whether it is a holiday, and whether it is the first day after one
    imported_pressure: Any
    signals: dict[str, SignalDay]


class State(NamedTuple):
    rt: jax.Array
    infections: History
    hazard: jax.Array | None  # -log(susceptible fraction)
    rows: dict[str, History]  # the expected reports of the current row so far
    drift: dict[str, jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Signal:
    """A series of counts that follows infections after a delay."""

    delay: Kernel
    weekday_sd: Any
    drift_sd: Any  # of the daily change in log ascertainment; None for the first signal, which sets the scale
    role: str = field(metadata={"static": True})
    truncated: bool = field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics:
    rt: rt_prior.RtPrior
    generation_time: Kernel  # from day 1
    signals: tuple[Signal, ...]
    variance_ratio: Any
    first_pressure: Any  # the prior mean and sd of the log pressure of infection from the days before the data
    susceptibles: Any = None
    holidays: bool = field(default=False, metadata={"static": True})

    def prior(self) -> dict[str, Any]:
        params = {"rt": self.rt.sample(), "generation_time": self.generation_time.sample("generation_time")}
        params["shift"] = numpyro.sample("_future_reporting", dist.Normal(), infer=EFFECT)
        return params | {signal.role: self._signal_prior(signal) for signal in self.signals}

    def _signal_prior(self, signal: Signal) -> dict[str, Any]:
        def effect(name: str, sd: float, *shape: int) -> jax.Array:
            return numpyro.sample(name.format(signal.role), dist.Normal(np.zeros(shape), sd), infer=EFFECT)

        weekday = jnp.exp(signal.weekday_sd * effect("_{}_weekday", 1.0, 6) @ jnp.asarray(_CONTRASTS, float))
        return {
            "delay": signal.delay.sample(f"{signal.role}_delay"),
            "size": numpyro.sample(f"{signal.role}_overdispersion", dist.LogNormal(np.log(0.15), 1.0)) ** -2,
            "weekday": numpyro.deterministic(f"{signal.role}_weekday", weekday / weekday.mean()),
            "holiday": effect("{}_holiday_log_effect", HOLIDAY_SD, 2) if self.holidays else np.zeros(2),
            "late": effect("_late_{}", 1.0) if signal.truncated else 0.0,
        }

    def initial(self, params: dict[str, Any]) -> State:
        rt = self.rt.start()
        # Before the first day infections grew exponentially, at about the rate that the first Rt implies.
        excess = numpyro.sample("_seed_growth_excess", dist.Normal(0.0, 0.02))
        growth = branching.growth_rate(self.rt.first(params["rt"], rt), params["generation_time"]) + excess
        shape = History(jnp.exp(-growth * jnp.arange(self.generation_time.days)))
        pressure = jnp.exp(numpyro.sample("_log_first_pressure", dist.Normal(*self.first_pressure)))
        others = [signal.role for signal in self.signals if signal.drift_sd is not None]
        return State(
            rt=rt,
            infections=History(shape.values * pressure / branching.weighted(shape, params["generation_time"])),
            hazard=None if self.susceptibles is None else jnp.zeros(()),
            rows={signal.role: History(jnp.ones(1)) for signal in self.signals},
            drift={role: numpyro.sample(f"_{role}_log_ratio", dist.Normal(-3.0, 6.0)) for role in others},
        )

    def transition(self, params: dict[str, Any], state: State, day: Day) -> State:
        rt_state, log_rt = self.rt.step(params["rt"], state.rt, day.rt)
        rt = jnp.exp(log_rt)
        pressure = branching.weighted(state.infections, params["generation_time"]) + day.imported_pressure
        new = branching.offspring("infection_noise", rt * pressure + BACKGROUND, self.variance_ratio)
        hazard = state.hazard
        if hazard is not None:
            left = numpyro.deterministic("susceptible_fraction", jnp.exp(-hazard))
            rt, hazard = rt * left, hazard + new / self.susceptibles
            new = -self.susceptibles * left * jnp.expm1(-new / self.susceptibles)
        numpyro.deterministic("rt", rt)
        infections = state.infections.push(numpyro.deterministic("infections", new))

        rows, drift = {}, {}
        for signal in self.signals:
            role, own = signal.role, params[signal.role]
            expected = branching.weighted(infections, own["delay"])
            if signal.drift_sd is not None:
                drift[role] = numpyro.sample(f"{role}_drift", dist.Normal(state.drift[role], signal.drift_sd))
                expected *= numpyro.deterministic(f"{role}_ratio", jnp.exp(drift[role]))
            if role == "positive":
                numpyro.deterministic("prevalence", expected)
            # Reporting wanders in a forecast, the more so the noisier it has been. Daily noise averages out of a week.
            shift = _REPORTING_SHIFT * params["shift"] * jnp.sqrt(day.rt.ahead) * jnp.maximum(own["size"], 10.0) ** -0.5
            expected *= own["weekday"][day.weekday] * jnp.exp(day.holiday @ own["holiday"] + shift)
            rows[role] = state.rows[role].push(expected + day.signals[role].continues * state.rows[role].values[0])
        return State(rt_state, infections, hazard, rows, drift)

    def observe(self, params: dict[str, Any], state: State, day: Day) -> None:
        for signal in self.signals:
            role, own, today = signal.role, params[signal.role], day.signals[signal.role]
            mean = state.rows[role].values[0] * today.exposure
            if signal.truncated:
                odds = today.unreported_odds * jnp.exp(today.unreported_sd * own["late"])
                mean = numpyro.deterministic("_reported", mean / (1 + odds))
                numpyro.deterministic("_unreported_odds", odds)
            # A sum of independent days has a size in proportion to their number.
            size = 1 / (1 / (own["size"] * today.span) + today.seeding_variance)
            numpyro.sample(role, NegativeBinomial(mean, size))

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
from jaxtyping import Array, Float, Int

from rtjax.core.pytrees import pytree
from rtjax.models import branching
from rtjax.models.renewal import priors
from rtjax.models.renewal.covariates import Effects
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.onward import flat
from rtjax.models.renewal.rt_process import RtDay, RtProcess
from rtjax.models.renewal.signals.base import ANCHOR, Signal, Spread, Start, Today
from rtjax.statespace.arrays import Either
from rtjax.statespace.hints import scanned_at
from rtjax.statespace.protocol import EFFECT, History, PyTree

_FOUND_SCAN = scanned_at((5e-5, 3e-4, 0.001, 0.004, 0.012, 0.04, 0.5))
_NOISE_SCAN = scanned_at((0.1, 0.5, 0.8, 0.9, 0.955, 0.98, 0.995), story=0.97)


class RenewalDay(NamedTuple):
    rt: RtDay
    fading: Float[Either, "*step"]  # the factor on the process's log Rt: 1, but after the data by forecast_persistence
    weekday: Int[Either, "*step"]
    holiday: Float[Either, "*step 2"]  # whether it is a holiday, and whether it is the first day after one
    imported_pressure: Float[Either, "*step"]
    signals: dict[str, PyTree]  # by role
    covariates: Float[Either, "*step covariate"] = None  # less their centres


class State(NamedTuple):
    rt: PyTree
    infections: History
    hazard: Float[Array, ""] | None  # -log(susceptible fraction)
    signals: dict[str, PyTree]


@pytree
@dataclass(frozen=True)
class Dynamics:
    rt: RtProcess
    generation_time: Kernel  # from day 1
    signals: tuple[Signal, ...]
    variance_ratio: Float[Either, ""]
    stray: Float[Either, ""]
    first_imports: Float[Either, ""]  # their pressure of infection on the first day
    susceptibles: Float[Either, ""] = None
    waning_rate: Float[Either, ""] = None
    covariates: Effects | None = None
    anchored: bool = field(default=False, metadata={"static": True})
    """Whether no signal sets the scale of the infections."""

    @property
    def memory(self) -> int:
        """The days of infections that the state holds."""
        return self.generation_time.days

    def with_memory(self, days: int) -> "Dynamics":
        """The same model with a longer memory, which it does not use."""
        signals = tuple(signal.having(kernel=signal.kernel.padded(days)) for signal in self.signals)
        return replace(self, generation_time=self.generation_time.padded(days), signals=signals)

    def starting_form(self) -> "Dynamics":
        """Without stray rows. A search that began with them could take a whole sharp wave for backlogs."""
        return replace(self, stray=0.0)

    def prior(self) -> dict[str, Any]:
        params = {"rt": self.rt.prior(), "generation_time": self.generation_time.sample("generation_time")}
        if self.rt.runs_on:
            numpyro.deterministic("_rt_parameters", flat(params["rt"]))
        if self.covariates is not None:
            params["effects"] = self.covariates.prior(params["rt"])
        noise = dist.TransformedDistribution(
            dist.Normal(*priors.SUPERSPREADING_LOG_ODDS), dist.transforms.SigmoidTransform()
        )
        params["noise"] = numpyro.sample(
            "transmission_overdispersion", noise, infer=_NOISE_SCAN if self.rt.may_be_rough else None
        )
        params["introduced"] = numpyro.sample("_introduced", dist.LogNormal(*priors.LOG_INTRODUCED), infer=EFFECT)
        if not self.anchored:
            odds = numpyro.sample("_found_log_odds", dist.Normal(*priors.FOUND_LOG_ODDS), infer=_FOUND_SCAN)
            params["found"] = numpyro.deterministic("earlier_share_found", jax.nn.sigmoid(odds))
        return params | {"signals": {signal.role: signal.prior() for signal in self.signals}}

    def initial(self, params: dict[str, Any]) -> State:
        rt, log_rt = self.rt.initial(params["rt"])
        if self.covariates is not None:
            log_rt += jnp.sum(self.covariates.first * params["effects"])
        generation_time, own = self.generation_time.on(params["generation_time"], 0), params["signals"]
        start = Start(log_rt, generation_time, ANCHOR if self.anchored else 1.0)
        for signal in self.signals:
            log_rt += signal.first_effect(own[signal.role])
        level = dist.Normal(*priors.LOG_FIRST_PRESSURE)
        pressure = jnp.exp(np.log(ANCHOR) if self.anchored else numpyro.sample("_log_first_pressure", level))
        # Before the first day infections grew exponentially, at about the rate that the first Rt and imports imply.
        excess = numpyro.sample("_seed_growth_excess", dist.Normal(0.0, priors.SEED_GROWTH_SD))
        helped = log_rt + jnp.log1p(self.first_imports / (pressure + 0.2 * self.first_imports))
        growth = branching.growth_rate(helped, generation_time) + excess
        shape = History(jnp.exp(-growth * jnp.arange(self.memory)))
        newest = pressure / branching.weighted(shape, generation_time)
        numpyro.deterministic("_seed", jnp.stack([newest, growth]))
        return State(
            rt=rt,
            infections=History(shape.values * newest),
            hazard=None if self.susceptibles is None else jnp.zeros(()),
            signals={signal.role: signal.initial(own[signal.role], start) for signal in self.signals},
        )

    def transition(self, params: dict[str, Any], state: State, day: RenewalDay) -> State:
        noise, step = numpyro.sample("rt_noise", dist.Normal()) if self.rt.has_noise else jnp.zeros(()), day.rt.step
        rt_state, log_rt = self.rt.transition(params["rt"], state.rt, day.rt, noise)
        if self.rt.runs_on and self.rt.state_from is None:
            numpyro.deterministic("_rt_state", flat(rt_state))
        log_rt *= day.fading
        if day.covariates is not None:
            log_rt += jnp.sum(day.covariates * params["effects"])
        generation_time, own, states = self.generation_time.on(params["generation_time"], step), params["signals"], {}
        spread = Spread(state.infections, generation_time, log_rt, self.variance_ratio)
        for signal in self.signals:
            states[signal.role], added = signal.effect(own[signal.role], state.signals[signal.role], spread)
            log_rt += added

        rt = jnp.exp(log_rt)
        pressure = branching.weighted(state.infections, generation_time) + day.imported_pressure
        mean = rt * pressure + priors.BACKGROUND + (step == 0) * params["introduced"]
        ratio = self.variance_ratio + params["noise"] * (priors.CLUSTERING + params["noise"] * mean)
        new, hazard = branching.clustered_offspring("infection_noise", mean, ratio), state.hazard
        if hazard is not None:
            rt, new, hazard = self._depleted(rt, new, hazard)
        numpyro.deterministic("rt", rt)
        infections = state.infections.push(numpyro.deterministic("infections", new))

        found = jnp.where(np.arange(self.memory) > step, params.get("found", 1.0), 1.0)
        today = Today(infections, found, step, day.weekday, day.holiday, self.rt.log_reporting(params["rt"], day.rt))
        for signal in self.signals:
            role = signal.role
            states[role] = signal.transition(own[role], states[role], day.signals[role], today)
        return State(rt_state, infections, hazard, states)

    def _depleted(self, rt: Array, exposed: Array, hazard: Array) -> tuple[Array, Array, Array]:
        """Rt, the infections among those ``exposed``, and the next day's hazard."""
        left = numpyro.deterministic("susceptible_fraction", jnp.exp(-hazard))
        later = hazard + exposed / self.susceptibles
        if self.waning_rate is not None:
            later = -jnp.log(jnp.exp(-later) + jnp.expm1(-hazard) * jnp.expm1(-self.waning_rate))
        return rt * left, -self.susceptibles * left * jnp.expm1(-exposed / self.susceptibles), later

    def observe(self, params: dict[str, Any], state: State, day: RenewalDay) -> None:
        for signal in self.signals:
            role = signal.role
            signal.observe(
                params["signals"][role], state.signals[role], day.signals[role], state.infections, self.stray
            )

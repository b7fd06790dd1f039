"""Wastewater as a signal: each site's samples measure what the infected are shedding on that day."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.linalg import helmert

from rtjax.contracts.posterior import Posterior
from rtjax.core.pytrees import derived, pytree
from rtjax.data.observations import Needs
from rtjax.data.role_table import SAMPLE_ROLES
from rtjax.epidemiology.durations import Duration
from rtjax.models import branching
from rtjax.models.renewal import priors
from rtjax.models.renewal.signals import wastewater_outputs
from rtjax.models.renewal.signals.ahead import NONE_LEFT, Ahead, Later
from rtjax.models.renewal.signals.base import ANCHOR, Context, Fitted, Outbreak, Signal, Start, Today
from rtjax.models.renewal.signals.sample_noise import SD_PER_SCALE, LogSample
from rtjax.models.renewal.signals.samples import ROLE, SampleDay, Samples, lay_out
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import EFFECT, History

# Of simulated samples.
_SAMPLED, _SAMPLE_NOISE, _UNDETECTED = (0, 2, 4), 0.3, 0.1  # weekdays; the sd of a log; the share below the limit
_COPIES, _DRY_FLOW, _RAINY = 1e6, 1e5, 0.2  # shed by each infection; a day's flow; the share of days that add to it


Drift = Array | None
"""The state: the log ratio to the counts, since the first day. Without counts there is none."""


@pytree
@dataclass(frozen=True, init=False)
class Wastewater(Signal):
    """The column ``concentration``, from one site or several.

    Args:
        shedding: Days from infection to shedding, or from onset if the model has an ``incubation``.
    """

    drift_sd: Float[Either, ""] | None = derived()
    sites: int = derived(static=True)

    name = "wastewater"

    def __init__(self, shedding: object) -> None:
        super().__init__(ROLE, Duration.of(shedding))

    @property
    def needs(self) -> Needs:
        return Needs(required=(ROLE,), optional=SAMPLE_ROLES[1:], levels=(ROLE,))

    def bind(self, context: Context) -> tuple[Self, Samples]:
        kernel = self.kernel_in(context)
        samples = lay_out(context.observations, context.days, kernel.median(0))
        drift_sd = None if context.scaled_by is None else context.drift_sd
        return self.having(kernel=kernel, drift_sd=drift_sd, sites=len(samples.sites)), samples

    def prior(self) -> dict[str, Array]:
        """The sites' noise differs around one level, so that more sites add nothing to the outer integral."""
        centres = np.full(self.sites, -np.log(ANCHOR) if self.drift_sd is None else 0.0)
        scale = numpyro.sample("_log_site_scale", dist.Normal(centres, priors.SITE_SCALE_SD), infer=EFFECT)
        median, sd = priors.SAMPLE_NOISE
        noise = numpyro.sample("concentration_noise", dist.LogNormal(np.log(median), sd))
        if self.sites > 1:
            spread = dist.Normal(np.zeros(self.sites - 1), priors.SITE_NOISE_SD)
            contrasts = numpyro.sample("_site_noise", spread, infer=EFFECT) @ jnp.asarray(helmert(self.sites), float)
            noise = numpyro.deterministic("site_noise", noise * jnp.exp(contrasts))
        return {"log_scale": scale, "noise": noise}

    def initial(self, params: dict[str, Array], start: Start) -> Drift:
        return None if self.drift_sd is None else jnp.zeros(())

    def transition(self, params: dict[str, Array], state: Drift, inputs: SampleDay, today: Today) -> Drift:
        if self.drift_sd is None:
            return None
        moved = numpyro.sample(f"{ROLE}_drift", dist.Normal(state, self.drift_sd))
        numpyro.deterministic(f"{ROLE}_ratio", jnp.exp(moved))
        return moved

    def observe(
        self, params: dict[str, Array], state: Drift, inputs: SampleDay, infections: History, stray: Either
    ) -> None:
        shed = jnp.log(branching.weighted(infections, self.kernel.nominal)) + (0.0 if state is None else state)
        loc = params["log_scale"] + numpyro.deterministic("_log_shed", shed) - inputs.log_dilution
        scale = params["noise"] * inputs.spread / SD_PER_SCALE
        numpyro.sample(ROLE, LogSample(loc, scale, priors.SPIKE * (stray > 0), inputs.gap, inputs.top))

    def report(self, layout: Samples, fitted: Fitted, reported: Posterior) -> Posterior:
        return wastewater_outputs.add(layout, fitted, reported)

    def forecast(self, layout: Samples, ahead: Ahead) -> Later:
        shed, series = np.log(ahead.due(self.kernel, ROLE, ahead.later) + NONE_LEFT), {}
        if self.drift_sd is not None:
            moved = np.log(ahead.kept.series(f"{ROLE}_ratio", 1)) + ahead.drift(ROLE, float(self.drift_sd))
            shed, series = shed + moved, {f"{ROLE}_ratio": np.exp(moved)}
        return Later(series | {ROLE: wastewater_outputs.forecast(layout, shed, ahead)})

    def simulate(self, outbreak: Outbreak) -> dict[str, np.ndarray]:
        """Three samples a week, with log-normal noise and rain. A concentration below the limit is written as 0."""
        load, rng = _COPIES * outbreak.due[outbreak.lead :], outbreak.rng
        flow = np.round(_DRY_FLOW * (1 + (rng.random(len(load)) < _RAINY) * rng.exponential(0.7, len(load))))
        sampled = np.isin(np.arange(len(load)) % 7, _SAMPLED)
        measured = np.round(load / flow * rng.lognormal(0, _SAMPLE_NOISE, len(load)), 2)
        limit = np.round(np.quantile(measured[sampled], _UNDETECTED), 2)
        columns = {"concentration": np.where(measured < limit, 0.0, measured), "detection_limit": limit, "flow": flow}
        return {name: np.where(sampled, values, np.nan) for name, values in columns.items()}

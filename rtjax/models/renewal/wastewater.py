"""Wastewater as a signal: each site's samples measure what the infected are shedding on that day."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.linalg import helmert

from rtjax.core.pytrees import pytree
from rtjax.data.observations import Observations, natural_order
from rtjax.errors import InputError
from rtjax.models import branching
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.sample_noise import NO_LOWER_BOUND, SD_PER_SCALE, LogSample
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import EFFECT, History

ROLE = "concentration"
SPIKE = 0.03  # the chance that a sample is a spike or a dip
ANCHOR = 1e9
"""Without counts nothing tells how many are infected, so the first pressure of infection is held at this. It is so
large that the chance of single infections adds nothing."""

_NOISE, _NOISE_SD, _SITE_NOISE_SD = 0.35, 0.6, 0.5  # the median sd of a log concentration; and sds of its logarithm
_SCALE_SD = 25.0  # of a site's log scale: wide enough for any unit, from a ratio of 1e-6 to 1e15 copies a day
_LABORATORY_SHARE = 0.5  # of the variance of one reading. Replicates average out this part only.


class SampleDay(NamedTuple):
    """By site."""

    log_dilution: Either  # the day's flow over the site's usual one
    spread: Either  # of the mean of the replicates, beside that of one reading
    gap: Either  # this and the next are as in ``LogSample``
    top: Either


class Samples(NamedTuple):
    """Arrays of (day, site)."""

    sites: tuple[str, ...]
    inputs: SampleDay
    value: np.ndarray  # the logarithm of the concentration, or of its upper bound
    seen: np.ndarray
    has_flow: np.ndarray
    table: pd.DataFrame
    """The rows of ``Observations.samples``, with their ``step`` and ``place`` in those arrays."""


@pytree
@dataclass(frozen=True)
class Wastewater:
    shedding: Kernel
    drift_sd: Either | float | None  # of the daily change in the log ratio to the counts; None without counts
    sites: int = field(metadata={"static": True})

    def prior(self) -> dict[str, jax.Array]:
        """The sites' noise differs around one level, so that more sites add nothing to the outer integral."""
        centre = -np.log(ANCHOR) if self.drift_sd is None else 0.0
        scale = numpyro.sample("_log_site_scale", dist.Normal(np.full(self.sites, centre), _SCALE_SD), infer=EFFECT)
        noise = numpyro.sample("concentration_noise", dist.LogNormal(np.log(_NOISE), _NOISE_SD))
        if self.sites > 1:
            spread = dist.Normal(np.zeros(self.sites - 1), _SITE_NOISE_SD)
            contrasts = numpyro.sample("_site_noise", spread, infer=EFFECT) @ jnp.asarray(helmert(self.sites), float)
            noise = numpyro.deterministic("site_noise", noise * jnp.exp(contrasts))
        return {"log_scale": scale, "noise": noise}

    def initial(self) -> dict[str, jax.Array]:
        """Its part of the state's ``drift``."""
        return {} if self.drift_sd is None else {ROLE: jnp.zeros(())}

    def transition(self, drift: dict[str, jax.Array]) -> dict[str, jax.Array]:
        if self.drift_sd is None:
            return {}
        moved = numpyro.sample(f"{ROLE}_drift", dist.Normal(drift[ROLE], self.drift_sd))
        numpyro.deterministic(f"{ROLE}_ratio", jnp.exp(moved))
        return {ROLE: moved}

    def observe(
        self,
        params: dict[str, jax.Array],
        infections: History,
        drift: dict[str, jax.Array],
        day: SampleDay,
        spikes: Either,
    ) -> None:
        shed = jnp.log(branching.weighted(infections, self.shedding.nominal)) + drift.get(ROLE, 0.0)
        loc = params["log_scale"] + numpyro.deterministic("_log_shed", shed) - day.log_dilution
        scale = params["noise"] * day.spread / SD_PER_SCALE
        numpyro.sample(ROLE, LogSample(loc, scale, SPIKE * spikes, day.gap, day.top))


def lay_out(observations: Observations, days: np.ndarray) -> Samples:
    table = observations.samples
    if table is None or not (table["least"] > 0).any():
        raise InputError(
            f"{observations.source} has no sample above its limit of detection in the period that is used."
        )
    sites = tuple(sorted(set(table["site"]), key=natural_order))
    table = table.assign(step=table["day"] - days[0], place=pd.Index(sites).get_indexer(table["site"]))

    def by_day(values: pd.Series | bool, otherwise: float | bool) -> np.ndarray:
        array = np.full((len(days), len(sites)), otherwise)
        array[table["step"], table["place"]] = values
        return array

    log_flow, value = np.log(table["flow"]), np.log(table[ROLE])
    dilution = (log_flow - log_flow.groupby(table["site"]).transform("median")).fillna(0.0)
    spread = np.sqrt(1 - _LABORATORY_SHARE + _LABORATORY_SHARE / table["replicates"])
    gap = (value - np.log(table["least"].where(table["least"] > 0))).fillna(NO_LOWER_BOUND)
    inputs = SampleDay(
        by_day(dilution, 0.0), by_day(spread, 1.0), by_day(gap, 0.0), by_day(value.where(gap > 0, 0.0), 0.0)
    )
    return Samples(sites, inputs, by_day(value, 0.0), by_day(True, False), by_day(log_flow.notna(), False), table)

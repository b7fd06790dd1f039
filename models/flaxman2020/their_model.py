"""The model of Flaxman et al. (2020), in which Rt changes only with the measures and with depletion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import linalg, stats

MEASURES = ("schools_universities", "self_isolating_if_ill", "public_events", "social_distancing_encouraged")
EFFECTS = (*MEASURES, "first_measure", "lockdown")
UNSCORED = 30  # each series starts this many days before its tenth death, and is scored from then on

_SEEDED = 6
_MEMORY = 40


class Countries(NamedTuple):
    """Each country's days count from its own start."""

    deaths: np.ndarray  # (day, country)
    scored: np.ndarray
    in_force: np.ndarray  # (day, country, EFFECTS)
    last_measure: np.ndarray  # (day, country): the lockdown, or else the last measure
    population: np.ndarray
    fatality: np.ndarray
    serial_interval: np.ndarray  # from day 1


def time_to_death(days: int) -> np.ndarray:
    """From day 1: the sum of two gamma times, to onset and on to death, rounded to whole days."""
    fine = np.arange(0, days + 1, 0.05)
    onset, death = (
        np.diff(stats.gamma.cdf(fine, cv**-2, scale=mean * cv**2)) for mean, cv in ((5.1, 0.86), (17.8, 0.45))
    )
    times = fine[:-1] + 0.05
    return np.bincount(np.maximum(np.round(times).astype(int), 1), np.convolve(onset, death)[: len(times)])[
        1 : days + 1
    ]


def program(data: Countries) -> None:
    days, count = data.deaths.shape
    # The sixth power of a number with the density exp(-u^6) is Gamma(1/6, 1), and is far easier to sample.
    roots = numpyro.sample("effect_roots", dist.Normal(np.zeros(len(EFFECTS)), 1.0).mask(False))
    numpyro.factor("effect_prior", -jnp.sum(roots**6))
    effects = numpyro.deterministic("effects", roots**6 - np.log(1.05) / 6)
    own = numpyro.sample("own_sd", dist.HalfNormal(0.2)) * numpyro.sample("own", dist.Normal(np.zeros(count), 1.0))
    r0_sd = numpyro.sample("r0_sd", dist.HalfNormal(0.5))
    r0 = numpyro.sample("r0", dist.FoldedDistribution(dist.Normal(np.full(count, 3.28), r0_sd)))
    seed_mean = numpyro.sample("seed_mean", dist.Exponential(0.03))
    seeds = numpyro.sample("seeds", dist.Exponential(np.ones(count) / seed_mean))
    fatality = data.fatality * numpyro.sample("fatality_ratio", dist.Normal(np.ones(count), 0.1))
    rt = r0 * jnp.exp(-data.in_force @ effects - data.last_measure * own)

    def step(state: tuple[jax.Array, jax.Array], today: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        recent, total = state
        new = today * jnp.maximum(1 - total / data.population, 1e-9) * (data.serial_interval[:_MEMORY] @ recent)
        return (jnp.concatenate([new[None], recent[:-1]]), total + new), new

    first = (np.arange(_MEMORY) < _SEEDED)[:, None] * seeds
    infections = jnp.concatenate([first[:_SEEDED], jax.lax.scan(step, (first, _SEEDED * seeds), rt[_SEEDED:])[1]])
    delays = linalg.toeplitz(np.append(0.0, time_to_death(days)[:-1]), np.zeros(days))
    size = numpyro.sample("size", dist.HalfNormal(5.0))
    deaths = dist.NegativeBinomial2(fatality * (delays @ infections) + 1e-9, size)
    numpyro.sample("deaths", deaths.mask(data.scored), obs=data.deaths)

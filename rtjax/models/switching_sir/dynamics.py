"""The four functions of ``switching-sir``, and its exact moments.

The state counts people, as (active, removed). The paper's (s, i) is a linear map of it, which loses a small outbreak
in the rounding of s.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.statespace.arrays import Either

_JITTER = 1 / 5  # of the paper's initial means, as a share of the first row
_GOLDEN = (5**0.5 - 1) / 2


class _Report(dist.Normal):
    """The paper's Gaussian report. A draw below zero is reported as zero."""

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.maximum(super().sample(key, sample_shape), 0.0)


class Chain(NamedTuple):
    """A rate that moves on a grid."""

    rates: Any  # (point,), a day
    first: Any  # (point,): the probabilities at the start
    moves: Any  # (from, to): equations 35 and 36


class State(NamedTuple):
    infection: jax.Array  # the place of beta on its grid
    recovery: jax.Array  # the place of gamma
    counts: jax.Array  # (2,)


@pytree
@dataclass(frozen=True)
class Dynamics:
    population: Any
    infection: Chain
    recovery: Chain
    noise: Any  # (2,): the diagonal of R_c
    least_noise: Any  # (2,): R_c at small counts, where more would put the sd above a quarter of the count
    first_row: Any  # (2,)
    most_origins: ClassVar[int] = 3  # a rate stays, or comes from a neighbour

    def prior(self) -> None:
        return None

    def initial(self, params: None) -> State:
        return State(
            numpyro.sample("first_infection", dist.Categorical(self.infection.first)),
            numpyro.sample("first_recovery", dist.Categorical(self.recovery.first)),
            jnp.where((counts := self._first_counts()) < 0, 0.0, counts),  # unlike a maximum, it has a slope at 0
        )

    def _first_counts(self) -> jax.Array:
        return numpyro.sample("first_counts", dist.Normal(self.first_row, self._spread(self.first_row)))

    def transition(self, params: None, state: State, inputs: Any) -> State:
        """Equation 26: a day's flows follow the rates of the day before."""
        counts = self.flow(state.counts, *self._rates(state))
        return State(
            numpyro.sample("infection", dist.Categorical(jnp.asarray(self.infection.moves)[state.infection])),
            numpyro.sample("recovery", dist.Categorical(jnp.asarray(self.recovery.moves)[state.recovery])),
            counts,
        )

    def flow(self, counts: jax.Array, beta: jax.Array, gamma: jax.Array) -> jax.Array:
        """The next day's counts. The Gaussian flows are cut off where they would overdraw a compartment."""
        active, removed, susceptible = counts[0], counts[1], self.population - counts.sum()
        infections, removals = (
            numpyro.sample(name, dist.Normal(mean, jnp.sqrt(jnp.maximum(mean, 1e-12))))
            for name, mean in (("infected", beta * active * susceptible / self.population), ("left", gamma * active))
        )
        ill = active + jnp.clip(infections, -active, susceptible)
        removals = jnp.clip(removals, -removed, ill)
        return jnp.stack([ill - removals, removed + removals])

    def observe(self, params: None, state: State, inputs: Any) -> None:
        """Equations 28 and 29."""
        self.report(state.counts, *self._rates(state))

    def report(self, counts: jax.Array, beta: jax.Array, gamma: jax.Array) -> None:
        """The sites of ``observe``, at any rates."""
        names = ("infection_rate", "recovery_rate", "_active", "_removed")
        for name, value in zip(names, (beta, gamma, *counts), strict=True):
            numpyro.deterministic(name, value)
        for name, mean, spread in zip(("active", "removed"), counts, self._spread(counts), strict=True):
            numpyro.sample(name, _Report(mean, spread))

    def report_variance(self, counts: Any) -> Any:
        """Of the reports of ``counts`` (..., 2), in NumPy or JAX."""
        return counts.clip(1.0) * (counts / 16).clip(self.least_noise, self.noise)

    def chains(self) -> tuple[Any, Any]:
        return self.infection.moves, self.recovery.moves

    def moments(self, params: None, state: State, covariance: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        """Appendix A, in central moments, for counts that are far from the cuts of ``flow``.

        With s and i jointly Gaussian, s i is linear in their deviations but for the product of the two. That has the
        mean c_si and the variance c_ss c_ii + c_si^2, and is uncorrelated with the linear part.
        """
        beta, gamma = self._rates(state)
        (active, removed), contact = state.counts, beta / self.population
        susceptible = self.population - active - removed
        ii, ir, rr = covariance[0, 0], covariance[0, 1], covariance[1, 1]
        si, ss = -ii - ir, ii + 2 * ir + rr
        infections, removals = contact * (susceptible * active + si), gamma * active
        by_active, by_removed = 1 + contact * (susceptible - active) - gamma, -contact * active
        with_active, with_removed = by_active * ii + by_removed * ir, by_active * ir + by_removed * rr
        entering, leaving = jnp.maximum(infections, 0), jnp.maximum(removals, 0)
        of_active = by_active * with_active + by_removed * with_removed + contact**2 * (ss * ii + si**2) + entering
        between = gamma * with_active + with_removed - leaving
        of_removed = gamma**2 * ii + 2 * gamma * ir + rr + leaving
        mean = jnp.stack([active + infections - removals, removed + removals])
        return mean, jnp.array([[of_active + leaving, between], [between, of_removed]])

    def _rates(self, state: State) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(self.infection.rates)[state.infection], jnp.asarray(self.recovery.rates)[state.recovery]

    def _spread(self, counts: jax.Array) -> jax.Array:
        return jnp.sqrt(self.report_variance(jnp.asarray(counts)))


@pytree
@dataclass(frozen=True)
class PaperStart(Dynamics):
    """With the paper's initial mixture: Gaussians whose means lie at random within a fifth of the first row.

    The susceptible and the active are independent in each, with the first active count as their variance.
    """

    def _first_counts(self) -> jax.Array:
        place = numpyro.sample("first_place", dist.Uniform(-np.ones(2), 1.0))
        return numpyro.sample("first_counts", dist.MultivariateNormal(*self._component(place)))

    def first_components(self, params: None, count: int) -> tuple[jax.Array, jax.Array]:
        """Their places are spread evenly over the square, so that the filter needs no random numbers."""
        middles = np.arange(count) + 0.5
        return self._component(2 * np.column_stack([middles / count, middles * _GOLDEN % 1]) - 1)

    def _component(self, place: jax.Array | np.ndarray) -> tuple[jax.Array, jax.Array]:
        variance = jnp.maximum(self.first_row[0], 1.0)
        return self.first_row * (1 + _JITTER * jnp.asarray(place)), variance * np.array([[1.0, -1.0], [-1.0, 2.0]])


class Member(NamedTuple):
    """The state of ``OffGrid``."""

    counts: Either  # (2,)
    infection_rate: Either
    recovery_rate: Either


class Drift(NamedTuple):
    """How the rates of ``OffGrid`` move in a day."""

    slope: float
    slope_sd: float
    paces: tuple[float, float] = (0.0, 0.0)
    """The sd of a further change in the logarithm of the infection rate, and of the recovery rate."""
    batches: float = 0.0
    """The sd of the logarithm of a factor on one day's removals, which are often reported in batches."""


@pytree
@dataclass(frozen=True)
class OffGrid:
    """The same flows and reports, at rates that are free of the grids: for forecasts (Algorithm 2) and scenarios."""

    model: Dynamics

    def transition(self, drift: Drift, state: Member, inputs: object) -> Member:
        beta = numpyro.sample("next_infection_rate", dist.Normal(state.infection_rate + drift.slope, drift.slope_sd))
        sds, noise = jnp.array([*drift.paces, drift.batches]), numpyro.sample("factors", dist.Normal(np.zeros(3), 1.0))
        on_beta, on_gamma, today = jnp.exp(sds * noise - sds**2 / 2)
        counts = self.model.flow(state.counts, state.infection_rate, state.recovery_rate * today)
        return Member(counts, jnp.maximum(beta, 0) * on_beta, jnp.minimum(state.recovery_rate * on_gamma, 1))

    def observe(self, drift: Drift, state: Member, inputs: object) -> None:
        self.model.report(*state)

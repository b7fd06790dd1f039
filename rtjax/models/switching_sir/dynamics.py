"""The four functions of ``switching-sir``, and its exact moments.

The state counts people, as (active, removed). The paper's (s, i) is a linear map of it, which loses a small outbreak
in the rounding of s.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


class Chain(NamedTuple):
    """A rate that moves on a grid."""

    rates: Any  # (point,), a day
    first: Any  # (point,): the probabilities at the start
    moves: Any  # (from, to): equations 35 and 36


class State(NamedTuple):
    infection: jax.Array  # the place of beta on its grid
    recovery: jax.Array  # the place of gamma
    counts: jax.Array  # (2,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics:
    population: Any
    infection: Chain
    recovery: Chain
    noise: Any  # (2,): the diagonal of R_c
    least_noise: Any  # (2,): R_c at small counts, where more would put the sd above a quarter of the count
    first_row: Any  # (2,)

    def prior(self) -> None:
        return None

    def initial(self, params: None) -> State:
        return State(
            numpyro.sample("first_infection", dist.Categorical(self.infection.first)),
            numpyro.sample("first_recovery", dist.Categorical(self.recovery.first)),
            numpyro.sample("first_counts", dist.Normal(self.first_row, self._spread(self.first_row))),
        )

    def transition(self, params: None, state: State, inputs: Any) -> State:
        """Equation 26: a day's flows follow the rates of the day before."""
        beta, gamma = self._rates(state)
        active, susceptible = state.counts[0], self.population - state.counts.sum()
        infections, removals = (
            numpyro.sample(name, dist.Normal(mean, jnp.sqrt(jnp.maximum(mean, 1e-12))))
            for name, mean in (("infected", beta * active * susceptible / self.population), ("left", gamma * active))
        )
        return State(
            numpyro.sample("infection", dist.Categorical(jnp.asarray(self.infection.moves)[state.infection])),
            numpyro.sample("recovery", dist.Categorical(jnp.asarray(self.recovery.moves)[state.recovery])),
            state.counts + jnp.stack([infections - removals, removals]),
        )

    def observe(self, params: None, state: State, inputs: Any) -> None:
        """Equations 28 and 29."""
        names = ("infection_rate", "recovery_rate", "_active", "_removed")
        for name, value in zip(names, (*self._rates(state), *state.counts), strict=True):
            numpyro.deterministic(name, value)
        for name, mean, spread in zip(("active", "removed"), state.counts, self._spread(state.counts), strict=True):
            numpyro.sample(name, dist.Normal(mean, spread))

    def report_variance(self, counts: Any) -> Any:
        """Of the reports of ``counts`` (..., 2), in NumPy or JAX."""
        return counts.clip(1.0) * (counts / 16).clip(self.least_noise, self.noise)

    def chains(self) -> tuple[Any, Any]:
        return self.infection.moves, self.recovery.moves

    def moments(self, params: None, state: State, covariance: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        """Appendix A, in central moments.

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

"""The paper's form of ``sird``: equations 8 to 17. Its variances tune a filter, and describe no outbreak."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree

OBSERVED = ("susceptible", "active", "recovered", "deaths", "new_cases")
"""S, I, R, D and E. The state is these, then beta / (gamma + kappa)."""

_FIRST_VARIANCE = 1000.0
_COMPARTMENTS = np.array([1.0, 1.0, 1.0, 1.0, 0.0, 0.0])


@pytree
@dataclass(frozen=True)
class Dynamics:
    """A step's input is the fatality rate."""

    population: Any
    period: Any  # T_i
    other_periods: Any  # (variant,)
    process_variance: Any  # (6,): the diagonal of Q_F, for one step
    observation_variance: Any  # (5,): the diagonal of R_F
    flow_variance: Any
    first_state: Any  # (6,)
    substeps: int = field(metadata={"static": True})
    causal: bool = field(metadata={"static": True})
    averaged: ClassVar[tuple[str, ...]] = ("rt", "infections")

    def prior(self) -> None:
        return None

    def initial(self, params: None) -> jax.Array:
        return numpyro.sample("first_state", dist.Normal(self.first_state, np.sqrt(_FIRST_VARIANCE)))

    def transition(self, params: None, state: jax.Array, fatality: jax.Array) -> jax.Array:
        susceptible, active, _, _, new_cases, ratio = state
        removals = active / (self.period * self.substeps)
        infections = removals * ratio * susceptible / self.population
        flows = [-infections, infections - removals, (1 - fatality) * removals, fatality * removals]
        # As in equation 12, E follows removals, although it is compared with new cases.
        change = jnp.stack([*flows, removals - new_cases / self.substeps, jnp.zeros_like(ratio)])
        variance = self.process_variance + self.flow_variance * jnp.maximum(infections + removals, 0) * _COMPARTMENTS
        return numpyro.sample("state", dist.Normal(state + change, jnp.sqrt(variance)))

    def observe(self, params: None, state: jax.Array, fatality: jax.Array) -> None:
        rt = numpyro.deterministic("rt", state[5] * state[0] / self.population)  # equation 6
        numpyro.deterministic("infections", rt * state[1] / self.period)
        for place, name in enumerate(OBSERVED):
            numpyro.deterministic(f"_{name}", state[place])
            numpyro.sample(name, dist.Normal(state[place], jnp.sqrt(self.observation_variance[place])))

    def bounded(self, state: jax.Array) -> jax.Array:
        return jnp.maximum(state, np.r_[np.full(5, -np.inf), 0.0])

    def variants(self) -> list["Dynamics"]:
        return [replace(self, period=period) for period in self.other_periods]

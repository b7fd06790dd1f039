"""The four functions of the SIR and SEIR models. A step is a day."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import erfc, ndtri
from jaxtyping import Float, Int
from numpyro.distributions import constraints

from rtjax.core.pytrees import pytree
from rtjax.models.counts import NegativeBinomial, Ordered
from rtjax.models.seir import flows
from rtjax.models.seir.priors import CompartmentPrior
from rtjax.statespace import randomness
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import History
from rtjax.statespace.short_steps import substeps

_LARGEST_LOG_CONTACT = 4.0  # 55 contacts a day; it keeps a wild forecast finite
_MOST_UNROLLED = 2


class RowDay(NamedTuple):
    continues_row: Float[Either, ""]
    """1 if the day belongs to the same row of the file as the day before, otherwise 0."""
    period: Int[Either, ""]
    """The index of the reporting rate in force."""


class Parameters(NamedTuple):
    removal: Float[Either, ""]  # gamma
    onset: Float[Either, ""]  # kappa, or None
    volatility: Float[Either, ""]  # sigma
    overdispersion: Float[Either, ""]  # eta
    reporting: Float[Either, " period"]
    removed: Float[Either, ""]
    log_exposed_ratio: Float[Either, ""]


class State(NamedTuple):
    """Fractions of the population. Each is a ``History`` of one value, so that engines linearise its logarithm."""

    log_contact: Either
    susceptible: History
    exposed: History | None
    infectious: History
    reported: History
    """Expected reports so far in this row."""


class NormalReports(Ordered):
    """A normal distribution cut off below zero. ``mean`` and ``variance`` are those before the cut."""

    arg_constraints = {"loc": constraints.positive, "scale": constraints.positive}
    support = constraints.positive

    def __init__(self, loc: jax.Array, scale: jax.Array) -> None:
        self.loc, self.scale = loc, scale
        super().__init__(jnp.shape(loc), validate_args=False)

    @property
    def mean(self) -> jax.Array:
        return self.loc

    @property
    def variance(self) -> jax.Array:
        return self.scale**2

    def _kept(self) -> jax.Array:
        return erfc(-self.loc / self.scale * 0.5**0.5) / 2

    def log_prob(self, value: jax.Array) -> jax.Array:
        score = (value - self.loc) / self.scale
        return -(score**2) / 2 - randomness.log(math.sqrt(2 * math.pi) * self.scale * self._kept())

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        upper_tail = (1 - jax.random.uniform(key, sample_shape + self.batch_shape)) * self._kept()
        return jnp.maximum(self.loc - self.scale * ndtri(upper_tail), 0.0)


@pytree
@dataclass(frozen=True)
class Dynamics:
    population: Float[Either, ""]
    infectious_period: CompartmentPrior
    latent_period: CompartmentPrior | None
    volatility: CompartmentPrior
    overdispersion: CompartmentPrior
    reporting_rates: tuple[CompartmentPrior, ...]
    initial_contact_rate: CompartmentPrior
    initial_removed: CompartmentPrior
    log_initial_range: Float[Either, "2"]
    observation: str = field(metadata={"static": True})
    steps_per_day: int = field(metadata={"static": True})

    def prior(self) -> Parameters:
        rates = self.reporting_rates
        names = [f"reporting_rate_{i + 1}" for i in range(len(rates))] if len(rates) > 1 else ["reporting_rate"]
        return Parameters(
            removal=1 / self.infectious_period.sample("infectious_period"),
            onset=None if self.latent_period is None else 1 / (self.latent_period.sample("latent_period") + 1e-6),
            volatility=self.volatility.sample("volatility"),
            overdispersion=self.overdispersion.sample("overdispersion"),
            reporting=jnp.stack([rate.sample(name) for rate, name in zip(rates, names, strict=True)]),
            removed=self.initial_removed.sample("initial_removed"),
            log_exposed_ratio=0.0 if self.latent_period is None else self._log_exposed_ratio(),
        )

    def _log_exposed_ratio(self) -> jax.Array:
        """log(E / I) at the start: triangular, as both logs are uniform on one range.

        The data fix only a sum of E and I. Given their ratio, that leaves a posterior for log I that is nearly normal.
        """
        place = numpyro.sample("_exposed_place", dist.Uniform(-1.0, 1.0))
        return jnp.ptp(self.log_initial_range) * place / (1 + jnp.sqrt(1 - jnp.abs(place) + 1e-12))

    def initial(self, params: Parameters) -> State:
        contact = self.initial_contact_rate.sample("initial_contact_rate")
        ratio = params.log_exposed_ratio
        low, high = self.log_initial_range[0] - jnp.minimum(ratio, 0), self.log_initial_range[1] - jnp.maximum(ratio, 0)
        infectious = jnp.exp(low + (high - low) * numpyro.sample("_infectious_place", dist.Uniform(0.0, 1.0)))
        numpyro.deterministic("initial_infectious", infectious)
        exposed = (
            None if params.onset is None else numpyro.deterministic("initial_exposed", infectious * jnp.exp(ratio))
        )
        susceptible = 1 - params.removed - infectious - (0.0 if exposed is None else exposed)
        return _state(jnp.log(contact), jnp.maximum(susceptible, flows.SMALLEST), exposed, infectious, infectious)

    def transition(self, params: Parameters, state: State, inputs: RowDay) -> State:
        log_contact = state.log_contact + params.volatility * numpyro.sample("contact_noise", dist.Normal(0.0, 1.0))
        contact = jnp.exp(jnp.minimum(log_contact, _LARGEST_LOG_CONTACT))
        start = flow = flows.Flow(*(None if part is None else part.values[0] for part in state[1:4]))
        rates = jax.tree.map(lambda rate: rate / self.steps_per_day, (contact, params.removal, params.onset))
        if self.steps_per_day <= _MOST_UNROLLED:
            for _ in range(self.steps_per_day):
                flow = flows.advance(flow, *rates)
        else:
            flow = substeps(lambda before, _: flows.advance(before, *rates), flow, self.steps_per_day)

        force = contact * (start.susceptible + flow.susceptible) / 2
        numpyro.deterministic("rt", force / params.removal)
        numpyro.deterministic("growth_rate", flows.growth_rate(force, params.removal, params.onset))
        numpyro.deterministic("contact_rate", contact)
        present = {name: part for name, part in zip(flow._fields[:3], flow[:3], strict=True) if part is not None}
        removed = jnp.maximum(1 - sum(present.values()), 0.0)
        for name, fraction in (present | {"removed": removed, "infections": flow.infections}).items():
            numpyro.deterministic(name, self.population * fraction)
        reported = inputs.continues_row * state.reported.values[0] + params.reporting[inputs.period] * flow.onsets
        return _state(log_contact, *flow[:3], reported + flows.SMALLEST)

    def observe(self, params: Parameters, state: State, inputs: RowDay) -> None:
        mean = self.population * state.reported.values[0]
        if self.observation == "normal":  # section 2.3
            variance = (1 - params.reporting[inputs.period]) * mean + (params.overdispersion * mean) ** 2
            numpyro.sample("cases", NormalReports(mean, jnp.sqrt(jnp.maximum(variance, 1.0))))
        else:
            numpyro.sample("cases", NegativeBinomial(mean, 1 / (params.overdispersion**2 + 1e-9)))


def _state(log_contact: jax.Array, *fractions: Float[Either, ""]) -> State:
    parts: list[Any] = [None if fraction is None else History(jnp.reshape(fraction, 1)) for fraction in fractions]
    return State(log_contact, *parts)

"""The marked Hawkes process as a state-space model: a step is a week, and infections are counted by day.

The offspring of all earlier infections are one Poisson count a day and group (superposition), so the cost does not
depend on how many there are. The state holds what past infections have still to cause, which is shorter than they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from rtjax.core.pytrees import pytree
from rtjax.models.counts import NegativeBinomial
from rtjax.statespace.arrays import lengthened

WEEK = 7


class Kernels(NamedTuple):
    """What an infection on each day of a week adds to later days and weeks. The last axis is that day."""

    pressure: Any
    """(days, 7): the generation kernel h, from the first day of the same week."""
    reports: Any
    """(weeks, 7): the reporting kernel g summed by week, from the same week, times the reporting rate."""

    @classmethod
    def of(cls, generation_time: np.ndarray, delay: np.ndarray, reporting_rate: float) -> "Kernels":
        """From probabilities of day 0, 1, ..."""
        reports = _shifted(delay).reshape(-1, WEEK, WEEK).sum(axis=1)
        return cls(_shifted(generation_time), reporting_rate * reports)


class State(NamedTuple):
    weight: Any
    """(groups,), or (1,) if they share it: gamma of equation 1."""
    susceptibles: Any
    """(groups,)"""
    pressure: Any
    """(days, groups): the sum of h over each group's infections so far, on the days after this week."""
    reports: Any
    """(weeks, groups): the reports expected from them, in this week and the next ones."""

    def after(self, infections: Any, kernels: Kernels) -> "State":
        """One week on, in which there were these (7, groups) infections. Weight and susceptibles are left alone."""
        xp = jnp if isinstance(infections, jax.Array) else np
        pressure = xp.concatenate([self.pressure[WEEK:], xp.zeros_like(self.pressure[:WEEK])])
        reports = xp.concatenate([self.reports[1:], xp.zeros_like(self.reports[:1])])
        return self._replace(
            pressure=pressure + _product(kernels.pressure[WEEK:], infections),
            reports=reports + _product(kernels.reports, infections),
        )


class Week(NamedTuple):
    first: Any
    """The first week's weight is drawn by ``initial``, and takes no step."""
    exposure: Any
    """(groups,): the share of the week's days that its count covers."""


class Parameters(NamedTuple):
    smoothness: Any
    """d: a weight's weekly ratio has variance 1 / d."""
    dispersion: Any
    """v: reports have variance mu + v mu^2."""


@pytree
@dataclass(frozen=True)
class Dynamics:
    kernels: Kernels
    contacts: Any
    """(infected, infector): m of equation 1."""
    population: Any
    start: State
    """Its weight is (2, weights): the bounds of the first week's."""
    ranges: Parameters
    """Each is (2,): the paper's minimum and maximum, four prior sds from the middle of their logarithms."""
    record_parents: bool = field(default=False, metadata={"static": True})

    @property
    def memory(self) -> tuple[int, ...]:
        """The days of the generation kernel, and the weeks of the reporting kernel."""
        return len(self.kernels.pressure), len(self.kernels.reports)

    def with_memory(self, memory: Sequence[int]) -> "Dynamics":
        """The same model with longer kernels, which end in zeros."""
        days, weeks = memory[:2]
        kernels = Kernels(lengthened(self.kernels.pressure, days), lengthened(self.kernels.reports, weeks))
        pressure, reports = lengthened(self.start.pressure, days - WEEK), lengthened(self.start.reports, weeks)
        return replace(self, kernels=kernels, start=self.start._replace(pressure=pressure, reports=reports))

    def prior(self) -> Parameters:
        logs = {name: jnp.log(bounds) for name, bounds in self.ranges._asdict().items()}
        return Parameters(*(numpyro.sample(n, dist.LogNormal(b.mean(), (b[1] - b[0]) / 8)) for n, b in logs.items()))

    def initial(self, params: Parameters) -> State:
        return self.start._replace(weight=numpyro.sample("first_weight", dist.Uniform(*self.start.weight)))

    def transition(self, params: Parameters, state: State, week: Week) -> State:
        ratio = numpyro.sample("ratio", dist.Gamma(params.smoothness, params.smoothness).expand(state.weight.shape))
        weight = jnp.where(week.first, state.weight, state.weight * ratio)
        susceptibles, pressures, links = state.susceptibles, [], jnp.zeros(())
        counts: list[jax.Array] = []
        for day in range(WEEK):
            pressures.append(state.pressure[day] + sum(self.kernels.pressure[day, j] * n for j, n in enumerate(counts)))
            by_parent = self._infect(f"infections_{day}", weight, susceptibles, pressures[-1])
            counts.append(by_parent.sum(axis=1))
            susceptibles, links = susceptibles - counts[-1], links + by_parent
        infections = numpyro.deterministic("infections", jnp.stack(counts))
        numpyro.deterministic("weekly_infections", sum(counts))
        numpyro.deterministic("rt", _product(self.contacts.T, (weight * susceptibles / self.population)[:, None])[:, 0])
        numpyro.deterministic("weight", weight)
        numpyro.deterministic("pressure", jnp.stack(pressures))
        numpyro.deterministic("susceptible", susceptibles)
        if self.record_parents:
            numpyro.deterministic("links", links)
        return state.after(infections, self.kernels)._replace(weight=weight, susceptibles=susceptibles)

    def observe(self, params: Parameters, state: State, week: Week) -> None:
        numpyro.sample("cases", NegativeBinomial(state.reports[0] * week.exposure, 1 / params.dispersion))

    def _infect(self, name: str, weight: jax.Array, susceptibles: jax.Array, pressure: jax.Array) -> jax.Array:
        """A day's infections, as (infected, infector) if parents are recorded and as (infected, 1) if not."""
        sources = self.contacts * pressure
        total = _product(self.contacts, pressure[:, None])
        # Equation 1 integrated over the day, during which the susceptibles fall.
        mean = susceptibles[:, None] * -jnp.expm1(-(weight / self.population)[:, None] * total)
        if not self.record_parents:
            return jnp.minimum(numpyro.sample(name, dist.Poisson(mean, validate_args=False)), susceptibles[:, None])
        counts = numpyro.sample(name, dist.Poisson(mean * sources / jnp.maximum(total, 1e-30), validate_args=False))
        drawn = counts.sum(axis=1, keepdims=True)
        return jnp.where(drawn > susceptibles[:, None], jnp.floor(counts * susceptibles[:, None] / drawn), counts)


def _shifted(pmf: np.ndarray) -> np.ndarray:
    """(days, 7): ``pmf`` starting on each day of the first week, over whole weeks and at least two."""
    days = WEEK * max(-(-(len(pmf) + WEEK - 1) // WEEK), 2)
    return np.stack([np.pad(pmf, (day, days - len(pmf) - day)) for day in range(WEEK)], axis=1)


def _product(matrix: Any, values: Any) -> Any:
    """``matrix @ values`` as sums of products, which XLA fuses; a batch of tiny matrix products is far slower."""
    return sum(matrix[:, j, None] * values[j] for j in range(matrix.shape[1]))

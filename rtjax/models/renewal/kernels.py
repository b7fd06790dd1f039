"""Generation times and delays as arrays for the dynamics, with an uncertain mean and sd if the user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from rtjax.core.pytrees import pytree
from rtjax.epidemiology.durations import Duration
from rtjax.epidemiology.growth import exact_growth_rate
from rtjax.epidemiology.uncertain_times import log_normal
from rtjax.statespace.arrays import Either

_SCORES = np.linspace(-3.5, 3.5, 15)


@pytree
@dataclass(frozen=True)
class Kernel:
    """Probabilities by day, without the last 0.3% of the tail."""

    nominal: Float[Either, " day"]
    table: Float[Either, "mean_score sd_score day"] = None
    moments: Float[Either, "2 2"] = None  # the log medians of the mean and sd, and the sds of those logs
    starts: Float[Either, " change"] = None  # the steps from which other probabilities hold, in order
    later: Float[Either, "change day"] = None

    @classmethod
    def of(
        cls,
        duration: Duration,
        *,
        first_day: int = 0,
        after: Duration | None = None,
        uncertainty: tuple[float, float] | None = None,
        changes: Mapping[int, Duration] | None = None,
    ) -> "Kernel":
        """From ``first_day`` on. ``after`` is a time that comes first; ``uncertainty`` has sds of the mean and sd.

        ``changes`` has other times, by the step from which each holds. Those cannot be uncertain.
        """

        def pmf(own: Duration) -> np.ndarray:
            return np.convolve(own.pmf(first_day=first_day), after.pmf() if after else [1.0])[first_day:]

        def fit(values: np.ndarray, days: int) -> np.ndarray:
            return np.pad(values[:days], (0, max(0, days - len(values)))) / values[:days].sum()

        def reach(values: np.ndarray) -> int:
            return int(np.searchsorted(np.cumsum(values), 0.997)) + 1

        if changes:
            every = [pmf(own) for own in (duration, *(changes[step] for step in sorted(changes)))]
            first, *later = (fit(fit(own, reach(own)), max(map(reach, every))) for own in every)
            return cls(first, starts=np.array(sorted(changes), float), later=np.array(later))
        if uncertainty is None:
            return cls(fit(pmf(duration), reach(pmf(duration))))
        median, spread = log_normal(duration, uncertainty)

        def at(*scores: float) -> np.ndarray:
            mean, sd = np.exp(median + spread * scores).tolist()
            return pmf(replace(duration, mean=mean, sd=sd))

        days = reach(at(1.5, 1.5))
        table = np.array([[fit(at(a, b), days) for b in _SCORES] for a in _SCORES])
        return cls(fit(pmf(duration), days), table, np.stack([median, spread]))

    @property
    def days(self) -> int:
        return self.nominal.shape[-1]

    @property
    def sd(self) -> float:
        """Before any change."""
        return float(np.sqrt(np.cov(np.arange(self.days), aweights=self.nominal, ddof=0)))

    @property
    def eras(self) -> Float[np.ndarray, "era day"]:
        """The nominal probabilities, and those after each change."""
        return self.nominal[None] if self.later is None else np.vstack([self.nominal, self.later])

    def era_of(self, steps: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.searchsorted([] if self.starts is None else self.starts, steps, side="right"))

    def median(self, step: int, then: np.ndarray | None = None) -> int:
        """In whole days, on a step. ``then`` has the probabilities of a further time."""
        pmf = np.convolve(self.eras[self.era_of(step)], [1.0] if then is None else then)
        return int(np.argmax(np.cumsum(pmf) >= 0.5))

    def growth_rate(self, rt: Float[np.ndarray, "*draw step"], first: int, own: np.ndarray | None) -> np.ndarray:
        """Of a generation time, from step ``first`` on. ``own`` has each draw's probabilities, if it is uncertain."""
        if self.later is None:
            return exact_growth_rate(rt, np.asarray(self.nominal if own is None else own))
        growth, eras = np.empty(rt.shape), self.era_of(first + np.arange(rt.shape[-1]))
        for era in np.unique(eras):
            growth[..., eras == era] = exact_growth_rate(rt[..., eras == era], self.eras[era])
        return growth

    def padded(self, days: int) -> "Kernel":
        def extend(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, days - self.days)])

        return replace(self, nominal=extend(self.nominal), table=extend(self.table), later=extend(self.later))

    def on(self, first: Float[Either, " day"], step: Either | int) -> Float[Either, " day"]:
        """The probabilities in force on a step, of which ``first`` are those before any change."""
        for index in range(0 if self.later is None else len(self.later)):
            first = jnp.where(step >= self.starts[index], self.later[index], first)
        return first

    def by_cohort(self, first: Float[Either, " day"], step: Either) -> Float[Either, " day"]:
        """The same, but for each earlier day's infections by the time in force on their own day."""
        return first if self.later is None else self.on(first, step - np.arange(self.days))

    def sample(self, name: str) -> jax.Array:
        """The probabilities; if uncertain, for a log-normal mean and sd, by interpolating the table."""
        if self.table is None:
            return self.nominal
        scores = numpyro.sample(f"_{name}_scores", dist.Normal(np.zeros(2), 1.0))
        mean, sd = jnp.exp(self.moments[0] + self.moments[1] * scores)
        numpyro.deterministic(f"{name}_mean", mean)
        numpyro.deterministic(f"{name}_sd", sd)
        grid = jnp.asarray(_SCORES, float)
        distance = jnp.abs(jnp.clip(scores, grid[0], grid[-1])[:, None] - grid) / (grid[1] - grid[0])
        weights = jnp.maximum(1 - distance, 0.0)
        return numpyro.deterministic(f"_{name}", jnp.einsum("a,b,abd->d", *weights, self.table))

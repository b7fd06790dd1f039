"""The prior of one positive parameter, as users write it: a family with its numbers, or one number that is known."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from pydantic import PlainValidator
from scipy import stats

from rtjax.errors import InputError

_NUMBERS = {"fixed": 1, "uniform": 2, "log-uniform": 2, "normal": 4, "gamma": 2, "lognormal": 2}
_FORMS = (
    "Write a number, uniform:LOW,HIGH, log-uniform:LOW,HIGH, normal:MEAN,SD,LOW,HIGH, gamma:MEAN,SD "
    "or lognormal:MEAN,SD."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    family: str = field(metadata={"static": True})
    numbers: tuple[Any, ...]

    @classmethod
    def of(cls, value: Any) -> "Prior":
        if isinstance(value, Prior):
            return value
        family, _, rest = str(value).strip().lower().rpartition(":")
        try:
            prior = cls(family.strip() or "fixed", tuple(float(part) for part in rest.split(",")))
        except ValueError:
            raise InputError(f"{value!r:.60} is not a prior. {_FORMS}") from None
        if len(prior.numbers) != _NUMBERS.get(prior.family) or not np.all(np.isfinite(prior.numbers)):
            raise InputError(f"{value!r:.60} is not a prior. {_FORMS}")
        low, high = prior.bounds
        if low < 0 or (low == 0 and prior.family == "log-uniform"):
            raise InputError(f"{prior} reaches too low: only positive values have a meaning here.")
        if prior.family != "fixed" and low >= high:
            raise InputError(f"{prior} needs LOW below HIGH. For a known value, give just the number.")
        if prior.family in ("normal", "gamma", "lognormal") and min(prior.numbers[:2]) <= 0:
            raise InputError(f"{prior} needs a positive mean and standard deviation.")
        return prior

    @property
    def bounds(self) -> tuple[float, float]:
        if self.family in ("gamma", "lognormal"):
            return 0.0, math.inf
        return self.numbers[-2 if self.family != "fixed" else 0], self.numbers[-1]

    @property
    def centre(self) -> float:
        """A typical value."""
        if self.family == "normal":
            mean, sd, low, high = self.numbers
            return float(stats.truncnorm.median((low - mean) / sd, (high - mean) / sd, mean, sd))
        if self.family == "log-uniform":
            return math.sqrt(math.prod(self.numbers))
        return float(np.mean(self.numbers) if self.family == "uniform" else self.numbers[0])

    def sample(self, name: str) -> Any:
        """A sample site; or, for a known value, just that value."""
        return self.numbers[0] if self.family == "fixed" else numpyro.sample(name, self._distribution())

    def _distribution(self) -> dist.Distribution:
        first, second = self.numbers[:2]
        if self.family == "normal":
            return dist.TruncatedNormal(first, second, low=self.numbers[2], high=self.numbers[3])
        if self.family == "gamma":
            return dist.Gamma((first / second) ** 2, first / second**2)
        if self.family == "lognormal":
            spread = jnp.log1p((second / first) ** 2)
            return dist.LogNormal(jnp.log(first) - spread / 2, spread**0.5)
        return (dist.Uniform if self.family == "uniform" else dist.LogUniform)(first, second)

    def to_plain(self) -> str:
        return str(self)

    def __str__(self) -> str:
        numbers = ",".join(f"{number:.12g}" for number in self.numbers)
        return numbers if self.family == "fixed" else f"{self.family}:{numbers}"


def _several(value: Any) -> tuple[Prior, ...]:
    return tuple(map(Prior.of, value if isinstance(value, list | tuple) else [value]))


PriorLike = Annotated[Any, PlainValidator(Prior.of)]
PriorsLike = Annotated[Any, PlainValidator(_several)]

"""The prior of one parameter, as users write it: a family with its numbers, or one number that is known."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from rtjax.core.pytrees import pytree
from rtjax.errors import InputError
from rtjax.statespace.arrays import Either

_SPREAD = ("normal", "gamma", "lognormal", "beta")


@pytree
@dataclass(frozen=True)
class PriorSpec:
    family: str = field(metadata={"static": True})
    numbers: tuple[Float[Either, ""], ...]

    forms: ClassVar[tuple[str, ...]] = (
        "uniform:LOW,HIGH",
        "log-uniform:LOW,HIGH",
        "normal:MEAN,SD",
        "normal:MEAN,SD,LOW,HIGH",
        "half-normal:SCALE",
        "exponential:MEAN",
        "gamma:MEAN,SD",
        "lognormal:MEAN,SD",
        "beta:MEAN,SD",
    )

    @classmethod
    def of(cls, value: object) -> Self:
        """From a number, or from text in one of the ``forms``."""
        if isinstance(value, cls):
            return value
        family, _, rest = str(value).strip().lower().rpartition(":")
        known = {("fixed", 1), *((form.partition(":")[0], form.count(",") + 1) for form in cls.forms)}
        try:
            prior = cls(family.strip() or "fixed", tuple(float(part) for part in rest.split(",")))
        except ValueError:
            prior = cls("", ())
        if (prior.family, len(prior.numbers)) not in known or not np.all(np.isfinite(prior.numbers)):
            raise InputError(f"{value!r:.60} is not a prior. Write a number, or one of: {'; '.join(cls.forms)}.")
        prior.check()
        return prior

    def check(self) -> None:
        """Raise ``InputError`` unless the numbers make a distribution."""
        (low, high), first = self.bounds, self.numbers[0]
        if self.family == "log-uniform" and low <= 0:
            raise InputError(f"{self} reaches too low: only positive values have a meaning here.")
        if self.family != "fixed" and low >= high:
            raise InputError(f"{self} needs LOW below HIGH. For a known value, give just the number.")
        if self.family in _SPREAD and self.numbers[1] <= 0:
            raise InputError(f"{self} needs a positive standard deviation.")
        if self.family in ("half-normal", "exponential", *_SPREAD[1:]) and first <= 0:
            raise InputError(f"{self} needs a positive mean or scale.")
        if self.family == "beta" and self.numbers[1] ** 2 >= first * (1 - first):
            raise InputError(f"{self} needs a mean below 1, and a variance below MEAN * (1 - MEAN).")

    @property
    def bounds(self) -> tuple[float, float]:
        if self.family in ("gamma", "lognormal", "half-normal", "exponential", "beta"):
            return 0.0, 1.0 if self.family == "beta" else math.inf
        if (self.family, len(self.numbers)) == ("normal", 2):
            return -math.inf, math.inf
        return self.numbers[-2 if self.family != "fixed" else 0], self.numbers[-1]

    def sample(self, name: str) -> Float[Array, ""]:
        """A sample site; or, for a known value, just that value."""
        return self.numbers[0] if self.family == "fixed" else numpyro.sample(name, self.distribution())

    def distribution(self) -> dist.Distribution:
        """Of any family but ``fixed``."""
        if len(self.numbers) == 1:
            scale = self.numbers[0]
            return dist.HalfNormal(scale) if self.family == "half-normal" else dist.Exponential(1 / scale)
        first, second, *ends = self.numbers
        if self.family == "normal":
            return (
                dist.TruncatedNormal(first, second, low=ends[0], high=ends[1]) if ends else dist.Normal(first, second)
            )
        if self.family == "gamma":
            return dist.Gamma((first / second) ** 2, first / second**2)
        if self.family == "lognormal":
            spread = jnp.log1p((second / first) ** 2)
            return dist.LogNormal(jnp.log(first) - spread / 2, spread**0.5)
        if self.family == "beta":
            size = first * (1 - first) / second**2 - 1
            return dist.Beta(first * size, (1 - first) * size)
        return (dist.Uniform if self.family == "uniform" else dist.LogUniform)(first, second)

    def to_plain(self) -> str:
        return str(self)

    def __str__(self) -> str:
        numbers = ",".join(f"{number:.12g}" for number in self.numbers)
        return numbers if self.family == "fixed" else f"{self.family}:{numbers}"

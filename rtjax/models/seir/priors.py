"""The priors that are settings of ``sir`` and ``seir``, all of positive parameters."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator
from scipy import stats

from rtjax.core.pytrees import pytree
from rtjax.errors import InputError
from rtjax.statespace import priors


@pytree
@dataclass(frozen=True)
class CompartmentPrior(priors.PriorSpec):
    forms: ClassVar[tuple[str, ...]] = (
        "uniform:LOW,HIGH",
        "log-uniform:LOW,HIGH",
        "normal:MEAN,SD,LOW,HIGH",
        "gamma:MEAN,SD",
        "lognormal:MEAN,SD",
    )

    def check(self) -> None:
        if self.bounds[0] < 0:
            raise InputError(f"{self} reaches too low: only positive values have a meaning here.")
        if self.family in ("normal", "gamma", "lognormal") and min(self.numbers[:2]) <= 0:
            raise InputError(f"{self} needs a positive mean and standard deviation.")
        super().check()

    @property
    def centre(self) -> float:
        """A typical value."""
        if self.family == "normal":
            mean, sd, low, high = self.numbers
            return float(stats.truncnorm.median((low - mean) / sd, (high - mean) / sd, mean, sd))
        if self.family == "log-uniform":
            return math.sqrt(math.prod(self.numbers))
        return float(np.mean(self.numbers) if self.family == "uniform" else self.numbers[0])


def _several(value: Any) -> tuple[CompartmentPrior, ...]:
    return tuple(map(CompartmentPrior.of, value if isinstance(value, list | tuple) else [value]))


PriorLike = Annotated[Any, PlainValidator(CompartmentPrior.of)]
PriorsLike = Annotated[Any, PlainValidator(_several)]

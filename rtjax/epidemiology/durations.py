"""Times between two events, such as a generation time or a reporting delay, as probabilities of whole days."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator
from scipy import special

from rtjax.core.settings import locate
from rtjax.errors import InputError, suggest

MAX_DAYS = 365
FAMILIES = ("gamma", "lognormal", "weibull")

_TAIL = 1e-3
_FORMS = "Write gamma:MEAN,SD, lognormal:MEAN,SD, weibull:MEAN,SD, fixed:DAYS, or name a CSV of day and probability."


@dataclass(frozen=True)
class Duration:
    """A named family with a mean and standard deviation in days, or a table of probabilities from day 0.

    The family of a table is ``table`` if the user gave it, and ``censored`` if it was made from a continuous time.
    """

    family: str
    mean: float
    sd: float
    table: tuple[float, ...] = ()

    @classmethod
    def of(cls, value: Any) -> "Duration":
        """From text such as ``gamma:4.7,2.9``, a file, an array indexed from day 0, or a distribution with a CDF."""
        if isinstance(value, Duration):
            return value
        if isinstance(getattr(value, "distribution", None), str):  # from rtjax.delay
            value = value.distribution
        if isinstance(value, str | os.PathLike):
            return _from_text(os.fspath(value))
        if hasattr(value, "cdf"):
            return replace(_from_table(_censor_numerically(value.cdf)), family="censored")
        if isinstance(value, Mapping) and list(value) == ["censored"]:
            return replace(_from_table(value["censored"]), family="censored")
        if isinstance(value, Mapping) or np.ndim(value) != 1:
            raise InputError(f"{value!r:.60} is not a distribution of days. {_FORMS}")
        return _from_table(value)

    def pmf(self, *, first_day: int = 0, tail: float = _TAIL) -> np.ndarray:
        """Probabilities of day 0, 1, ..., with days before ``first_day`` removed and the last ``tail`` cut off.

        Both events are known only to the day (double interval censoring): the first falls at a uniform time of its day.
        """
        full = np.array(self.table) if self.table else _censored(self.family, self.mean, self.sd).copy()
        if self.family == "table" and full[:first_day].sum() > 0.1:
            raise InputError(
                f"The table gives day 0 a probability of {full[0]:.2g}, but a generation time has no day 0. "
                "If its first value is that of day 1, put a 0 in front; otherwise set day 0 to 0 and rescale."
            )
        full[:first_day] = 0.0
        if full.sum() < 1e-6:
            raise InputError(f"{self} has no probability from day {first_day} on. Give a longer time, in days.")
        full /= full.sum()
        last = np.flatnonzero(full)[-1] if self.table else np.searchsorted(np.cumsum(full), 1 - tail)
        kept = full[: last + 1]
        return kept / kept.sum()

    def to_plain(self) -> str | list[float] | dict[str, list[float]]:
        if self.family == "censored":
            return {"censored": list(self.table)}
        return list(self.table) if self.table else str(self)

    def __str__(self) -> str:
        if self.table:
            return f"a table with mean {self.mean:.3g} days"
        return f"fixed:{self.mean:.12g}" if self.family == "fixed" else f"{self.family}:{self.mean:.12g},{self.sd:.12g}"


DurationLike = Annotated[Any, PlainValidator(Duration.of)]
OptionalDuration = Annotated[
    Any, PlainValidator(lambda v: None if v is None or (isinstance(v, str) and v == "none") else Duration.of(v))
]


def _from_text(text: str) -> Duration:
    family, colon, rest = text.strip().partition(":")
    family = family.strip().lower()
    if not (colon and family in (*FAMILIES, "fixed")):
        if os.path.isfile(locate(text)):
            from rtjax.data.meaning.curves import read_curve

            return _from_table(read_curve(locate(text), most_days=MAX_DAYS))
        if colon and family.isalpha() and len(family) > 1:
            raise InputError(f"{text!r} names no known distribution. {suggest(family, (*FAMILIES, 'fixed'))}")
        raise InputError(f"{text!r} is neither a distribution nor a file. {_FORMS}")
    try:
        numbers = [float(part) for part in rest.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != (1 if family == "fixed" else 2) or not np.all(np.isfinite(numbers)):
        raise InputError(f"{text!r} is not a distribution. {_FORMS}")
    mean, sd = (*numbers, 0.0)[:2]
    if mean < 0 or (family != "fixed" and min(mean, sd) <= 0):
        raise InputError(f"{text!r} needs a positive mean and standard deviation. For an exact time, use fixed:DAYS.")
    if family != "fixed" and not 1e-3 <= sd / mean <= 30:
        raise InputError(f"{text!r} has a standard deviation out of all proportion to its mean. {_FORMS}")
    if not _censored(family, mean, sd).sum() > 1 - _TAIL:
        raise InputError(f"{text!r} reaches beyond {MAX_DAYS} days, the limit. Check that the numbers are in days.")
    return Duration(family, mean, sd)


def _from_table(values: ArrayLike) -> Duration:
    try:
        table = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{values!r:.60} is not a list of probabilities. {_FORMS}") from None
    if table.size > MAX_DAYS + 1:
        raise InputError(f"The table has {table.size} days; the limit is {MAX_DAYS}.")
    if not np.all(np.isfinite(table) & (table >= 0)):
        raise InputError("The table has a negative or missing probability. Give one for each day, from day 0.")
    total = table.sum()
    if abs(total - 1) > 0.05:
        raise InputError(f"The probabilities sum to {total:.4g}, not 1. Give the probability of each day, from day 0.")
    if abs(total - 1) > 1e-12:
        table = table / total
    days = np.arange(table.size)
    mean = float(days @ table)
    return Duration("table", mean, float(np.sqrt((days - mean) ** 2 @ table)), tuple(table.tolist()))


def censored(family: str, mean: np.ndarray, variation: np.ndarray, last_day: int = MAX_DAYS) -> np.ndarray:
    """P(floor(U + T) = k), the second difference of E[(x - T)+], which each family has in closed form.

    Args:
        family: One of ``FAMILIES``, or ``fixed``.
        mean: Of the time T, with shape (..., 1).
        variation: Its standard deviation divided by its mean, with a shape that broadcasts with that.
        last_day: The last k. The result has shape (..., last_day + 1).
    """
    x = np.arange(1.0, last_day + 2)
    if family == "fixed":
        below = biased = (x >= mean).astype(float)
    elif family == "gamma":
        shape = variation**-2
        below, biased = special.gammainc(shape, x * shape / mean), special.gammainc(shape + 1, x * shape / mean)
    elif family == "lognormal":
        sigma = np.sqrt(np.log1p(variation**2))
        z = np.log(x / mean) / sigma + sigma / 2
        below, biased = special.ndtr(z), special.ndtr(z - sigma)
    else:
        shape = np.vectorize(_weibull_shape)(variation)
        power = np.exp(np.minimum(shape * (np.log(x / mean) + special.gammaln(1 + 1 / shape)), 700))
        below, biased = -np.expm1(-power), special.gammainc(1 + 1 / shape, power)
    shortfall = x * below - mean * biased
    return np.maximum(np.diff(shortfall, 2, prepend=np.zeros((*shortfall.shape[:-1], 2))), 0.0)


@lru_cache(maxsize=256)
def _censored(family: str, mean: float, sd: float) -> np.ndarray:
    return censored(family, np.array([mean]), np.array([sd and sd / mean]))


@lru_cache(maxsize=256)
def _weibull_shape(variation: float) -> float:
    from scipy import optimize  # slow to import

    spread = np.log1p(variation**2)
    return optimize.brentq(lambda k: special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - spread, 0.05, 1e4)


def _censor_numerically(cdf: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    midpoints = np.arange(MAX_DAYS + 1)[:, None] + (np.arange(200) + 0.5) / 200
    within = np.asarray(cdf(midpoints), dtype=float).mean(axis=1)
    return np.maximum(np.diff(within[: np.searchsorted(within, 1 - _TAIL) + 1], prepend=0.0), 0.0)

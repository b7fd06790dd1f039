"""When an infected person tests positive: the paper's distribution D of conversion and reversion times."""

import os
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from rtjax.core.settings import locate
from rtjax.epidemiology.durations import MAX_DAYS, Duration
from rtjax.errors import InputError
from rtjax.models.screening.courses import NEVER, Courses

AGES = 3 * MAX_DAYS
"""Curves run to this many days since infection, by when they are flat."""

_LASTING = 0.9  # a curve that ends above this share of its peak never reverts


class Preset(NamedTuple):
    onset: str
    duration: str | None
    sensitivity: float


# models/wilder2020/presets.py fits these to Hellewell et al. (2021), and to Iyer et al. (2020) for IgG.
PRESETS = {
    "pcr": Preset("gamma:2.79,0.48", "gamma:10.86,6.11", 0.79),
    "antigen": Preset("gamma:3.4,0.81", "gamma:4.7,2.8", 0.76),
    "serology": Preset("lognormal:18.86,11.44", None, 1.0),
}


class Assay(NamedTuple):
    """The share of infected people who first test positive on each day, and are still positive on each later one."""

    table: np.ndarray  # (day of conversion, age), both in days since infection

    @classmethod
    def timed(cls, onset: Duration, duration: Duration | None, sensitivity: float) -> "Assay":
        """From independent times to conversion and from there to reversion."""
        converts = sensitivity * onset.pmf()
        lasts = np.ones(AGES)
        if duration is not None:
            pmf = duration.pmf()
            lasts = np.pad(np.cumsum(pmf[::-1])[::-1][1:], (0, AGES - len(pmf) + 1))
        since = np.arange(AGES) - np.arange(len(converts))[:, None]
        return cls(converts[:, None] * np.where(since >= 0, lasts[since], 0.0))

    @classmethod
    def from_curve(cls, curve: tuple[float, ...], sensitivity: float) -> "Assay":
        """From positivity by day. A person is positive while the curve is above a threshold of their own."""
        lasting = curve[-1] >= _LASTING * max(curve)
        full = np.pad(curve, (0, AGES - len(curve)), mode="edge" if lasting else "constant")
        reached = np.append(0.0, np.maximum.accumulate(curve))
        return cls(sensitivity * np.clip(full - reached[:-1, None], 0.0, np.diff(reached)[:, None]))

    @classmethod
    def from_courses(cls, courses: Courses, sensitivity: float) -> "Assay":
        """From any joint distribution of the days of conversion and reversion."""
        table = np.zeros((int(max(converts for converts, _, _ in courses)) + 2, AGES))
        for converts, reverts, share in courses:
            if converts != NEVER:
                table[int(converts), int(converts) : AGES if reverts == NEVER else int(reverts)] += share
        return cls(sensitivity * table)

    def courses(self) -> np.ndarray:
        """(day of conversion, last positive day): the share of infected people. The last day stands for ever."""
        before = np.tril(np.ones(self.table.shape, bool), -1)
        lasting = np.minimum.accumulate(np.where(before, np.inf, self.table), axis=1)
        return -np.diff(np.minimum(lasting, self.conversions[:, None]), axis=1, append=0.0)

    @property
    def conversions(self) -> np.ndarray:
        """(day,): the share who turn positive on each day since infection."""
        return np.diagonal(self.table)

    def positive(self, within: float = np.inf) -> np.ndarray:
        """(age,): the share who are positive, and turned so less than ``within`` days ago."""
        since = np.arange(AGES) - np.arange(len(self.table))[:, None]
        return np.sum(self.table * (since < within), axis=0)


def _curve(value: Any) -> tuple[float, ...] | None:
    if value is None or (isinstance(value, str) and value == "none"):
        return None
    if isinstance(value, str | os.PathLike):
        from rtjax.data.meaning.curves import read_curve

        value = read_curve(locate(os.fspath(value)), most_days=MAX_DAYS)
    try:
        curve = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        curve = np.zeros(0)
    if curve.ndim != 1 or not 0 < curve.size <= MAX_DAYS + 1 or not np.all((curve >= 0) & (curve <= 1)):
        raise InputError(f"Give a probability from 0 to 1 for each day since infection, up to day {MAX_DAYS} at most.")
    if not curve.any():
        raise InputError("The curve is zero on every day, so nobody would ever test positive.")
    return tuple(curve.tolist())


OptionalCurve = Annotated[Any, PlainValidator(_curve)]

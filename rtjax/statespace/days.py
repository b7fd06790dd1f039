"""What a user's model is told of each step, and the checks that its covariates line up with the data."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from rtjax.data.observations import Calendar, Observations
from rtjax.errors import InputError, Notice
from rtjax.statespace.arrays import Either
from rtjax.statespace.lookups import Lookup

_BY_DATE = (
    'Put the values in a column of the data, list it in the model as covariates = ("NAME",), and read day.covariates'
)


class Moment(NamedTuple):
    """A time within a step, such as the start of one of its ``substeps``."""

    time: Any
    """As ``Day.time`` counts it."""
    dt: Any
    """The length of the short step that starts here, in the same unit."""
    covariates: Any
    """By name: the value at this time of each that is ``interpolated``, and the step's value of the others."""


class Day(NamedTuple):
    """The ``inputs`` of a user's model. A step is a day, unless the data or the model's ``time_unit`` say otherwise."""

    index: Int[Either, ""]
    """0 on the first step of the data that are fitted."""
    weekday: Int[Either, ""]
    """0 for Monday to 6 for Sunday."""
    starts_row: Bool[Either, ""]
    """True on the first step that a row covers: the one on which to empty a running sum."""
    time: Float[Either, ""] | None = None
    """At the end of the step, as the data count time. For dates, it is in days since 1970."""
    dt: Float[Either, ""] | None = None
    """The length of the step, in the same unit."""
    covariates: Any = None
    """By name: the step's value of each of the model's ``covariates`` and ``group_covariates``."""

    def at(self, share: Any, length: Any = 0.0) -> Moment:
        """The moment at which a share of the step has passed.

        Args:
            share: From 0, the step's start, to 1.
            length: The share that the moment's ``dt`` should be.
        """
        values = copy.copy(self.covariates)
        for name in [name for name in values or () if at_start(name) in values]:
            values[name] = share * values[name] + (1 - share) * values.pop(at_start(name))
        time = None if self.time is None or self.dt is None else self.time - (1 - share) * self.dt
        return Moment(time, None if self.dt is None else length * self.dt, values)


def at_start(name: str) -> str:
    """The key in ``Day.covariates`` of an interpolated one's value at the start of the step."""
    return f"{name} at the start"


def covariate(
    observations: Observations, name: str, groups: tuple[str, ...], days: np.ndarray, interpolated: bool
) -> dict[str, np.ndarray]:
    """Its entries in ``Day.covariates``, on each of ``days``: (step,), or with ``groups`` (step, group)."""
    table, calendar = observations.covariates, observations.calendar
    if table is None or name not in table:
        raise InputError(f"{observations.source} was read without the covariate {name!r}. Give the file itself.")
    rows = table[table[name].notna()]
    if not groups and "group" in rows:
        spread = rows.groupby("day")[name].agg(np.ptp)
        if spread.any():
            raise InputError(
                f"The covariate {name!r} differs between the groups on {calendar.labels(spread.index[spread > 0])}. "
                "List it in the model's group_covariates, and it comes as a vector."
            )
        rows = rows.drop_duplicates("day")
    columns = []
    for group in groups or (None,):
        own = rows if group is None else rows[rows["group"] == group]
        values = (_between_rows if interpolated else _held)(own, name, days, calendar)
        if len(absent := days[np.isnan(values).any(axis=0)]):
            raise _uncovered(observations, name if group is None else f"{name} of {group}", absent)
        columns.append(values)
    return dict(zip((name, at_start(name)), np.stack(columns, axis=-1) if groups else columns[0], strict=False))


def _held(rows: pd.DataFrame, name: str, days: np.ndarray, _: Calendar) -> Float[np.ndarray, "1 step"]:
    """A row's value holds for all of its steps."""
    ends, spans, values = (np.append(rows[column], 0) for column in ("day", f"{name}_span", name))
    at = np.searchsorted(ends[:-1], days)
    return np.where((at == len(rows)) | (days <= ends[at] - spans[at]), np.nan, values[at])[None]


def _between_rows(rows: pd.DataFrame, name: str, days: np.ndarray, calendar: Calendar) -> Float[np.ndarray, "2 step"]:
    """At each step's end and start, on straight lines between the rows. The first goes back as far again."""
    if len(rows) < 2:
        return np.full((2, len(days)), np.nan)
    known, values = rows["day"].to_numpy(int), rows[name].to_numpy(float)
    times = calendar.times(np.append(2 * known[0] - known[1], known))
    first = values[0] - (values[1] - values[0]) * (times[1] - times[0]) / (times[2] - times[1])
    return np.interp(calendar.times([days, days - 1]), times, np.append(first, values), np.nan, np.nan)


def _uncovered(observations: Observations, name: str, absent: np.ndarray) -> InputError:
    calendar, last = observations.calendar, observations.last_day
    if absent[0] <= last:
        return InputError(
            f"{observations.source} has no {name} for {calendar.labels(absent[absent <= last])}. The model needs it on "
            "every step. Fill it in, or fit a shorter period with --start and --end."
        )
    return InputError(
        f"The forecast needs {name} for {calendar.labels(absent)}, which {observations.source} does not have. Add rows "
        f"with {name} and no observations, or use --horizon {absent[0] - last - 1} (in Python, horizon=)."
    )


def check_index(
    find: Callable[[np.ndarray], list[Lookup]], observations: Observations, days: np.ndarray, skipped: int
) -> tuple[Notice, ...]:
    """For a model that reads ``day.index``. ``skipped`` steps of the file come before the first of ``days``."""
    calendar, steps = observations.calendar, len(days)
    fitted = int(np.sum(days <= observations.last_day))
    moved = f"day.index is 0 on {calendar.label(days[0])}, which is {skipped} steps into {observations.source}"
    for length, constant, last, used in find(np.append(np.arange(steps), np.arange(fitted) + skipped)):
        (here, from_file), read = np.split(last, [steps]), used[:steps]
        may_be_the_files = constant and np.any(from_file != here[:fitted]) and from_file.max() < length
        if may_be_the_files and not here.max() == length - 1 > from_file.max():
            raise InputError(
                f"{moved}, so the model's array of {length} values may be read at the wrong dates. {_BY_DATE}: that "
                "goes by date. Or cut the data and the array to begin on the same date, and leave out --start."
            )
        if len(beyond := np.flatnonzero((here >= length) & read)):
            shorter = f"use --horizon {beyond[0] - fitted}" if beyond[0] >= fitted else "fit fewer steps"
            raise InputError(
                f"The model looks up day.index in an array of {length} values, which has none for "
                f"{calendar.labels(days[beyond])}. The data take {fitted} steps and the forecast {steps - fitted}. "
                f"Lengthen the array, or {shorter}. {_BY_DATE} to have it lined up by date."
            )
    if not skipped:
        return ()
    message = f"{moved}. If the model counts from the file's first date, it is wrong by that much: use day.time."
    return (Notice("index-shifted", message),)

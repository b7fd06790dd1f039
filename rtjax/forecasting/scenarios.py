"""What a user supposes of the days after the data: changes in transmission, and values of covariates."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rtjax.data.observations import Calendar
from rtjax.errors import InputError, suggest

_MOST_FACTOR = 100.0


class Change(NamedTuple):
    day: int
    value: float
    covariate: str | None = None
    """Without one, the value is the factor on transmission."""


class Scenario(NamedTuple):
    """Each change holds from its day until the next of its kind."""

    changes: tuple[Change, ...] = ()

    def but(
        self, changes: object, covariates: object, known: Sequence[str], calendar: Calendar, last_day: int
    ) -> "Scenario":
        """Each argument of ``Fit.forecast`` that is given replaces its kind. ``known`` has the fit's covariates."""
        if not isinstance(changes, Mapping | None):
            raise InputError('Give changes as a factor for each date, such as {"2025-03-03": 0.7} for a cut of 30%.')
        if not isinstance(covariates, Mapping | None):
            raise InputError('Give covariates by name, as {"mobility": 0.5} or {"mobility": {"2025-03-03": 0.5}}.')
        found = [own for own in self.changes if (changes if own.covariate is None else covariates) is None]
        found += _dated(changes or {}, None, calendar, last_day)
        for name, values in (covariates or {}).items():
            if name not in known:
                fix = suggest(str(name), known) if known else "Fit again with the setting covariates."
                raise InputError(f"This fit has no covariate {name!r:.40}. {fix}")
            if isinstance(values, Mapping):
                found += _dated(values, name, calendar, last_day)
            else:
                found.append(Change(last_day + 1, _number(values, name), name))
        return Scenario(tuple(sorted(found, key=lambda change: change.day)))

    @classmethod
    def from_plain(cls, plain: Sequence[Mapping[str, Any]]) -> "Scenario":
        return cls(tuple(Change(own["day"], own["value"], own["covariate"]) for own in plain))

    def to_plain(self, calendar: Calendar) -> list[dict[str, object]]:
        return [{"date": calendar.text(change.day), **change._asdict()} for change in self.changes]

    def values(
        self, covariate: str | None, days: Int[np.ndarray, " day"], otherwise: Float[np.ndarray, " day"] | float
    ) -> Float[np.ndarray, " day"]:
        values = np.full(len(days), otherwise, float)
        for change in self.changes:
            if change.covariate == covariate:
                values[days >= change.day] = change.value
        return values


def _dated(values: Mapping[Any, object], covariate: str | None, calendar: Calendar, last_day: int) -> list[Change]:
    found: dict[int, Change] = {}
    for date, given in values.items():
        day, value = calendar.day(date), _number(given, covariate or f"The factor from {date}")
        if day <= last_day:
            fix = "put it in the file" if covariate else "give its date in the setting interventions"
            raise InputError(
                f"A change on {calendar.label(day)} is inside the data, which already show its effect. Date it "
                f"{calendar.label(last_day + 1)} or later. For a change that has happened, {fix} and fit again."
            )
        if covariate is None and not 0 <= value <= _MOST_FACTOR:
            raise InputError(
                f"Transmission cannot change by the factor {value:g}. Give a factor from 0 to {_MOST_FACTOR:g}: 0.7 "
                "for a cut of 30%, 1.2 for a rise of 20%, and 1 to end an earlier change."
            )
        if found.setdefault(day, Change(day, value, covariate)).value != value:
            raise InputError(f"There are two changes on {calendar.label(day)}. Give one.")
    return list(found.values())


def _number(value: Any, what: str) -> float:
    try:
        number = float(value) if isinstance(value, numbers.Real | str) and not isinstance(value, bool) else np.nan
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{what} cannot be {value!r:.40}. Give a number, such as 0.7.")
    return number

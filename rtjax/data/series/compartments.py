"""Active, recovered and dead cases as they stand on each day, checked for the faults that such reports have."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.observations import Calendar, Needs, Observations
from rtjax.data.series.totals import look_new
from rtjax.errors import InputError, Notice

NEEDS = Needs(
    required=("recovered",),
    optional=("deaths",),
    any_of=("active", "cases"),
    levels=("active", "cases", "recovered", "deaths"),
)

_LEAST_ROWS = 3
_STALL_DAYS = 5
_STALL_PERSON_DAYS = 300  # ten recoveries would be due even if the illness lasted a month
_JUMP = 4  # times the mean of the week before and the week after


class Compartments(NamedTuple):
    """The rows that have every value, each of shape (row,). ``recovered`` and ``deaths`` are running totals."""

    days: np.ndarray
    active: np.ndarray
    recovered: np.ndarray
    deaths: np.ndarray
    notices: tuple[Notice, ...]

    @property
    def removed(self) -> np.ndarray:
        return self.recovered + self.deaths

    @property
    def cases(self) -> np.ndarray:
        return self.active + self.removed


def compartments(observations: Observations, population: float) -> Compartments:
    """Raises ``InputError`` for values that cannot be, and notes those that are only unlikely."""
    table, calendar, source = observations.table, observations.calendar, observations.source
    present = [role for role in observations.roles if table[role].notna().any()]
    first = "active" if "active" in present else "cases"
    if absent := [role for role in (first, "recovered") if role not in present]:
        raise InputError(
            f"{source} has no values of {absent[0]}. Give active (or running cases), recovered and deaths."
        )
    roles = [first, "recovered", *(["deaths"] if "deaths" in present else [])]
    complete = table[roles].notna().all(axis=1)
    rows = table[complete]
    if len(rows) < _LEAST_ROWS:
        raise InputError(f"{source} has {len(rows)} rows with all of {', '.join(roles)}. Give at least {_LEAST_ROWS}.")

    def refuse(wrong: np.ndarray, what: str, fix: str) -> None:
        if np.any(wrong):
            row = rows[wrong].iloc[0]
            line = f", row {int(row['row'])}" if "row" in rows and pd.notna(row["row"]) else ""
            raise InputError(f"{source}{line}: {what} on {calendar.labels(rows['day'][wrong], 3)}. {fix}")

    for role in roles:
        refuse(rows[role].to_numpy() < 0, f"{role} is negative", "Give what stands on each day, and not the change.")
    recovered = rows["recovered"].to_numpy(float)
    deaths = rows["deaths"].to_numpy(float) if "deaths" in roles else np.zeros(len(rows))
    active = rows[first].to_numpy(float) - (recovered + deaths if first == "cases" else 0)
    refuse(active < 0, "recovered and deaths exceed cases", "Give all three as running totals, or give active.")
    # A noisy total may fall often too, but it soon rivals the active cases, and a day's recoveries do not.
    if look_new(recovered) and 4 * recovered.mean() < active.mean():
        raise InputError(
            f"{source}: recovered falls too often to be a running total. Use --no-cumulative if these are new counts."
        )
    data = Compartments(rows["day"].to_numpy(int), active, recovered, deaths, ())
    refuse(
        data.cases > population,
        f"active, recovered and deaths together exceed the population of {population:,.0f}",
        f"They reach {data.cases.max():,.0f}. Check the setting population, and the columns.",
    )
    if not active[1:].any():
        raise InputError(f"{source} has no active cases after its first row, so it says nothing of Rt.")
    notices = list(_faults(data, calendar))
    if not complete.all():
        message = (
            f"The rows of {calendar.labels(table['day'][~complete])} lack one of {', '.join(roles)}, and were left out."
        )
        notices.append(Notice("incomplete-rows", message, "note"))
    if "deaths" not in roles:
        notices.append(
            Notice("no-deaths", "There are no deaths in the data, so recovered stands for all removals.", "note")
        )
    return data._replace(notices=tuple(notices))


def _faults(data: Compartments, calendar: Calendar) -> Iterator[Notice]:
    days, gaps, change = data.days[1:], np.diff(data.days), np.diff(data.recovered)
    stalled: list[int] = []
    for run in np.split(np.arange(len(days)), np.flatnonzero(np.diff(change == 0)) + 1):
        if (
            change[run[0]] == 0
            and gaps[run].sum() >= _STALL_DAYS
            and gaps[run] @ data.active[run] >= _STALL_PERSON_DAYS
        ):
            stalled += range(data.days[run[0]] + 1, days[run[-1]] + 1)
    if stalled:
        message = (
            f"The recovered count stands still on {calendar.labels(stalled)}. Unreported recoveries count as active "
            "cases, which biases Rt from then on."
        )
        yield Notice("recovered-stalls", message)
    nearby, spans = (pd.Series(x).rolling(15, center=True, min_periods=1).sum().to_numpy() - x for x in (change, gaps))
    usual = np.maximum(nearby, 0) / spans * gaps
    jumps = (change > _JUMP * usual + 10) & (change > 0.02 * data.active[:-1])
    if jumps.any():
        message = (
            f"The recovered count jumps on {calendar.labels(days[jumps], 16)}, as when a backlog is reported at once. "
            "Rt is too low for some days after each jump, and forecasts from there are poor."
        )
        yield Notice("recovered-jumps", message)
    for role, total in (("recovered", data.recovered), ("deaths", data.deaths)):
        if (falls := np.diff(total) < 0).any():
            message = (
                f"The running total of {role} falls on {calendar.labels(days[falls])}. The values were used as they "
                "stand. If the column holds daily counts, give their running total."
            )
            yield Notice(f"{role}-falls", message)

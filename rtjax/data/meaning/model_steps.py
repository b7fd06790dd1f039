"""The times of a table as the steps of a user's own model, where a step is not a day."""

import numpy as np

from rtjax.data.files import dates, limits, time_words
from rtjax.data.files.cells import key_of
from rtjax.data.files.tables import Table
from rtjax.data.meaning import timeline
from rtjax.data.meaning.columns import read_numbers
from rtjax.data.meaning.timeline import Times
from rtjax.data.observations import Calendar, Needs
from rtjax.data.options import ReadOptions
from rtjax.data.role_table import VALUE_ROLES
from rtjax.errors import InputError, Notice

PLAIN_NAMES = ("t", "time", "times", "step", "generation", "period")

_ROUNDING = 0.1  # of a step: how far a time may be off it, as decimal years are
_MOST_PARTS = 10


def steps_of(table: Table, column: str, needs: Needs, options: ReadOptions) -> Times:
    """The step of each row. Unless the calendar ``counts_days``, it is no day."""
    wanted, unit = needs.time_unit, options.step or time_words.unit_mentioned(column)
    if table.kind(column) == "number" and not table.joined:
        numbers = read_numbers(table, column)[0]
        if np.isnan(numbers).any():
            where = table.place(int(np.argmax(np.isnan(numbers))))
            raise InputError(f"{where}: column {column!r} is empty. Give the row its time, or remove it.")
        if _counts_steps(column, numbers, unit, needs):
            return _of_numbers(table, column, numbers, unit, wanted)
    times = timeline.times_of(table, column, options, instants=bool(options.cumulative or needs.levels))
    if wanted in (None, "day"):
        return times
    if not times.calendar.dated:  # such as "Week 3"
        length = {"week": 7, "month": 365.25 / 12}.get(times.unit or "day", 1)
        return _of_numbers(table, column, np.round(times.day / length), times.unit or "day", wanted)
    return _of_dates(table, times, wanted)


def _counts_steps(column: str, numbers: np.ndarray, unit: str | None, needs: Needs) -> bool:
    """Whether numbers are to be taken as they stand, and not as dates, as weeks of a year, or laid out by day."""
    typical, wanted, whole = float(np.median(numbers)), needs.time_unit, not np.any(numbers % 1)
    is_date = dates.number_style(typical) != "day" and key_of(column) not in PLAIN_NAMES
    if is_date or abs(typical) >= 1e5 or (unit in ("week", "month") and not whole and 1700 < typical < 2200):
        return False
    if not whole or wanted not in (None, "day"):
        return True
    if unit in ("week", "month"):
        return wanted is None and not needs.daily
    has_role = any(role in VALUE_ROLES for role in needs.required)
    return not (unit == "day" or (wanted is None and has_role and key_of(column) in ("t", "time")))


def _of_dates(table: Table, times: Times, wanted: str | float) -> Times:
    first = int(times.day.min())
    if wanted in ("month", "year"):
        calendar = Calendar(True, str(wanted), 1.0, 0.0)
        steps = times.day.astype("datetime64[D]").astype(f"datetime64[{str(wanted)[0].upper()}]").astype(np.int64)
        return Times(steps, calendar, None, times.notices)
    length = 7 if wanted == "week" else float(wanted)
    if length % 1:
        raise InputError(
            f"The model's time_unit is {wanted}, but {table.name} has dates. Give whole days; see substeps."
        )
    if np.any(off := (times.day - first) % length):
        at = int(np.argmax(off))
        raise InputError(
            f"{table.place(at)}: {times.calendar.label(times.day[at])} is not a whole number of the model's steps of "
            f"{length:.0f} days after {times.calendar.label(first)}. Correct the date, or the model's time_unit."
        )
    calendar = Calendar(True, "week" if length == 7 else "step", float(length), float(first % length))
    return Times(times.day // int(length), calendar, None, times.notices)


def _of_numbers(table: Table, column: str, numbers: np.ndarray, unit: str | None, wanted: str | float | None) -> Times:
    distinct, notices = np.unique(numbers), []
    if isinstance(wanted, str) and unit not in (None, wanted):
        if (unit, wanted) != ("day", "week"):
            raise InputError(
                f"The model's time_unit is {wanted}, but column {column!r} of {table.name} counts {unit}s. Give "
                f"time_unit as a number of {unit}s."
            )
        wanted = 7
    if wanted is None and np.any(distinct % 1) and len(distinct) > 1:
        length = _spacing(distinct, f"{table.name}: the times in column {column!r}")
        message = f"A step of the model is {length:.6g} in column {column!r}, by the rows' spacing. day.dt holds that."
        notices.append(Notice("step-length", message, "note"))
    else:
        length = 1.0 if wanted is None or isinstance(wanted, str) else float(wanted)
        if wanted is None and unit in ("week", "month"):
            message = (
                f'A step of the model is a {unit}, as in column {column!r}. For daily steps, set time_unit = "day".'
            )
            notices.append(Notice("step-length", message, "note"))
    origin = 0.0 if length == 1 and distinct[0] % 1 == 0 and abs(distinct[0]) < 1e4 else float(distinct[0])
    exact = (numbers - origin) / length
    if np.ptp(exact) >= limits.MOST_STEPS:
        raise InputError(
            f"{table.name} runs from {distinct[0]:g} to {distinct[-1]:g}, which is over {limits.MOST_STEPS:,} steps of "
            f"{length:g}. Correct any mistyped time, or give the model a larger time_unit."
        )
    steps = np.round(exact).astype(np.int64)
    if (off := np.abs(exact - steps)).max() > _ROUNDING:
        message = (
            f"Times in column {column!r} were moved to the nearest step of {length:g}, by up to {off.max():.0%} of it. "
            "A smaller time_unit moves them less."
        )
        notices.append(Notice("times-moved", message))
    name = unit or (wanted if isinstance(wanted, str) else "time")
    return Times(steps, Calendar(False, name, length, origin), None, tuple(notices))


def _spacing(distinct: np.ndarray, what: str) -> float:
    """The longest step on which all times lie."""
    gaps = np.diff(distinct)
    shortest = gaps[gaps < 1.3 * gaps.min()].mean()
    for parts in range(1, _MOST_PARTS + 1):
        steps = np.append(0, np.cumsum(np.round(gaps / shortest * parts)))
        length = (distinct[-1] - distinct[0]) / steps[-1]
        if np.abs((distinct - distinct[0]) / length - steps).max() < (_ROUNDING if parts == 1 else 1e-6):
            return float(f"{length:.12g}")
    raise InputError(
        f"{what} are not on an even grid. Give the model a short step, such as time_unit = {gaps.min() / 2:.1g}, and "
        "each row goes to the nearest one."
    )

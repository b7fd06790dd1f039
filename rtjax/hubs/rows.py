"""One fit's rows of a submission."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.data.files import names
from rtjax.data.files.cells import key_of
from rtjax.data.observations import Calendar
from rtjax.errors import InputError, Notice, suggest
from rtjax.hubs import doubts, outputs, targets, units
from rtjax.hubs.hub import DATES, Deadline, Hub
from rtjax.hubs.tasks import HORIZON, NA, ModelTask, Target, Values
from rtjax.results.estimates import ALL
from rtjax.results.forecasts import Forecast, forecast_variables, forecasts, observed
from rtjax.results.record import Record

TASK = "_task"
"""A column that holds the place of each row's model task within its round, until the file is put together."""


class Entry(NamedTuple):
    """The forecast of one target for one series or group."""

    label: str
    target: Target
    cells: dict[str, str]
    """The task ids that all its horizons share."""
    outline: doubts.Outline
    table: pd.DataFrame


class SeriesRows(NamedTuple):
    """What one series adds to the file of one deadline."""

    series: str
    date: str
    entries: list[Entry]
    notices: list[Notice]
    unlisted: list[str]
    """The series, or its groups, for which the hub has no code."""
    reliable: bool
    refusal: str = ""
    """Why nothing at all may be submitted, of this series or of any other."""


class _Step(NamedTuple):
    """One horizon."""

    cells: dict[str, str]
    last: int
    required: bool


def part_of(hub: Hub, deadline: Deadline, record: Record, series: str, *, alone: bool) -> SeriesRows:
    """The rows of a fit. A series that is ``alone`` in its file needs no name that the hub knows."""
    require_dates(record.calendar)
    part = SeriesRows(series, deadline.date, [], [], [], record.reliable)
    for task, target, variable in _pairs(hub, deadline, record, series, part.notices):
        steps = _steps(hub, deadline, task, target, part.notices)
        try:
            factor = units.factor_to(target, hub, record, variable)
        except units.UnitError as error:
            return part._replace(refusal=str(error))
        for forecast in _forecasts(record, target, variable, steps):
            cells = _cells(hub, deadline, task, target, (series, forecast.group), alone=alone)
            if cells is None:
                part.unlisted.append(forecast.location(series))
            elif reached := _reached(forecast, steps, record.observations.last_day, target, part.notices):
                draws = forecast.draws[:, list(reached)] * factor
                counts = observed(record.observations, variable, forecast.group, forecast.members)
                outline = doubts.outline(
                    counts._replace(value=counts.value * factor),
                    forecast.last[list(reached)],
                    draws,
                    targets.days_in(target),
                    summed=not forecast.level,
                )
                if variable == targets.SHARE:  # a model of its logarithm does not know where a share ends
                    draws = np.minimum(draws, targets.whole_of(target) or np.inf)
                if tables := list(_tables(hub, task, draws, list(reached.values()))):
                    place = {TASK: str(deadline.round.model_tasks.index(task))}
                    table = pd.concat(tables, ignore_index=True).assign(**cells, **place)
                    part.entries.append(Entry(forecast.location(series), target, cells, outline, table))
    return part


def require_dates(calendar: Calendar) -> None:
    if not (calendar.dated and calendar.counts_days):
        raise InputError("A hub's targets are days or weeks of the calendar. Fit data with dates, by day or week.")


def _pairs(
    hub: Hub, deadline: Deadline, record: Record, series: str, notices: list[Notice]
) -> list[tuple[ModelTask, Target, str]]:
    variables = forecast_variables(record.posterior, record.observations)
    if hub.variable is not None and hub.variable not in variables:
        raise InputError(f"This fit has no forecast of {hub.variable!r}. {suggest(hub.variable, variables)}")
    unnamed = any(notice.code == "column-assumed" for notice in record.observations.notices)
    unnamed |= key_of(record.settings["data"].get("columns", {}).get("cases", "")) in names.GENERIC
    every, name = hub.targets(deadline.round), hub.locations.get(series, series)
    # A hub may have one target for some places and another for the rest.
    placed = [each for each in every if _code(name, each[0].task_ids.get("location", Values()).allowed)]
    placed += [each for each in every if placed and "location" not in each[0].task_ids]
    pairs = targets.paired(
        placed or every,
        hub.chosen,
        variables if hub.variable is None else [hub.variable],
        any_count=unnamed or hub.variable is not None,
        any_units=hub.variable is not None,
    )
    for _, target, variable in pairs:
        if targets.role_of(target) != variable and "target" not in hub.chosen:
            message = f"The forecast of {variable} was taken for {target.target_id!r}, the one target that it can be."
            notices.append(Notice("hub-target", message, "note"))
    return pairs


def _steps(hub: Hub, deadline: Deadline, task: ModelTask, target: Target, notices: list[Notice]) -> list[_Step]:
    shift, proven = hub._shift_of(deadline.round, task, target)
    end, length = task.end_column, targets.days_in(target)
    if task.horizons:
        lead, lasts = HORIZON, {str(h): deadline.day + shift + length * h for h in task.horizons}
    else:
        lead = end or ""
        lasts = {date: DATES.day(date) for date in task.task_ids[lead].allowed}
    steps = [
        _Step({lead: value} | ({end: DATES.text(last)} if end else {}), last, value in task.task_ids[lead].demanded)
        for value, last in lasts.items()
    ]
    steps = [step for step in steps if all(hub.chosen.get(name, cell) == cell for name, cell in step.cells.items())]
    steps = [step for step in steps if end is None or step.cells[end] in task.task_ids[end].allowed]
    if not steps:
        raise InputError(
            f"{hub.path} lists no {end} that a horizon of the round {deadline.date} ends on. Give the days from the "
            "round's date plus the horizon to a target's last day, with --hub-set shift=DAYS."
        )
    if not proven:
        message = (
            f"The hub's lists of dates leave open which week is horizon 1. For the round {deadline.date} it was taken "
            f"to end on {DATES.text(deadline.day + shift + length)}, a shift of {shift} days. If the hub counts "
            "otherwise, use --hub-set shift=DAYS."
        )
        notices.append(Notice("hub-weeks", message))
    return steps


def _forecasts(record: Record, target: Target, variable: str, steps: list[_Step]) -> list[Forecast]:
    """They start before the data's end only if the hub requires that."""
    data = record.observations
    found = forecasts(
        record.posterior,
        data,
        weekly=targets.days_in(target) == 7,
        levels=record.levels,
        variable=variable,
        origin=min([data.last_day, *(step.last - 1 for step in steps if step.required)]),
        week_ends=int(DATES.weekday(steps[0].last)),
    )
    if variable == targets.SHARE and targets.days_in(target) == 7 and data.counts(variable).span.max() < 7:
        raise InputError("The shares of days do not add up to that of a week. Fit weekly shares for this target.")
    counted = targets.role_of(target) == variable != targets.SHARE and "cum" not in target.target_id
    if counted and any(each.level for each in found):
        raise InputError(f"This model forecasts running totals of {variable}, and {target.target_id!r} is new counts.")
    return found


def _cells(
    hub: Hub, deadline: Deadline, task: ModelTask, target: Target, labels: tuple[str, str], *, alone: bool
) -> dict[str, str] | None:
    """The task ids that all horizons share. ``None`` if the hub has no place for this series and group."""
    cells = dict(target.target_keys or {})
    if (dated := deadline.round.date_column) is not None:
        cells[dated] = deadline.date
    free = [name for name in task.task_ids if name not in (*cells, HORIZON, task.end_column)]
    free.sort(key=lambda name: name != "location")
    placed_anyway = alone and ("location" in hub.chosen or "location" not in free)
    for label, may_be_unknown in zip(labels, (placed_anyway, False), strict=True):
        codes = {name: _code(hub.locations.get(label, label), task.task_ids[name].allowed) for name in free}
        name = next((name for name in free if codes[name] and name not in cells), None)
        if name is not None and hub.chosen.get(name, codes[name]) == codes[name]:
            cells[name] = codes[name]
        elif label != ALL and (name is not None or not may_be_unknown):
            return None
    for name in (name for name in free if name not in cells):
        # That a hub requires one place does not make it the place of these data.
        usual = (task.task_ids[name].demanded if name != "location" else []) or task.task_ids[name].allowed
        choices = [hub.chosen[name]] if name in hub.chosen else usual
        if len(choices) > 1:
            return None
        cells[name] = choices[0]
    stepped = (HORIZON if task.horizons else None, task.end_column)
    return {name: NA for name in deadline.round.task_ids if name not in stepped} | cells


def _code(label: str, allowed: list[str]) -> str:
    """A spreadsheet drops the zero of a code such as 06."""
    if label in allowed:
        return label
    padded = [code for code in allowed if label.isdecimal() and code.lstrip("0") == label]
    return padded[0] if len(padded) == 1 else ""


def _reached(
    forecast: Forecast, steps: list[_Step], last_day: int, target: Target, notices: list[Notice]
) -> dict[int, _Step]:
    """The horizons that the forecast has, by their place in it."""
    length = targets.days_in(target)
    fits = forecast.level | (forecast.last - forecast.first + 1 == length)
    places = {int(last): place for place, last in enumerate(forecast.last) if fits[place]}
    wanted = [step for step in steps if step.last > last_day or step.required]
    if not wanted:
        raise InputError(
            f"The data run to {DATES.text(last_day)}, past every horizon of that round. Choose a later round, or cut "
            "the data with --end."
        )
    if not len(forecast.last):
        return {}
    end = int(forecast.last[-1])
    if absent := [step for step in wanted if step.last <= end and step.last not in places]:
        raise InputError(
            f"The hub wants the {target.time_unit} that ends on {DATES.text(absent[0].last)}, and the forecast has "
            f"rows such as {DATES.text(forecast.first[-1])} to {DATES.text(end)}. Give data by day, or by the hub's "
            "weeks, each dated by its last day."
        )
    beyond = [step for step in wanted if step.last > end and (step.required or HORIZON in step.cells)]
    reached = {places[step.last]: step for step in wanted if step.last in places}
    if beyond or not reached:
        furthest = (beyond or wanted[:1])[-1].last
        message = f"The forecast ends before {DATES.text(furthest)}. Give a --horizon of {furthest - last_day} days"
        if not reached or any(step.required for step in beyond):
            raise InputError(f"{message}: the hub needs that date.")
        notices.append(Notice("hub-horizons", f"{message} to submit all of the hub's horizons."))
    return reached


def _tables(hub: Hub, task: ModelTask, draws: np.ndarray, steps: list[_Step]) -> Iterator[pd.DataFrame]:
    """One for each output type."""
    when = pd.DataFrame([step.cells for step in steps])
    for kind, rule in task.output_type.items():
        if kind == outputs.SAMPLE and not (hub.samples or rule.demanded):
            continue
        if (found := outputs.stated(kind, rule, draws)) is not None:
            ids, values = found
            rows = when.iloc[np.repeat(np.arange(len(when)), len(ids))]
            yield rows.assign(output_type=kind, output_type_id=ids * len(when), value=values.T.ravel())

"""A hub, and what the user chose to submit to it."""

import datetime
import math
import numbers
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rtjax.data.meaning.shares import WHOLE
from rtjax.data.observations import Calendar
from rtjax.errors import InputError, suggest
from rtjax.hubs import repository, targets
from rtjax.hubs.tasks import ModelTask, Round, Target, Window, read_tasks

DATES = Calendar()

_MODEL_ID = re.compile(r"[A-Za-z0-9_]+-[A-Za-z0-9_]+")
_OPTIONS = ("variable", "samples", "shift", "unit", "force")
_LATEST_ROUND = 7  # days after the data's end. A later round has newer data to go by.


class Deadline(NamedTuple):
    """One date of one round: what a single file is for."""

    round: Round
    date: str

    @property
    def day(self) -> int:
        return DATES.day(self.date)

    @property
    def closes(self) -> float:
        """The last day on which the hub takes a file, which is infinite if it does not say."""
        match self.round.submissions_due:
            case Window(end=int(days), relative_to=column) if column == self.round.date_column:
                return self.day + days
            case Window(end=str(date)) if len(self.round.dates) == 1:
                with suppress(InputError):
                    return DATES.day(date)
        return math.inf

    @property
    def name(self) -> str:
        """What the file's name begins with."""
        return self.date if self.round.round_id_from_variable else self.round.round_id


class Hub:
    """A forecast hub's rules, and the name under which you submit to it.

    Give it to `Fit.submission`, or as `hub` to `rtjax.batch` or `rtjax.backtest`.

    Args:
        tasks: The hub's `tasks.json`, or the hub's folder. Forecasts are checked against the `target-data` there.
        model_id: Your team's and your model's short names, as `TEAM-MODEL`.
        variable: The forecast role to submit, such as `"deaths"`. By default it is the one that the target names.
        samples: Whether to add sample trajectories where the hub takes them but does not require them.
        shift: Days from the round's date plus the horizon to the target's last day. By default it is worked out
            from the dates that the hub lists, or from other teams' files in its folder.
        unit: Whether your shares are in `"percent"` or are a `"proportion"`. By default their column's name says.
        force: Whether to submit a forecast even though it is far from the last data, or from the hub's.
        locations: The hub's code for each series whose name is not that code, as in `{"Texas": "48"}`.
        **task_ids: Values of the hub's own columns, such as `target`, `reference_date`, `location` or `age_group`.
            They are needed only where the fit and the hub leave a choice.

    Raises:
        InputError: The file is no hub's configuration, or it does not allow one of these values.
    """

    def __init__(
        self,
        tasks: str | os.PathLike[str],
        model_id: str,
        *,
        variable: str | None = None,
        samples: bool = True,
        shift: int | None = None,
        unit: str | None = None,
        force: bool = False,
        locations: Mapping[str, str] | None = None,
        **task_ids: str | int | datetime.date,
    ) -> None:
        if not (isinstance(model_id, str) and _MODEL_ID.fullmatch(model_id)):
            raise InputError(
                f"A hub knows a model as TEAM-MODEL, two names of letters, digits and _, not as {model_id!r:.60}. "
                "Give one such as myteam-rtjax, with --hub-model."
            )
        for name, switch in (("samples", samples), ("force", force)):
            if not isinstance(switch, bool):
                raise InputError(f"The hub's {name} cannot be {switch!r:.40}. Give true or false.")
        if shift is not None and not (isinstance(shift, numbers.Integral) and abs(shift) <= 31):
            raise InputError(f"The hub's shift cannot be {shift!r:.40}. Give a whole number of days from -31 to 31.")
        if not isinstance(tasks, str | os.PathLike):
            raise InputError(f"Give the hub's tasks.json by its path, not as a {type(tasks).__name__}.")
        self.path = Path(tasks).expanduser()
        self.rules = read_tasks(self.path)
        if unit is not None and any("unit" in each.task_ids for each in self.rules.rounds):
            task_ids["unit"], unit = unit, None  # the hub has a column of that name
        if unit not in (None, *WHOLE):
            raise InputError(f"The unit of a share cannot be {unit!r:.40}. {suggest(str(unit), WHOLE)}")
        self.root, self.unit, self.force = repository.root_of(self.path), unit, force
        self.model_id, self.variable, self.samples, self.shift = model_id, variable, samples, shift
        self.locations = {str(name): str(code) for name, code in (locations or {}).items()}
        self.chosen = {name: self._allowed(name, value) for name, value in task_ids.items()}
        if not any(self.targets(each) for each in self.rules.rounds):
            raise InputError(targets.none_suits(self.path, self.rules, self.chosen))
        self._shown: dict[tuple[str | None, str | None], int | None] = {}

    def __repr__(self) -> str:
        return f"Hub({str(self.path)!r}, {self.model_id!r})"

    @property
    def horizon(self) -> int:
        """The days of forecast that reach the hub's last horizon, from data that are as new as a round allows."""
        reaches = [
            (task.horizons[-1] + (task.horizons[0] <= 0)) * targets.days_in(target) if task.horizons else 28
            for each in self.rules.rounds
            for task, target in self.targets(each)
        ]
        return max(reaches)

    def targets(self, rules: Round) -> list[tuple[ModelTask, Target]]:
        """Those of a round's targets that rtjax can forecast, and that agree with what the user chose.

        Args:
            rules: One of the hub's rounds.
        """
        return targets.candidates(rules, self.chosen, any_units=self.variable is not None)

    def deadline(self, last_day: int) -> Deadline:
        """The round that the user chose, or else the first that is still open when the data are out.

        Args:
            last_day: That of the data, in days since 1970.
        """
        every = sorted(
            (Deadline(each, date) for each in self.rules.rounds for date in each.dates), key=lambda d: d.date
        )
        suited = {id(each): self.targets(each) for each in self.rules.rounds}
        found = [each for each in every if suited[id(each.round)]]
        for each in found:
            if self.chosen.get(each.round.date_column or "") == each.date:
                return each
        for each in found:
            if each.day < last_day or each.closes < last_day:
                continue
            awaited = [day for pair in suited[id(each.round)] for day in self._awaited(each, *pair)]
            if last_day not in awaited:
                if min(each.day, each.closes, *awaited) <= last_day + _LATEST_ROUND:
                    return each
                break
        for each in every:
            if not suited[id(each.round)] and 0 <= each.day - last_day <= _LATEST_ROUND:
                only = self.rules.model_copy(update={"rounds": [each.round]})
                raise InputError(f"The round is {each.date}. {targets.none_suits(self.path, only, self.chosen)}")
        nearest = min(found or every, key=lambda each: abs(each.day - last_day - 1))
        raise InputError(
            f"The data end on {DATES.text(last_day)}, and {self.path} has no round in the week after that. The nearest "
            f"is {nearest.date}. Give newer data or the hub's newest file, or choose a round with "
            f"--hub-set {nearest.round.date_column or 'reference_date'}=DATE."
        )

    def _shift_of(self, rules: Round, task: ModelTask, target: Target) -> tuple[int, bool]:
        """The shift, and whether it is certain."""
        if self.shift is not None:
            return self.shift, True
        shift, proven = targets.shift_of(rules, task, target)
        if not proven and (key := (rules.date_column, task.end_column)) not in self._shown:
            self._shown[key] = repository.shift_shown(self.root, rules, task)
        return (shift, proven) if proven or (shown := self._shown[key]) is None else (shown, True)

    def _awaited(self, deadline: Deadline, task: ModelTask, target: Target) -> list[int]:
        """The end of the last period up to the round's date, if the hub has it forecast.

        The hub asks for it because its data come out only after the round, so data that end there are for the next.
        """
        shift, length = self._shift_of(deadline.round, task, target)[0], targets.days_in(target)
        horizon = -shift // length
        is_forecast = horizon in task.horizons and (horizon > 0 or shift == 0)
        return [deadline.day + shift + length * horizon] if is_forecast else []

    def _allowed(self, name: str, value: str | int | datetime.date) -> str:
        tasks = [task for each in self.rules.rounds for task in each.model_tasks]
        listed = [v for task in tasks if name in task.task_ids for v in task.task_ids[name].allowed]
        if name == "target" and not listed:
            listed = [target.target_id for task in tasks for target in task.target_metadata]
        if not listed:
            known = dict.fromkeys(column for task in tasks for column in task.task_ids)
            raise InputError(f"{self.path} has no task id {name!r}. {suggest(name, [*known, *_OPTIONS])}")
        text = value.isoformat()[:10] if isinstance(value, datetime.date) else str(value)
        if text not in listed:
            choices = list(dict.fromkeys(listed))
            advice = suggest(text, choices) if len(choices) <= 60 else f"It lists {min(choices)} to {max(choices)}."
            raise InputError(f"{self.path} does not allow {name} {text!r}. {advice}")
        return text


def require_hub(hub: object) -> None:
    if not isinstance(hub, Hub):
        raise InputError('Give the hub as rtjax.Hub("tasks.json", "TEAM-MODEL").')

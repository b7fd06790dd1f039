"""Which of a hub's targets a fit forecasts, and the days that their horizons stand for."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from rtjax.data.meaning.shares import WHOLE, unit_named
from rtjax.data.observations import Calendar
from rtjax.data.role_table import SHARE, TABLE
from rtjax.errors import InputError
from rtjax.hubs.tasks import ModelTask, Round, Target, Tasks

_DAYS = {"day": 1, "week": 7}
_ROLES = {name: role.hub_pattern for name, role in reversed(TABLE.items()) if role.hub_pattern}
_NO_COUNT = re.compile(r"\b(rates?|prop|proportions?|fractions?|percent\w*|pct|per|share|cum|cumulative|log)\b|%")


def days_in(target: Target) -> int:
    """The length of one step of the horizon."""
    return _DAYS[target.time_unit or "week"]


def role_of(target: Target) -> str | None:
    """The role that a target's name speaks of."""
    named = (role for text in (target.target_id, target.target_name) for role in _ROLES if _says(_ROLES[role], text))
    role = next(named, None)
    return SHARE if role == TABLE[SHARE].share_of and unit_of(target) else role


def unit_of(target: Target) -> str | None:
    """``percent`` or ``proportion``, if the target is a share."""
    if _says(r"\bcounts?\b", target.target_units):
        return None
    return next(filter(None, map(unit_named, (target.target_units, target.target_id, target.target_name))), None)


def whole_of(target: Target) -> float | None:
    """The most that the target can be, if it is a share."""
    return WHOLE.get(unit_of(target) or "")


def is_count(target: Target) -> bool:
    return not _says(_NO_COUNT, f"{target.target_id} {target.target_units}") and unit_of(target) is None


def are_alike(one: Target, other: Target) -> bool:
    """Whether their names speak of the same role, and both of counts or both of shares in one unit."""
    first, second = ((role_of(each), is_count(each), unit_of(each)) for each in (one, other))
    return first == second and first[0] is not None and any(first[1:])


def candidates(rules: Round, chosen: Mapping[str, str], *, any_units: bool) -> list[tuple[ModelTask, Target]]:
    """The round's targets that are numbers some days or weeks ahead. Without ``any_units``, only known roles are."""
    return [
        (task, target)
        for task in rules.model_tasks
        for target in task.target_metadata
        if _agrees(task, target, chosen)
        and target.is_step_ahead
        and target.time_unit in _DAYS
        and target.target_type in ("continuous", "discrete")
        and (task.horizons or task.end_column)
        and (is_count(target) or role_of(target) == SHARE or (any_units and _named(target, chosen)))
    ]


def none_suits(path: Path, tasks: Tasks, chosen: Mapping[str, str]) -> str:
    """Why there is no candidate."""
    every = [(task, target) for each in tasks.rounds for task in each.model_tasks for target in task.target_metadata]
    names = ", ".join(dict.fromkeys(repr(pair[1].target_id) for pair in every if _agrees(*pair, chosen)))
    if not names:
        choices = " and ".join(f"{name} {value!r}" for name, value in chosen.items()) or "a target"
        return f"{path} has no task with {choices}. Change or leave out a --hub-set."
    return (
        f"rtjax submits new counts and shares of visits by day or week ahead, and in {path} that is not so of "
        f"{names}. "
        "Choose another with --hub-set target=NAME. If the fit does forecast this one, such as a rate, name both the "
        "target and the fit's variable, with --hub-set variable=NAME."
    )


def paired(
    found: Sequence[tuple[ModelTask, Target]],
    chosen: Mapping[str, str],
    variables: Sequence[str],
    *,
    any_count: bool,
    any_units: bool,
) -> list[tuple[ModelTask, Target, str]]:
    """Each target to submit, with the variable that forecasts it.

    Args:
        found: The candidates.
        chosen: The task ids that the user set.
        variables: What the fit forecasts, the main one first.
        any_count: Whether the main variable may be taken for a target that names another role.
        any_units: Whether it may be taken for a share, if the user named that target.
    """
    pairs = [(task, target, role) for task, target in found if (role := role_of(target) or "") in variables]
    if not pairs:
        found = [each for each in found if is_count(each[1]) or _named(each[1], chosen)] or found
        pairs = [
            (*each, variables[0])
            for each in found
            if (any_count or _named(each[1], chosen) or not role_of(each[1]))
            and (role_of(each[1]) != SHARE or (any_units and _named(each[1], chosen)))
            and not (variables[0] == SHARE and is_count(each[1]))
        ]
    names = list(dict.fromkeys(target.target_id for _, target, _ in pairs))
    if not pairs or len(names) > len({variable for _, _, variable in pairs}):
        listed = ", ".join(map(repr, names or dict.fromkeys(target.target_id for _, target in found)))
        raise InputError(
            f"The fit forecasts {' and '.join(variables)}, and the hub takes {listed}. Say which of those it is, with "
            f"--hub-set target=NAME. For a share of visits, fit the role {SHARE}."
        )
    return pairs


def shift_of(rules: Round, task: ModelTask, target: Target) -> tuple[int, bool]:
    """Days from a round's date plus the horizon to the target's last day, and whether the hub's lists prove it.

    It is 0 by the hubverse's convention. Some hubs date a round by its deadline, on another day than a week's last.
    """
    if task.end_column is None or not task.horizons or days_in(target) == 1 or not rules.dates:
        return 0, True
    listed = task.task_ids[task.end_column].allowed
    first_end, last_end, first, last = map(Calendar().day, (min(listed), max(listed), rules.dates[0], rules.dates[-1]))
    early, late = first_end - first - 7 * task.horizons[0], last_end - last - 7 * task.horizons[-1]
    if late % 7 == 0:
        return 0, True
    if early == late:
        return late, True
    # Horizon 1 is the first week to end after the round's date, unless the last round would then have no horizon 1.
    shift = late % 7 - 7
    return shift - 7 * (last + shift + 7 > last_end >= last + shift), False


def _says(pattern: str | re.Pattern[str], text: str) -> bool:
    return bool(re.search(pattern, re.sub("[_-]", " ", text.lower())))


def _keys(target: Target) -> dict[str, str]:
    return {"target": target.target_id} | (target.target_keys or {})


def _agrees(task: ModelTask, target: Target, chosen: Mapping[str, str]) -> bool:
    allowed = all(value in task.task_ids[name].allowed for name, value in chosen.items() if name in task.task_ids)
    return allowed and all(chosen.get(name, value) == value for name, value in _keys(target).items())


def _named(target: Target, chosen: Mapping[str, str]) -> bool:
    return bool(_keys(target).keys() & chosen.keys())

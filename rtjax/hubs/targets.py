"""Which of a hub's targets a fit forecasts, and the days that their horizons stand for."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from rtjax.data.observations import Calendar
from rtjax.errors import InputError
from rtjax.hubs.tasks import ModelTask, Round, Target, Tasks

_DAYS = {"day": 1, "week": 7}
SHARE = "ed_share"
_ROLES = {
    SHARE: r"\bprop\w* (of )?ed visits",
    "ed_visits": r"\bed visits",
    "admissions": r"hosp|admission",
    "deaths": r"death",
    "cases": r"\bcases?\b",
}
_NO_COUNT = re.compile(r"\b(rates?|prop|proportions?|percent\w*|pct|per|share|cum|cumulative|log)\b|%")


def days_in(target: Target) -> int:
    """The length of one step of the horizon."""
    return _DAYS[target.time_unit or "week"]


def role_of(target: Target) -> str | None:
    """The role that a target's name speaks of."""
    named = (role for text in (target.target_id, target.target_name) for role in _ROLES if _says(_ROLES[role], text))
    return next(named, None)


def candidates(rules: Round, chosen: Mapping[str, str], *, any_units: bool) -> list[tuple[ModelTask, Target]]:
    """The round's targets that are numbers some days or weeks ahead. Without ``any_units``, only known roles are."""
    return [
        (task, target)
        for task in rules.model_tasks
        for target in task.target_metadata
        if _agrees(target, chosen)
        and target.is_step_ahead
        and target.time_unit in _DAYS
        and target.target_type in ("continuous", "discrete")
        and (task.horizons or task.end_column)
        and (_counts(target) or role_of(target) == SHARE or (any_units and _named(target, chosen)))
    ]


def none_suits(path: Path, tasks: Tasks, chosen: Mapping[str, str]) -> str:
    """Why there is no candidate."""
    every = [target for each in tasks.rounds for task in each.model_tasks for target in task.target_metadata]
    names = ", ".join(dict.fromkeys(repr(target.target_id) for target in every if _agrees(target, chosen)))
    return (
        f"rtjax submits new counts by day or week ahead, and in {path} that is not so of {names or 'what you chose'}. "
        "Choose another with --hub-set target=NAME. If the fit does forecast this one, such as a rate, name both the "
        "target and the fit's variable, with --hub-set variable=NAME."
    )


def paired(
    found: Sequence[tuple[ModelTask, Target]],
    chosen: Mapping[str, str],
    variables: Sequence[str],
    *,
    any_count: bool,
) -> list[tuple[ModelTask, Target, str]]:
    """Each target to submit, with the variable that forecasts it.

    Args:
        found: The candidates.
        chosen: The task ids that the user set.
        variables: What the fit forecasts, the main one first.
        any_count: Whether the main variable may be taken for a target that names another role.
    """
    pairs = [(task, target, role) for task, target in found if (role := role_of(target) or "") in variables]
    if not pairs:
        found = [each for each in found if _counts(each[1]) or _named(each[1], chosen)] or found
        pairs = [
            (*each, variables[0])
            for each in found
            if (any_count or _named(each[1], chosen) or not role_of(each[1])) and role_of(each[1]) != SHARE
        ]
    names = list(dict.fromkeys(target.target_id for _, target, _ in pairs))
    if not pairs or len(names) > len({variable for _, _, variable in pairs}):
        listed = ", ".join(map(repr, names or dict.fromkeys(target.target_id for _, target in found)))
        raise InputError(
            f"The fit forecasts {' and '.join(variables)}, and the hub takes {listed}. Say which of those it is, with "
            "--hub-set target=NAME."
        )
    return pairs


def shift_of(rules: Round, task: ModelTask, target: Target) -> tuple[int, bool]:
    """Days from a round's date plus the horizon to the target's last day, and whether the hub's lists prove it.

    It is 0 by the hubverse's convention. Some hubs date a round by its deadline, on another day than a week's last.
    """
    if task.end_column is None or not task.horizons or days_in(target) == 1:
        return 0, True
    listed = task.task_ids[task.end_column].allowed
    first_end, last_end, first, last = map(Calendar().day, (min(listed), max(listed), rules.dates[0], rules.dates[-1]))
    early, late = first_end - first - 7 * task.horizons[0], last_end - last - 7 * task.horizons[-1]
    if late % 7 == 0:
        return 0, True
    return (late, True) if early == late else (late % 7 - 7, False)


def _says(pattern: str | re.Pattern[str], text: str) -> bool:
    return bool(re.search(pattern, text.lower().replace("_", " ")))


def _counts(target: Target) -> bool:
    return not _says(_NO_COUNT, f"{target.target_id} {target.target_units}")


def _keys(target: Target) -> dict[str, str]:
    return {"target": target.target_id} | (target.target_keys or {})


def _agrees(target: Target, chosen: Mapping[str, str]) -> bool:
    return all(chosen.get(name, value) == value for name, value in _keys(target).items())


def _named(target: Target, chosen: Mapping[str, str]) -> bool:
    return bool(_keys(target).keys() & chosen.keys())

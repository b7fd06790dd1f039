"""The flags by which ``fit``, ``batch`` and ``backtest`` write a submission to a hub."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rtjax.cli.options import option, pairs
from rtjax.cli.printing import complain, say
from rtjax.errors import InputError

if TYPE_CHECKING:
    from rtjax.hubs.hub import Hub
    from rtjax.hubs.submission import Submission

HubTasks = Annotated[
    Path | None,
    option("--hub", "TASKS.json", "Also write a submission to the forecast hub that has this file, or folder."),
]
HubModel = Annotated[str | None, option("--hub-model", "TEAM-MODEL", "The name under which the hub knows your model.")]
HubSettings = Annotated[
    list[str] | None,
    option(
        "--hub-set",
        "KEY=VALUE",
        "A column of the hub, such as target, reference_date or location; or variable, samples, shift, unit, force "
        "or location.SERIES. May be repeated.",
    ),
]

_RENAMING = "location."


def hub_of(tasks: Path | None, model_id: str | None, assignments: list[str] | None, out: Path) -> "Hub | None":
    """The hub that the flags name, if any. ``out`` is checked for room for its files."""
    if tasks is None:
        if model_id is not None or assignments:
            raise InputError("--hub-model and --hub-set need --hub, with the hub's tasks.json.")
        return None
    if model_id is None:
        raise InputError("--hub needs --hub-model TEAM-MODEL: the name under which the hub knows your model.")
    from rtjax.hubs.hub import Hub
    from rtjax.hubs.submission import FOLDER, KIND, DoubtfulSubmission
    from rtjax.results.folders import check_writable

    check_writable(out / FOLDER, (), kind=KIND)
    warnings.simplefilter("ignore", DoubtfulSubmission)  # announce says it
    given: dict[str, Any] = pairs("--hub-set", "KEY=VALUE", assignments)
    if reserved := given.keys() & {"tasks", "model_id", "locations", "self"}:
        raise InputError(f"--hub-set has no key {reserved.pop()}. Give a column of the hub, or location.SERIES=CODE.")
    locations = {key.removeprefix(_RENAMING): given.pop(key) for key in list(given) if key.startswith(_RENAMING)}
    for key in given.keys() & {"samples", "force"}:
        given[key] = {"true": True, "false": False}.get(given[key].lower(), given[key])
    if given.get("shift", "").removeprefix("-").isdecimal():
        given["shift"] = int(given["shift"])
    return Hub(tasks, model_id, locations=locations, **given)


def announce(submission: "Submission | None", out: Path) -> bool:
    """Say what was saved for the hub. The result is whether the command must end with status 1 for it."""
    if submission is None:
        return False
    from rtjax.hubs.submission import FOLDER

    say(f"{submission!r}\nThe submission is in {out / FOLDER}.")
    if doubtful := any(notice.level == "unreliable" for notice in submission.notices):
        complain("Do not send the submission as it stands: a forecast is unreliable or implausible, as said above.")
    return doubtful

"""The rows of all series, put together as one checked file for each round."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pandas as pd

from rtjax.errors import InputError, Notice, first_few
from rtjax.hubs import checks, doubts, files
from rtjax.hubs.hub import Deadline, Hub, require_hub
from rtjax.hubs.outputs import SAMPLE
from rtjax.hubs.repository import TargetData
from rtjax.hubs.rows import TASK, Entry, SeriesRows, part_of, require_dates
from rtjax.hubs.tasks import HORIZON
from rtjax.results import folders
from rtjax.results.record import Record
from rtjax.results.terminal import printable

FOLDER = "hub"
"""Where a submission lies within an output folder."""
KIND = "submission"

_HOW_TO_NAME = "To give a series the hub's code, use --hub-set location.SERIES=CODE."
_HOW_TO_FORCE = "If it is right after all, use --hub-set force=true."


class DoubtfulSubmission(UserWarning):
    """A saved submission holds or lacks a forecast that cannot be trusted."""


@dataclass(frozen=True, eq=False, repr=False)
class Submission:
    """Files for a forecast hub, each of which has passed a check against the hub's `tasks.json`."""

    tables: dict[str, pd.DataFrame]
    """The rows of each file, by the file's name. A backtest has a file for each round, and a fit or batch has one."""
    notices: tuple[Notice, ...]
    """What was assumed, and what was left out."""
    _contents: dict[str, bytes] = field(default_factory=dict)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the files, and a `run.json` that lists them.

        Args:
            folder: Where to write. An earlier submission there is replaced, and no other file is.

        Returns:
            The paths of the files to send to the hub.

        Warns:
            UserWarning: One of the `notices` has the level `unreliable`.
        """
        saved = folders.publish(folder, self._contents, {"notices": self.notices}, kind=KIND)
        for notice in self.notices:
            if notice.level == "unreliable":
                warnings.warn(f"{notice.message} [{notice.code}]", DoubtfulSubmission, stacklevel=2)
        return [saved / name for name in self._contents]

    def __repr__(self) -> str:
        names, rows = list(self.tables), sum(map(len, self.tables.values()))
        which = names[0] if len(names) == 1 else f"{len(names)} files, {names[0]} to {names[-1]}"
        lines = [f"For the hub: {which}, with {rows:,} rows that keep its rules."]
        return printable("\n".join([*lines, *(f"{n.level.capitalize()}: {n.message}" for n in self.notices)]))


def about_earlier(out: Path) -> str:
    """For the end of a refusal: a sentence on a submission in this output folder, which could be sent by mistake."""
    return f" What {out / FOLDER} holds is from an earlier run." if folders.read_manifest(out / FOLDER) else ""


def fit_submission(hub: Hub, record: Record, series: str) -> Submission:
    """The submission of a single fit."""
    require_hub(hub)
    require_dates(record.calendar)
    deadline = hub.deadline(record.observations.last_day)
    return submission_of(hub, [(deadline, [part_of(hub, deadline, record, series, alone=True)])])


def submission_of(
    hub: Hub, rounds: Iterable[tuple[Deadline, Sequence[SeriesRows]]], notices: Iterable[Notice] = ()
) -> Submission:
    """Raises if any file would break a rule of the hub, or if there is no forecast to be believed."""
    tables, contents, said = {}, {}, list(notices)
    every: list[SeriesRows] = []
    screen = _Screen(hub)
    for deadline, given in rounds:
        parts = [screen.passed(deadline, part) for part in given]
        if any(part.entries for part in given) and not any(part.entries for part in parts):
            continue
        name = f"{deadline.name}-{hub.model_id}.{files.format_of(hub.rules, deadline.round)}"
        if Path(name).name != name:
            raise InputError(f"{hub.path} calls a round {deadline.name!r}, which cannot be part of a file's name.")
        tables[name] = table = _table(hub, deadline, parts, said)
        if faults := list(islice(checks.faults(table, deadline.round), 3)):
            message = f"{name} was not written, as {hub.path} would refuse it: {'; '.join(faults)}."
            raise InputError(" ".join([message, *(n.message for n in screen.notices() if n.level == "unreliable")]))
        contents[name] = files.as_csv(table) if name.endswith(".csv") else files.as_parquet(table, hub.rules)
        every += parts
    if not tables:
        raise InputError(screen.notices()[0].message)
    said += [*screen.notices(), *(notice for part in every for notice in part.notices)]
    if unlisted := [name for part in every for name in part.unlisted]:
        message = f"The hub has no code for {_listed(unlisted)}, so that was left out. {_HOW_TO_NAME}"
        said.append(Notice("hub-unlisted", message))
    if doubtful := [part.series for part in every if part.entries and not part.reliable]:
        message = f"The submission holds an unreliable fit of {_listed(doubtful)}. Mend that before you send it."
        said.append(Notice("hub-unreliable", message, "unreliable"))
    return Submission(tables, tuple({notice.code: notice for notice in said}.values()), contents)


class _Screen:
    """Holds each forecast against the last data and the hub's, and keeps what it found."""

    def __init__(self, hub: Hub) -> None:
        self.force, self.data = hub.force, TargetData(hub.root)
        self.doubted: list[tuple[str, str]] = []
        self.unchecked: list[str] = []

    def passed(self, deadline: Deadline, part: SeriesRows) -> SeriesRows:
        if part.refusal:
            raise InputError(part.refusal)
        return part._replace(entries=[entry for entry in part.entries if self._believed(deadline, entry) or self.force])

    def _believed(self, deadline: Deadline, entry: Entry) -> bool:
        cells = {name: cell for name, cell in entry.cells.items() if name != deadline.round.date_column}
        compared, doubt = doubts.against_target_data(entry.outline, entry.target, cells, self.data)
        if not compared and self.data.folder.is_dir():
            self.unchecked.append(entry.label)
        if doubt := doubt or doubts.against_last_data(entry.outline, entry.target):
            self.doubted.append((entry.label, f"{entry.target.target_id!r} in the round {deadline.date}: {doubt}"))
        return doubt is None

    def notices(self) -> list[Notice]:
        found = []
        if self.doubted:
            (label, why), labels = self.doubted[0], [label for label, _ in self.doubted]
            fate = "was submitted only because of force" if self.force else "was not submitted"
            message = f"A forecast of {_listed(labels)} is implausible, and {fate}. For {label!r} and {why}"
            found.append(Notice("hub-implausible", message + f" {_HOW_TO_FORCE}" * (not self.force), "unreliable"))
        if self.unchecked:
            message = f"{self.data.folder} has no recent data with which to compare {_listed(self.unchecked)}."
            unread = f" These files could not be read: {_listed(self.data.unreadable)}." * bool(self.data.unreadable)
            found.append(Notice("hub-unchecked", message + unread))
        return found


def _table(hub: Hub, deadline: Deadline, parts: Sequence[SeriesRows], notices: list[Notice]) -> pd.DataFrame:
    rules = deadline.round
    if not (pieces := [entry.table for part in parts for entry in part.entries]):
        raise InputError(_nothing_placed(hub, deadline, parts))
    table = pd.concat(pieces, ignore_index=True)
    named = 0
    for place, task in enumerate(rules.model_tasks):
        rule = task.output_type[SAMPLE].output_type_id_params if SAMPLE in task.output_type else None
        samples = table[(table[TASK] == str(place)) & (table["output_type"] == SAMPLE)]
        if rule is None or samples.empty:
            continue
        # All samples must cover the same horizons, and series whose data end on different days have different ones.
        when = samples[HORIZON if task.horizons else task.end_column]
        common = when.map(when.value_counts()) == when.value_counts().max()
        table, samples = table.drop(samples.index[~common]), samples[common]
        keys = [*task.compound_ids(rule), "output_type_id"]
        numbers = named + 1 + samples.groupby(keys, sort=False).ngroup()
        table.loc[samples.index, "output_type_id"], named = numbers.astype(str), numbers.max()
        joint = [name for name in checks.spanned_ids(task, rule) if name not in (HORIZON, task.end_column)]
        if len(parts) > 1 and (joint := [name for name in joint if samples[name].nunique() > 1]):
            message = (
                f"Each of this hub's samples covers every {' and '.join(joint)}. Series that were fitted apart are "
                "independent within a sample."
            )
            notices.append(Notice("hub-joint-samples", message, "note"))
    return table[[*rules.task_ids, *checks.OUTPUT_COLUMNS]].reset_index(drop=True)


def _nothing_placed(hub: Hub, deadline: Deadline, parts: Sequence[SeriesRows]) -> str:
    task, target = hub.targets(deadline.round)[0]
    if not (unlisted := [name for part in parts for name in part.unlisted]):
        return f"The hub takes {target.target_id!r} only as {', '.join(task.output_type)}, which rtjax cannot give."
    known = (*(target.target_keys or ()), deadline.round.date_column, HORIZON, task.end_column)
    choices = [
        f"{name} ({_listed(values.allowed)})"
        for name, values in task.task_ids.items()
        if name not in known and len(values.allowed) > 1
    ]
    among = " and ".join(choices) or "tasks"
    return (
        f"Nothing says where the forecast of {_listed(unlisted)} belongs among the hub's {among}. "
        f"Choose with --hub-set NAME=VALUE, as in location=CODE. {_HOW_TO_NAME}"
    )


def _listed(names: Sequence[str]) -> str:
    return first_few([repr(name) for name in dict.fromkeys(names)])

"""A batch's submission to a hub, made from its saved fits."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rtjax.batches.outcome import TOTAL, Batch, Tally
from rtjax.batches.runs import Config
from rtjax.errors import InputError, Notice, first_few
from rtjax.hubs.hub import DATES, Hub, require_hub
from rtjax.hubs.rows import part_of
from rtjax.hubs.submission import FOLDER, about_earlier, submission_of
from rtjax.planning.run_files import read_run_file
from rtjax.results import folders, storage


def horizon_for(hub: Hub | None, given: int | None, config: Config | Sequence[Config] | None) -> int | None:
    """The horizon that the user gave, or else that which the hub needs, unless the run file has one."""
    if hub is None:
        return given
    require_hub(hub)
    configs = [config] if isinstance(config, str | os.PathLike) else config or ()
    if len(configs) > 1:
        raise InputError("A submission to a hub is of one model. Give --config once, or leave out --hub.")
    is_set = given is not None or any(read_run_file(path).horizon is not None for path in configs)
    return given if is_set else hub.horizon


def submitted(batch: Batch, hub: Hub | None, tally: Tally) -> Batch:
    """The batch with its submission, which is saved in its folder. The round is that of the newest data.

    The total of a pool is submitted only if the user gave it a code.
    """
    fitted = batch.status[batch.status["status"] != "failed"]
    if hub is None or fitted.empty:
        return batch
    places = {series: batch.folder / folder for series, folder in zip(fitted["series"], fitted["folder"], strict=True)}
    for folder in tally.pooled.values() if TOTAL in hub.locations else ():
        places.setdefault(TOTAL, batch.folder / folder)
    try:
        ends = [(folders.read_manifest(place) or {})["data"]["last_date"] for place in places.values()]
        deadline = hub.deadline(max(map(DATES.day, ends)))
        left_out = dict.fromkeys(batch.status["series"][batch.status["status"] == "failed"], "Its fit failed.")
        parts = []
        for series, place in places.items():
            try:
                record = storage.load(place)
                data = replace(record.observations, notices=tally.notices.get(series, record.observations.notices))
                parts.append(
                    part_of(hub, deadline, replace(record, observations=data), series, alone=len(batch.status) == 1)
                )
            except InputError as error:
                left_out[series] = str(error)
        if not parts:
            raise InputError(left_out[next(iter(places))])
        submission = submission_of(hub, [(deadline, parts)], absences(left_out))
    except InputError as error:
        message = f"The fits were saved in {batch.folder}, but nothing for the hub. {error}"
        raise InputError(message + about_earlier(batch.folder)) from None
    submission.save(batch.folder / FOLDER)
    return replace(batch, submission=submission)


def absences(reasons: Mapping[str, str]) -> list[Notice]:
    """A warning of the fits that a submission lacks, if there are any."""
    if not reasons:
        return []
    names = first_few(list(reasons))
    return [Notice("hub-left-out", f"The submission lacks {names}. The first: {next(iter(reasons.values()))}")]

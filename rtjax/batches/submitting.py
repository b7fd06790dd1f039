"""What a hub means for a batch: its horizon, and which of its fits are submitted."""

import os
from collections.abc import Sequence
from dataclasses import replace

from rtjax.batches.outcome import TOTAL, Batch, Tally
from rtjax.batches.runs import Config
from rtjax.errors import InputError
from rtjax.hubs.hub import Hub, require_hub
from rtjax.hubs.saved_fits import submission_from
from rtjax.hubs.submission import FOLDER, about_earlier
from rtjax.planning.run_files import read_run_file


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
    failed = list(batch.status["series"][batch.status["status"] == "failed"])
    try:
        submission = submission_from(hub, places, failed, tally.notices, alone=len(batch.status) == 1)
    except InputError as error:
        message = f"The fits were saved in {batch.folder}, but nothing for the hub. {error}"
        raise InputError(message + about_earlier(batch.folder)) from None
    submission.save(batch.folder / FOLDER)
    return replace(batch, submission=submission)

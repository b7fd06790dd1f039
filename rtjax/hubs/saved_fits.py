"""A submission from saved fits, such as a batch's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rtjax.errors import InputError, Notice, first_few
from rtjax.hubs.hub import DATES, Hub
from rtjax.hubs.rows import part_of
from rtjax.hubs.submission import Submission, submission_of
from rtjax.results import folders, storage


def submission_from(
    hub: Hub,
    places: Mapping[str, Path],
    failed: Sequence[str],
    notices: Mapping[str, tuple[Notice, ...]],
    *,
    alone: bool,
) -> Submission:
    """For the round of the newest data. Each series has its folder, and may have the ``notices`` of its reading."""
    ends = [(folders.read_manifest(place) or {})["data"]["last_date"] for place in places.values()]
    deadline, left_out = hub.deadline(max(map(DATES.day, ends))), dict.fromkeys(failed, "Its fit failed.")
    parts = []
    for series, place in places.items():
        try:
            record = storage.load(place)
            data = replace(record.observations, notices=notices.get(series, record.observations.notices))
            parts.append(part_of(hub, deadline, replace(record, observations=data), series, alone=alone))
        except InputError as error:
            left_out[series] = str(error)
    if not parts:
        raise InputError(left_out[next(iter(places))])
    return submission_of(hub, [(deadline, parts)], absences(left_out))


def absences(reasons: Mapping[str, str]) -> list[Notice]:
    """A warning of the fits that a submission lacks, if there are any."""
    if not reasons:
        return []
    names = first_few(list(reasons))
    return [Notice("hub-left-out", f"The submission lacks {names}. The first: {next(iter(reasons.values()))}")]

"""A backtest's submissions to a hub: a file for each round."""

from collections.abc import Mapping, Sequence

from rtjax.data.observations import Calendar
from rtjax.errors import InputError, Notice
from rtjax.hubs.hub import DATES, Hub
from rtjax.hubs.rows import SeriesRows, part_of, require_dates
from rtjax.hubs.saved_fits import absences
from rtjax.hubs.submission import Submission, submission_of
from rtjax.results.record import Record


def check_rounds(hub: Hub | None, origins: Sequence[int], calendar: Calendar) -> None:
    """Refuse, before any fit, origins of which none leads to a round."""
    if hub is None:
        return
    require_dates(calendar)
    if not _last_origins(hub, origins):
        raise InputError(f"Every origin lies after the round of {hub.deadline(origins[-1]).date}. Give an earlier one.")


def part_or_reason(hub: Hub | None, record: Record, series: str, origin: int, *, alone: bool) -> SeriesRows | str:
    """A refit's rows for the hub, or why it has none. That must not cost the fit its scores."""
    try:
        return "" if hub is None else part_of(hub, hub.deadline(origin), record, series, alone=alone)
    except InputError as error:
        return str(error)


def backtest_submission(
    hub: Hub | None, parts: Mapping[tuple[str, int], SeriesRows | str]
) -> tuple[Submission | None, list[Notice]]:
    """The submission from each series and origin's rows; or else a notice of why not, so that the scores are kept."""
    try:
        return None if hub is None else _submission(hub, parts), []
    except InputError as error:
        return None, [Notice("hub-refused", f"Nothing was made for the hub. {error}")]


def _submission(hub: Hub, parts: Mapping[tuple[str, int], SeriesRows | str]) -> Submission:
    """Of several origins that lead to one round, the last is submitted."""
    used = _last_origins(hub, sorted({origin for _, origin in parts}))
    found: dict[int, list[SeriesRows]] = {}
    reasons = {}
    for (series, origin), part in parts.items():
        if isinstance(part, str):
            reasons[f"{series} at {DATES.text(origin)}"] = part
        elif origin in used:
            found.setdefault(origin, []).append(part)
    if not found:
        raise InputError(next(iter(reasons.values())))
    return submission_of(hub, [(hub.deadline(origin), found[origin]) for origin in sorted(found)], absences(reasons))


def _last_origins(hub: Hub, origins: Sequence[int]) -> set[int]:
    by_round = {}
    for origin in origins:
        try:
            deadline = hub.deadline(origin)
        except InputError:
            continue
        if origin <= deadline.day:
            by_round[deadline.date] = origin
    return set(by_round.values())

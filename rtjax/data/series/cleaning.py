"""Artefacts of reporting, which would bend Rt if they were taken for changes in infections.

No value is made up. A row is kept, joined with its neighbours into one sum over their days, or left out. Nothing
needs later rows, so the latest are cleaned too.
"""

import numpy as np

from rtjax.data.observations import DAYS_IN_MONTH, Calendar, Counts
from rtjax.data.series import artefacts, schedule
from rtjax.errors import Notice

_NOTES = {
    "closed-days": "Next to no {role} were reported on {dates}, the same days week after week. "
    "Each is counted with the next report, as one sum over their days.",
    "catch-up": "Few or no {role} were reported on {dates}, and a later report caught up. "
    "They were joined, as one sum over their days.",
}
_WARNINGS = {
    "no-report": "Next to no {role} were reported on {dates}, though there were many around then, and no report "
    "caught up. These days are treated as unknown.",
    "unknown-span": "The reports of {role} on {dates} are sums, and seem to reach back to before the data or a gap in "
    "them. As their days are not known, they were left out.",
    "not-yet-reported": "The data end with next to no {role}, on {dates}, which the days before make implausible. "
    "These days are treated as not reported yet.",
    "negative-count": "The {role} on {dates} are negative: a correction of earlier reports. Each was joined with the "
    "report that it cancels, or else left out.",
    "backlog": "The {role} on {dates} are far above the days around, like a backlog reported at once. "
    "They were left out.",
}


def clean(counts: Counts, calendar: Calendar, role: str, *, backlogs: bool = True) -> tuple[Counts, list[Notice]]:
    """Rows of new counts without silent days, negative values and ``backlogs``, and notices that name the dates."""
    found: dict[str, list[int]] = {}
    for rule in (artefacts.corrections, schedule.silences, *[artefacts.backlogs] * backlogs):
        edits = rule(counts) if len(counts.day) else []
        for edit in edits:
            found.setdefault(edit.code, []).extend(edit.days)
        counts = _apply(counts, edits)
    notices = [
        Notice(
            code, text.format(role=role, dates=calendar.labels(found[code])), "note" if code in _NOTES else "warning"
        )
        for code, text in (_NOTES | _WARNINGS).items()
        if code in found
    ]
    return counts, notices


def future_rows(counts: Counts, calendar: Calendar, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The last days and spans of the rows that the file would go on to have, within ``horizon`` days of its last."""
    day, span, _ = counts
    last = int(day[-1])
    ahead = np.arange(last + 1, last + horizon + 1)
    if (ends := _months_ahead(counts, calendar, ahead)) is not None:
        return ends, np.diff(ends, prepend=last)
    recent = day > last - 21
    carried = [d for end, n in zip(day[recent], span[recent], strict=True) for d in range(end - n + 1, end)]
    times_carried = np.bincount(calendar.weekday(carried), minlength=7)
    times_reported = np.bincount(calendar.weekday(day[recent]), minlength=7)
    reports = (times_carried <= times_reported) | (times_carried < 2)
    step = int(np.median(span[-5:]))
    steady = step > 1 and (step >= 7 or np.all(span[-5:] == step))
    if step > 7 and np.ptp(span[-5:]) > 3:
        step = 7  # irregular reports may come at any time, and the forecast must reach one
    ends = ahead[step - 1 :: step] if steady or not reports.any() else ahead[reports[calendar.weekday(ahead)]]
    return ends, np.diff(ends, prepend=last)


def _months_ahead(counts: Counts, calendar: Calendar, ahead: np.ndarray) -> np.ndarray | None:
    """The days ``ahead`` that end a month or a quarter, if the last rows do. Months may end on the 15th, say."""
    day, span = counts.day[-3:], counts.span[-3:]
    months = round(span[-1] / DAYS_IN_MONTH)
    if months not in (1, 3) or len(day) < 2 or np.any(np.abs(span - months * DAYS_IN_MONTH) > 2.5):
        return None
    ends = calendar.month_ends(int(day[0]) - 31, int(day[-1]) + len(ahead))
    past = day - ends[np.searchsorted(ends, day, side="right") - 1]
    if np.ptp(past) or past[0] > 28 or np.all(counts.span[-5:] == 28):
        return None
    ends = ends + past[0]
    return ends[np.isin(ends, ahead)][months - 1 :: months]


def _apply(counts: Counts, edits: list[artefacts.Edit]) -> Counts:
    if not edits:
        return counts
    joined, dropped = np.zeros(len(counts.day), bool), np.zeros(len(counts.day), bool)
    for edit in edits:
        if edit.join:
            joined[edit.first + 1 : edit.last + 1] = True
        else:
            dropped[edit.first : edit.last + 1] = True
    starts = np.flatnonzero(~joined)
    kept = ~np.logical_or.reduceat(dropped, starts)
    day = np.maximum.reduceat(counts.day, starts)
    return Counts(day[kept], np.add.reduceat(counts.span, starts)[kept], np.add.reduceat(counts.value, starts)[kept])

"""Dates that were stored as instants in UTC. Midnight east of Greenwich is then on the day before."""

import numpy as np
import pandas as pd

from rtjax.errors import Notice

_FURTHEST_EAST = pd.Timedelta(hours=13, minutes=45)  # the Chatham Islands in summer; further on is Hawaii's midnight
_EITHER_SIDE = pd.Timedelta(hours=12)  # up to this hour of UTC, the other side of the date line is possible too


def are_midnights(times: pd.DatetimeIndex) -> bool:
    """Whether all fall at one quarter of an hour, or at two around a change of the clocks."""
    minutes = np.unique((times - times.normalize()).dropna() / pd.Timedelta(minutes=1))
    return len(minutes) in (1, 2) and not np.any(minutes % 15) and np.ptp(minutes) in (0, 30, 60, 23 * 60)


def local_dates(times: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, list[Notice]]:
    """From times in UTC whose own zone is not known."""
    if times.isna().all() or (times.dropna() == times.dropna().normalize()).all():
        return times, []
    fix = "If the dates come out a day off, save them with as.Date(), or give them a time zone."
    if not are_midnights(times):
        return times, [Notice("time-zone-assumed", f"Some date-times have no time zone, and were read in UTC. {fix}")]
    dates, example = (times + _FURTHEST_EAST).normalize(), times.dropna()[0]
    message = (
        f"Some date-times have no time zone, and were taken for local midnights: {example:%Y-%m-%d %H:%M} UTC was read "
        f"as {dates.dropna()[0]:%Y-%m-%d}. {fix}"
    )
    hour = example - example.normalize()
    doubtful = pd.Timedelta(hours=10) <= hour <= _EITHER_SIDE
    return dates, [Notice("time-zone-assumed", message, "warning" if doubtful else "note")]


def about_utc(cells: list[object], column: str) -> list[Notice]:
    """A warning for dates that a program has written in UTC, if they could be the midnights of the next day."""
    texts = [str(cell) for cell in cells[:400]]
    if len(texts) < 2 or not all(text.endswith(("Z", "+00:00", "UTC")) for text in texts):
        return []
    times = pd.to_datetime(pd.Index(texts), errors="coerce", utc=True, format="mixed").dropna()
    if not are_midnights(times) or ((times + _FURTHEST_EAST).normalize() == times.normalize()).all():
        return []
    message = (
        f"The times in column {column!r}, such as {times[0]:%H:%M} UTC, could be midnights east of Greenwich. Their "
        "dates were read as written, and would then be a day early. If so, save plain dates."
    )
    return [Notice("time-zone-assumed", message)]

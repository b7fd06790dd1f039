"""What the baselines that work on sliding windows of daily counts have in common."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from rtjax.core.settings import Count, Settings, setting
from rtjax.data.observations import Needs, Observations
from rtjax.data.series.artefacts import backlogs
from rtjax.data.series.cleaning import clean
from rtjax.epidemiology.durations import DurationLike, OptionalDuration
from rtjax.errors import InputError, Notice


class Incidence(NamedTuple):
    """Counts for every day from the first to the last, each of shape (day,)."""

    role: str
    days: np.ndarray
    local: np.ndarray
    imported: np.ndarray
    known: np.ndarray
    """False where the local count is interpolated."""
    notices: tuple[Notice, ...]

    def infectiousness(self, generation_time: np.ndarray) -> np.ndarray:
        """Earlier cases, local and imported, weighted by ``generation_time``, which is indexed from day 0."""
        return np.convolve(self.local + self.imported, generation_time)[: len(self.days)]


@dataclass(frozen=True, kw_only=True)
class Windowed(Settings):
    """Settings of an estimator that takes Rt to be constant within a window of days."""

    generation_time: DurationLike = setting(
        help="Days from one case to the cases that it causes: the serial interval.", example="gamma:4.7,2.9"
    )
    delay: OptionalDuration = setting(
        None, help="Days from infection to a case's date. Rt is moved back by its mean.", example="gamma:7,3.5"
    )
    window: Count = setting(7, help="Days in each window. Rt is dated by the window's last day.")
    draws: Annotated[int, Field(ge=100, le=100_000)] = setting(1000, help="Draws to keep.")

    def check(self) -> None:
        self.generation_time.pmf(first_day=1)

    @property
    def needs(self) -> Needs:
        return Needs(required=(), optional=("imported",), any_of=("cases", "positive"))

    @property
    def _shift(self) -> int:
        return 0 if self.delay is None else int(self.delay.mean + 0.5)

    def _sums(self, daily: np.ndarray) -> np.ndarray:
        """(..., day) summed over the window that ends on each day. As in EpiEstim, no window holds the first day."""
        totals = np.cumsum(daily, axis=-1, dtype=float)
        sums = np.full(totals.shape, np.nan)
        sums[..., self.window :] = totals[..., self.window :] - totals[..., : -self.window]
        return sums

    def _dated(self, values: np.ndarray, horizon: int = 0) -> np.ndarray:
        """(..., day) moved back by the mean delay, and lengthened by ``horizon`` days without a value."""
        return np.pad(
            values[..., self._shift :],
            [(0, 0)] * (values.ndim - 1) + [(0, self._shift + horizon)],
            constant_values=np.nan,
        )

    def _incidence(self, observations: Observations, least: int = 0) -> Incidence:
        """Daily counts. ``least`` is a number of days that the data must exceed."""
        days = np.arange(observations.first_day, observations.last_day + 1)
        present = [role for role in observations.roles if len(observations.counts(role).day)]
        role = "positive" if "positive" in present and "cases" not in present else "cases"
        if role not in present or not np.any(observations.counts(role).value > 0):
            raise InputError(f"{observations.source} has no {role} above zero, so it says nothing of Rt.")
        if len(days) <= (needed := max(self.window, self._shift, least)):
            raise InputError(
                f"{observations.source} covers {len(days)} days, but this window, generation time and delay need "
                f"{needed + 1}. Give more days, or set a shorter window."
            )
        local, notices = _by_day(observations, role, days)
        known = np.isfinite(local)
        if not known.all():
            message = f"There are no {role} for {observations.calendar.labels(days[~known])}. They were interpolated."
            notices.append(Notice("interpolated", message, "note"))
        imported = np.zeros(len(days))
        if "imported" in present:
            imported, more = _by_day(observations, "imported", days)
            notices += more
        if role == "positive":
            message = "Positive tests were taken as cases, whatever the number tested. The model screening uses both."
            notices.append(Notice("positives-as-cases", message, "note"))
        local = np.interp(days, days[known], local[known])
        return Incidence(role, days, local, np.nan_to_num(imported), known, tuple(notices))


def _by_day(observations: Observations, role: str, days: np.ndarray) -> tuple[np.ndarray, list[Notice]]:
    """Each row spread over the days that it covers; NaN elsewhere. Only counts with corrections in them are cleaned."""
    counts, notices = observations.counts(role), []
    if np.any(counts.value < 0):
        counts, found = clean(counts, observations.calendar, role)
        notices += found
    elif piled := [counts.day[edit.last] for edit in backlogs(counts)]:
        message = (
            f"The {role} on {observations.calendar.labels(piled)} are far above the days around, like a backlog "
            "reported at once. They were used as they stand, so Rt is too high in the windows that hold them, and too "
            "low after. Empty those cells, or use the model renewal, which allows for backlogs."
        )
        notices.append(Notice("backlog", message))
    if np.any(counts.span > 1):
        message = f"Rows of {role} that cover several days were spread evenly over them, which puts steps into Rt."
        if np.median(counts.span) > 14:
            message += " Within rows this long Rt returns to 1, whatever the trend: use the model renewal."
        notices.append(Notice("spread-evenly", message))
    daily = np.full(len(days), np.nan)
    for day, span, value in zip(counts.day - days[0], counts.span, counts.value, strict=True):
        daily[max(day - span + 1, 0) : day + 1] = value / span
    return daily, notices

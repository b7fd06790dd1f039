"""When a reporting triangle was published. A date with no release is not a delay in reporting."""

from typing import NamedTuple

import numpy as np

_BUSY = 10.0  # with so many new counts in a release, a day without any is no chance
_EARLIER = 4  # releases that show how busy the time was
_LEAST_GAPS = 3  # that show a weekday's own habit


class Releases(NamedTuple):
    """Arrays (day,), from the day ``first`` to the last report."""

    first: int
    made: np.ndarray
    """Whether anything could be reported on the day."""
    missed: np.ndarray
    """Whether a release was due by then, and had not come."""
    ends_with_one: bool

    @property
    def disturbed(self) -> np.ndarray:
        """The days of a pause, and that of the release which made up for it."""
        return self.missed | np.append(False, self.missed[:-1])


def releases_of(report_day: np.ndarray, value: np.ndarray) -> Releases:
    """From a triangle's cells. A release is due after the gap that is usual for the weekday of the one before."""
    first = int(report_day.min())
    size = np.bincount(report_day - first, np.abs(value))
    made, missed = np.ones(len(size), bool), np.zeros(len(size), bool)
    days = np.flatnonzero(size)
    gaps = np.diff(days)
    for at in np.flatnonzero(gaps > 1):
        if np.median(size[days[max(at + 1 - _EARLIER, 0) : at + 1]]) < _BUSY:
            continue
        alike = gaps[days[:-1] % 7 == days[at] % 7]
        usual = int(np.quantile(alike if len(alike) >= _LEAST_GAPS else gaps, 0.5, method="lower"))
        made[days[at] + 1 : days[at + 1]] = False
        if gaps[at] > usual + 3 * (usual >= 28):  # months differ in length
            missed[days[at] + usual : days[at + 1]] = True
    return Releases(first, made, missed, bool(size[-1]))

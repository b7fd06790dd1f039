"""Whether a forecast can be what the hub means, judged by the last data and by the hub's own.

The factors were chosen on the weekly admissions and shares of visits of FluSight (2022 to 2025) and of the COVID-19
hub, and on the European hub's cases. ``docs/hubs.md`` says how often those real outcomes exceed them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rtjax.data.observations import Counts
from rtjax.hubs import targets
from rtjax.hubs.hub import DATES
from rtjax.hubs.repository import TargetData
from rtjax.hubs.tasks import Target

_RECENT_DAYS, _COMPARED_DAYS = 28, 56
_FIRST_WEEK, _EACH_FURTHER_WEEK = 10.0, 2.0  # the factors by which a median may leave the range of the recent data
_TAIL_LEVEL, _TAIL = 0.975, 100.0  # this quantile may be so many times further out
_REVISED = 2.0  # the factor by which two versions of the same data may differ
_FEW = 20.0  # added to counts before they are divided, since small ones change by large factors


class Outline(NamedTuple):
    """A forecast and its data, in the target's unit. The pairs are of a period's last day and its value."""

    data: list[tuple[int, float]]
    medians: list[tuple[int, float]]
    tails: list[tuple[int, float]]
    small: float
    """A value below which ratios mean little."""
    whole: bool
    """Whether the data are whole numbers, on the whole."""


def outline(counts: Counts, ends: np.ndarray, draws: np.ndarray, length: int, *, summed: bool) -> Outline:
    """Of draws as (draw, target) for periods of ``length`` days. Rows of ``counts`` are ``summed``, or else levels."""
    data = {}
    if len(counts.day):
        last = int(counts.day[-1])
        aligned = last - (last - int(ends[0])) % length
        for end in sorted({last, *range(aligned, aligned - _COMPARED_DAYS, -length)}):
            if (inside := (counts.day > end - length) & (counts.day <= end)).any():
                values = counts.value[inside]
                data[end] = float(values.sum() / counts.span[inside].sum() * length if summed else values[-1])
    positive = counts.value[counts.value > 0]
    whole = bool(2 * np.sum(np.abs(positive - np.round(positive)) > 1e-6) <= len(positive))
    medians, tails = (
        list(zip(ends.tolist(), values, strict=True)) for values in np.quantile(draws, [0.5, _TAIL_LEVEL], 0).tolist()
    )
    return Outline(list(data.items()), medians, tails, float(positive.min()) if len(positive) else 0.0, whole)


def against_last_data(forecast: Outline, target: Target) -> str | None:
    """Why the forecast is not to be believed, if there is a reason."""
    if targets.is_count(target) and not forecast.whole:
        return (
            f"The target is a count, and the data have fractions such as {forecast.small:.3g}, as a share or a rate "
            "would. Fit the counts themselves."
        )
    return _leap(forecast, target, dict(forecast.data), "the last data")


def against_target_data(
    forecast: Outline, target: Target, cells: Mapping[str, str], hubs: TargetData
) -> tuple[bool, str | None]:
    """Whether the hub has recent data of this task, and why the forecast cannot be of those, if there is a reason.

    Its data after the user's play no part, so that a backtest is not judged by what happened later.
    """
    ours = dict(forecast.data)
    last = max(ours, default=forecast.medians[0][0] - 1)
    for name, series in hubs.series(target, cells):
        theirs = series[(series.index <= last) & (series.index > last - _COMPARED_DAYS)].to_dict()
        if common := [day for day in ours if day in theirs]:
            own, hub = (sum(values[day] for day in common) for values in (ours, theirs))
            small = _small(forecast, target)
            if max(own, hub) + small > _REVISED * (min(own, hub) + small):
                day = max(common, key=lambda day: abs(ours[day] - theirs[day]))
                return True, (
                    f"The data are not the hub's: for {DATES.text(day)} they come to {ours[day]:.4g}, and {name} has "
                    f"{theirs[day]:.4g}. Check the column, its unit, the location and the target."
                )
            return True, None
        if theirs:
            return True, _leap(forecast, target, theirs, f"the last values in {name}")
    return False, None


def _leap(forecast: Outline, target: Target, data: Mapping[int, float], called: str) -> str | None:
    if not data:
        return None
    last = max(data)
    recent = [max(value, 0.0) for day, value in data.items() if day > last - _RECENT_DAYS]
    low, high, small = min(recent), max(recent), _small(forecast, target)
    for (day, median), (_, tail) in zip(forecast.medians, forecast.tails, strict=True):
        factor = _FIRST_WEEK * _EACH_FURTHER_WEEK ** min(max((day - last - 1) // 7, 0), 50)
        vanishes = not targets.is_count(target) and tail <= 0 < low
        if vanishes or not (low + small) / factor <= max(median, 0.0) + small <= (high + small) * factor:
            what, value = "median", median
        elif tail > (high + small) * factor * _TAIL:
            what, value = f"{_TAIL_LEVEL:.1%} quantile", tail
        else:
            continue
        return (
            f"The {what} for {DATES.text(day)} is {value:.4g}, and {called} run from {low:.4g} to {high:.4g}. "
            "Check the last rows and the model's settings."
        )
    return None


def _small(forecast: Outline, target: Target) -> float:
    """A share that was zero throughout has no scale of its own, so a thousandth of the whole serves."""
    if targets.is_count(target):
        return _FEW
    return forecast.small or (targets.whole_of(target) or 1000.0) / 1000

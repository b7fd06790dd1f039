"""Dates along an axis, evenly spaced and as many as have room."""

import datetime

from matplotlib import dates, ticker
from matplotlib.axes import Axes

_DAY_LABEL, _MONTH_LABEL = 0.62, 0.48  # inches that "28 May" and "2024" need, with a gap
_MOST_LABELS = 9
_MONDAY = datetime.date(2024, 1, 1)
_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
_AT_ZERO = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]


def label_dates(axes: Axes, inches: float, *, with_year: bool = False) -> None:
    """Set the ticks of an x axis of this width, whose limits are set. ``with_year`` names the year in its corner."""
    first, last = axes.get_xlim()
    locator = _locator(last - first, inches)
    axes.xaxis_date()
    axes.xaxis.set_major_locator(locator)
    offsets = ["", "%Y", "%Y", "%Y", "%Y", "%Y"]
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, None, _FORMATS, offsets, _AT_ZERO, with_year))


def _locator(days: float, inches: float) -> ticker.Locator:
    """Matplotlib's own choice starts again each month, which puts the 29th beside the 1st."""
    least = days / _MOST_LABELS
    for step in (1, 2, 3, 7, 14):
        if step >= max(least, days * _DAY_LABEL / inches):
            return ticker.MultipleLocator(step, offset=dates.date2num(_MONDAY) % step)
    if days < 62:  # it may not hold the first days of two months
        return ticker.MultipleLocator(21)
    months = max(least, days * _MONTH_LABEL / inches) / 30
    for step in (1, 2, 3, 4, 6):
        if step >= months:
            return dates.MonthLocator(range(1, 13, step))
    return dates.YearLocator(int(months // 12) + 1)

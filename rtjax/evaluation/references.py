"""What a forecast is held against: the totals that came to pass, and a flat forecast of them."""

import numpy as np

from rtjax.data.observations import Counts, Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.results.forecasts import Forecast, observed

_DRAWS = 1000
_MEMORY = 182


def outcomes(final: Observations, forecast: Forecast) -> np.ndarray:
    """Each target's value in the final data, (target,). NaN unless their rows cover exactly its days."""
    counts = _rows(final, forecast)
    if "report_day" in final.table and not final.is_sampled(forecast.variable):  # the latest dates are still filling up
        reports = final.as_reported().table
        longest = (reports["report_day"] - reports["day"]).max()
        counts = Counts(*(column[counts.day <= reports["report_day"].max() - longest] for column in counts))
    if f"{forecast.variable}_least" in final.table:  # the middle of a suppressed count's range is no outcome
        members = forecast.members or [forecast.group if forecast.group in final.groups else None]
        hidden = np.concatenate([final.ranges(forecast.variable, member).day for member in members])
        counts = Counts(*(column[~np.isin(counts.day, hidden)] for column in counts))
    values = np.full(len(forecast.last), np.nan)
    for target, (first, last) in enumerate(zip(forecast.first, forecast.last, strict=True)):
        rows = (counts.day >= first) & (counts.day <= last)
        # A week is the rows dated within it, so a Monday that carries a weekend counts in the Monday's week.
        unbroken = rows.any() and np.all(np.diff(counts.day[rows]) == counts.span[rows][1:])
        if unbroken and counts.span[rows].sum() == last - first + 1:
            values[target] = counts.value[rows].sum()
    return values


def as_detectable(final: Observations, forecast: Forecast) -> Forecast:
    """A sample below its limit counts as the limit, so a forecast of less must too. Other forecasts are unchanged."""
    if not final.is_sampled(forecast.variable):
        return forecast
    limits = final.samples_of(forecast.group).set_index("day")["limit"].reindex(forecast.last, fill_value=0.0)
    return forecast._replace(draws=np.maximum(forecast.draws, limits.to_numpy()))


def flat_forecast(known: Observations, forecast: Forecast) -> Forecast | None:
    """The latest level, or the latest week's mean rate, carried forward. None without enough data.

    Its errors are those that the same rule made at the same lead in the past half year, with either sign.
    """
    counts = _rows(known, forecast)
    window = 1 if forecast.level or not known.calendar.counts_days else 7
    if len(counts.day) < 2:
        return None
    days = np.arange(max(counts.day[0] - counts.span[0] + 1, counts.day[-1] - _MEMORY), counts.day[-1] + 1)
    row = np.searchsorted(counts.day, days)
    has_row = days > counts.day[row] - counts.span[row]
    daily = np.interp(days, days[has_row], (counts.value / counts.span)[row][has_row])
    running = np.append(0, np.cumsum(daily))
    if len(days) <= window:
        return None

    lowest = -np.inf if forecast.variable not in VALUE_ROLES and counts.value.min() < 0 else 0.0
    draws = np.empty((_DRAWS, len(forecast.last)))
    for target, (first, last) in enumerate(zip(forecast.first, forecast.last, strict=True)):
        span, lead = min(last - first + 1, len(days)), last - days[-1]
        tried = min(lead, max((len(days) - window) // 2, 1))  # a short history offers only shorter leads
        ends = np.arange(max(window, span - tried), len(days) - tried + 1)
        errors = (running[ends + tried] - running[ends + tried - span]) / span
        errors -= (running[ends] - running[ends - window]) / window
        spread = np.quantile(np.append(errors, -errors), (np.arange(_DRAWS) + 0.5) / _DRAWS) * np.sqrt(lead / tried)
        draws[:, target] = np.maximum(daily[-window:].mean() + spread, lowest) * (last - first + 1)
    return forecast._replace(draws=draws)


def _rows(observations: Observations, forecast: Forecast) -> Counts:
    """A level is that of its own day, however far apart the rows are."""
    counts = observed(observations, forecast.variable, forecast.group, forecast.members)
    return counts._replace(span=np.ones_like(counts.span)) if forecast.level else counts

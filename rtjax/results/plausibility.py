"""Checks that hold for every model: a fit must be near its data, and its Rt and forecast must be possible."""

from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import STATISTICS, Posterior
from rtjax.data.observations import Calendar, Counts, Observations
from rtjax.data.role_table import RANGE_ROLES, VALUE_ROLES
from rtjax.data.series.low_end import low_days
from rtjax.epidemiology.durations import Duration
from rtjax.errors import Notice

HIGHEST_RT = 25.0  # measles, the most contagious disease known, has about 18
PEOPLE = 8e9

_MOST_RISE, _SMALL = 1e4, 1e6  # a forecast above this many times the largest count is impossible, unless it is small
_LEAST_ROWS, _MOST_ROWS, _MOST_CASES = 3, 0.25, 0.6  # missed rows, their share, and their share of what was counted
_LAST_ROWS = 4
_DRAWS = 500
# In days. The shortest mean generation time or serial interval in epiparameterDB is influenza's, 2.5.
_SHORTEST_GENERATION, _SHORTEST_BESIDE_WEEKS = 2.0, 2.5


def against_data(
    posterior: Posterior,
    observed: Mapping[str, np.ndarray],
    seen: Mapping[str, np.ndarray],
    calendar: Calendar,
    step_days: np.ndarray | None = None,
) -> Iterator[Notice]:
    """A posterior predictive check of an engine's draws, against values and masks by (step, ...).

    A row is missed if it is outside its 99% interval by a margin that matters, so a fit whose intervals are merely too
    narrow passes. ``step_days`` has the day of each step, which is needed where a day has several.
    """
    ends = np.searchsorted(posterior.days if step_days is None else step_days, posterior.days, side="right") - 1
    for name, mask in seen.items():
        steps = ends[ends < len(mask)]
        mask, values = np.asarray(mask)[steps], np.asarray(observed[name], float)[steps]
        draws = posterior.series.get(name)
        draws = None if draws is None else draws[:, :, : len(steps)]
        if draws is None or draws.shape[2:] != mask.shape or mask.sum() < _LEAST_ROWS:
            continue
        values, days = values[mask], posterior.days[np.nonzero(mask)[0]]
        lower, upper = np.quantile(_some(draws)[:, mask], [0.005, 0.995], axis=0)
        counted = bool(np.all(values >= 0) and np.all(values % 1 == 0))
        margin = 0.2 * np.abs(values) + 2 if counted else np.maximum(0.2 * np.std(values), (upper - lower) / 4)
        missed = (values < lower - margin) | (values > upper + margin)
        last = days >= np.unique(days)[-_LAST_ROWS:][0]
        weighty = counted and values[missed].sum() > _MOST_CASES * values.sum()
        if missed.sum() >= _LEAST_ROWS and (missed.mean() > _MOST_ROWS or weighty or missed[last].all()):
            message = (
                f"The fit misses {missed.sum()} of the {len(missed)} rows of {name} by far, on "
                f"{calendar.labels(days[missed], 4)}. Check those rows and the settings, or try another model."
            )
            yield Notice("misses-data", message, "unreliable")


def impossible(posterior: Posterior, observations: Observations) -> Iterator[Notice]:
    """An Rt that no disease has, or a forecast that no population could give."""
    calendar, ahead = observations.calendar, posterior.days > observations.last_day
    advice = "Check the generation time, the time step and the last rows of the data."
    rt = np.where(ahead, np.nan, _highest_medians(posterior, "rt"))
    informed = np.flatnonzero(np.isfinite(rt) & (posterior.days < (posterior.partial_from or np.inf)))
    if len(informed) and rt[step := informed[-1]] > HIGHEST_RT:
        message = f"Rt comes out at {rt[step]:,.0f} on {calendar.label(posterior.days[step])}, which no disease has."
        yield Notice("impossible-rt", f"{message} {advice}", "unreliable")
    elif len(wild := posterior.days[informed[rt[informed] > HIGHEST_RT]]):
        message = f"Rt is above {HIGHEST_RT:.0f} on {calendar.labels(wild)}, which no disease has by itself."
        yield Notice("extreme-rt", f"{message} Imported cases, a common source or the start of testing can cause that.")
    for role in (role for role in VALUE_ROLES if role in observations.roles and role in posterior.series):
        highest = np.nanmax(np.append(_highest_medians(posterior, role, ahead), 0.0))
        largest = observations.table[role].max()
        if highest > min(max(_SMALL, _MOST_RISE * largest), PEOPLE + largest):
            message = f"The forecast of {role} reaches {highest:.2g}, which is not possible. {advice}"
            yield Notice("impossible-forecast", f"{message} If they are right, shorten --horizon.", "unreliable")


def short_generation(generation_time: object, observations: Observations) -> Iterator[Notice]:
    """A generation time that no disease has in days. Those who hold weekly or monthly rows often give it in theirs."""
    if not isinstance(generation_time, Duration) or not observations.calendar.counts_days:
        return
    days = np.unique(observations.table["day"])
    coarse = len(days) > 1 and np.median(np.diff(days)) >= 7
    mean, sd = generation_time.mean, generation_time.sd
    if mean < (_SHORTEST_BESIDE_WEEKS if coarse else _SHORTEST_GENERATION):
        in_days = "a table by day" if generation_time.table else Duration(generation_time.family, 7 * mean, 7 * sd)
        message = (
            f"The generation time has a mean of {mean:.3g} days, less than influenza's. All times are in days, "
            f"whatever the rows cover. If it is in weeks, Rt is far too close to 1: give {in_days}, and delays in days."
        )
        yield Notice("short-generation-time", message)


def low_end(model: Any, observations: Observations, sites: Container[str] = ()) -> Iterator[Notice]:
    """Last counts that look incomplete, unless a triangle or a model's ``truncation`` or ``holidays`` explain them.

    A fit with ``_cases_fall`` among its ``sites`` has weighed that for its cases, and speaks for itself.
    """
    calendar = observations.calendar
    if model.needs.own or "report_day" in observations.table or getattr(model, "truncation", None) is not None:
        return
    holidays = [calendar.day(date) for date in getattr(model, "holidays", ())]
    for role in (role for role in RANGE_ROLES if role in observations.roles and role not in model.needs.levels):
        if f"_{role}_fall" in sites:
            continue
        rows = pd.DataFrame(observations.counts(role)._asdict()).groupby("day", as_index=False)
        days = low_days(Counts(*(c.to_numpy() for _, c in rows.agg({"span": "max", "value": "sum"}).items())))
        if len(days) and not np.isin(days, holidays).any():
            message = (
                f"The {role} of {calendar.labels(days)} fall further and faster than the series has done before. If "
                "they are incomplete, or fall on a holiday, the latest Rt and the forecast are too low. Leave them out "
                "with --end, or give the model renewal its setting truncation or holidays."
            )
            yield Notice("low-last-days", message)


def _some(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(-1, *draws.shape[2:])
    return flat[:: max(len(flat) // _DRAWS, 1)]


def _highest_medians(posterior: Posterior, name: str, days: np.ndarray | slice = slice(None)) -> np.ndarray:
    """By day, over the groups; NaN on a day without a value."""
    if name in posterior.exact:
        medians = posterior.exact[name][days][..., STATISTICS.index("median")]
    elif name in posterior.series:
        medians = np.median(_some(posterior.series[name])[:, days], axis=0)
    else:
        return np.full(len(posterior.days[days]), np.nan)
    return medians if medians.ndim == 1 else np.fmax.reduce(medians, axis=1)

"""A fit's forecasts as totals over days or weeks, and as the table of ``forecasts.csv``."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar, Counts, Observations
from rtjax.data.role_table import SHARE, TABLE, VALUE_ROLES
from rtjax.data.series.cleaning import clean
from rtjax.errors import InputError, suggest
from rtjax.results.estimates import ALL, by_group

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
COLUMNS = [
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
]

_RANKS = {name: role.export_rank for name, role in TABLE.items() if role.export_rank is not None}
_PREFERRED = sorted(_RANKS, key=_RANKS.__getitem__)
_HUB_WORDS = {name: role.hub_word for name, role in TABLE.items() if role.hub_word}
_SATURDAY = 5


class Forecast(NamedTuple):
    """Of one variable and group from one origin. Each target is the total from its ``first`` to its ``last`` day."""

    variable: str
    group: str
    level: bool
    """Whether a target is instead the value as it stands on its last day."""
    weekly: bool
    origin: int
    first: np.ndarray
    last: np.ndarray
    draws: np.ndarray
    """(draw, target)."""
    members: tuple[str, ...] = ()
    """The data's groups that add up to ``group``, where the model has merged some or left some out."""
    unit: str = "day"
    """What ``origin``, ``first`` and ``last`` count."""

    @property
    def target(self) -> str:
        kind = "" if self.variable == "active" else "cum " if self.level else "inc "
        kind = kind if self.variable in VALUE_ROLES else ""
        unit = "wk" if self.weekly or self.unit == "week" else self.unit
        return f"{unit} {kind}{_HUB_WORDS.get(self.variable, self.variable)}"

    @property
    def horizon(self) -> np.ndarray:
        """In days, or in weeks from 1 for the first that ends after the origin."""
        return (self.last - self.origin + 6) // 7 if self.weekly else self.last - self.origin

    @property
    def quantiles(self) -> np.ndarray:
        """(target, level)."""
        return np.quantile(self.draws, LEVELS, axis=0).T

    def location(self, series: str) -> str:
        return series if self.group == ALL else self.group if series == ALL else f"{series}/{self.group}"


def forecast_table(
    posterior: Posterior,
    observations: Observations,
    *,
    weekly: bool = False,
    levels: tuple[str, ...] = (),
    location: str = ALL,
    variable: str | None = None,
) -> pd.DataFrame:
    """The forecast in the columns of ``forecasts.csv``. ``levels`` are the roles that the model reads as levels."""
    found = forecasts(posterior, observations, weekly=weekly, levels=levels, variable=variable)
    return pd.concat([hub_rows(each, observations.calendar, location) for each in found], ignore_index=True)


def hub_rows(forecast: Forecast, calendar: Calendar, series: str) -> pd.DataFrame:
    """A row for each target and quantile level."""
    targets = np.repeat(np.arange(len(forecast.last)), len(LEVELS))
    values = (
        calendar.dates(np.full(len(targets), forecast.origin)),
        forecast.target,
        forecast.horizon[targets],
        calendar.dates(forecast.last[targets]),
        forecast.location(series),
        "quantile",
        np.tile(LEVELS, len(forecast.last)),
        forecast.quantiles.ravel(),
    )
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def forecasts(
    posterior: Posterior,
    observations: Observations,
    *,
    weekly: bool = False,
    levels: tuple[str, ...] = (),
    variable: str | None = None,
    origin: int | None = None,
    week_ends: int = _SATURDAY,
) -> list[Forecast]:
    """One for each group, of the days after ``origin``: by default the last day of data. Monday is weekday 0."""
    origin = observations.last_day if origin is None else origin
    known = forecast_variables(posterior, observations, origin)
    if variable is not None and variable not in known:
        raise InputError(f"This fit has no forecast of {variable!r}. {suggest(variable, known)}")
    variable = variable or known[0]
    series = posterior.series[variable]
    series = series.reshape(-1, *series.shape[2:])
    groups = by_group(posterior, series, 2)
    level = variable == "active" or variable in levels
    if variable == SHARE and weekly and np.isfinite(series[0, -7:]).all():
        raise InputError(f"Daily shares do not add up to a week's. Give weekly rows of {SHARE}, or leave out --weekly.")
    if variable not in VALUE_ROLES and not weekly:  # a user's site that has a value on every step is no sum over rows
        level = level or bool(np.isfinite(series[0]).all())
    merged = posterior.tables.get("group_members", pd.DataFrame(columns=["group", "member"]))
    found = []
    for group, draws in groups.items():
        has_value = np.isfinite(draws[0])
        day, draws = posterior.days[has_value], draws[:, has_value].astype(float)
        if np.any(day > origin):
            rows = Forecast(variable, group, level, weekly, origin, day if level else _first_days(day), day, draws)
            members = tuple(merged["member"][merged["group"] == group])
            rows = rows._replace(members=members, unit=observations.calendar.unit)
            found.append(_targets(rows, observations, week_ends))
    if not any(len(each.last) for each in found):
        raise InputError("The forecast does not reach the end of a week. Give a --horizon of 7 days or more.")
    return found


def forecast_variables(posterior: Posterior, observations: Observations, origin: int | None = None) -> list[str]:
    """The observed roles and sites that have a forecast, with the one that is exported by default first."""
    ahead = posterior.days > (observations.last_day if origin is None else origin)
    observed_too = dict.fromkeys((*_PREFERRED, *(role for role in observations.roles if role not in VALUE_ROLES)))
    known = [r for r in observed_too if r in posterior.series and np.isfinite(posterior.series[r][0, 0, ahead]).any()]
    if not known:
        raise InputError("This fit has no forecast of any count. Use a model that forecasts, and a longer --horizon.")
    return known


def observed(observations: Observations, variable: str, group: str = ALL, members: tuple[str, ...] = ()) -> Counts:
    """The data of a forecast variable. A group's ``members`` add up to it on the days on which each has a row."""
    table = observations.table
    if observations.is_sampled(variable):
        return observations.counts(variable, group)
    if variable == "active" and "active" not in table and {"cases", "recovered"} <= set(table):
        table = table.assign(active=table["cases"] - table["recovered"] - table.get("deaths", 0), active_span=1)
    if variable in table and "group" not in table:
        return Observations(table).counts(variable)
    members = members or (observations.groups if group == ALL and ALL not in observations.groups else (group,))
    if variable not in table or not set(members) <= set(observations.groups):
        return Counts(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    if len(members) == 1:
        return Observations(table).counts(variable, members[0])
    days = table[table["group"].isin(members)].groupby("day")
    total = days[variable].sum(min_count=len(members)).dropna()
    return Counts(
        total.index.to_numpy(int), days[f"{variable}_span"].max()[total.index].to_numpy(int), total.to_numpy()
    )


def _first_days(last: np.ndarray) -> np.ndarray:
    """A count in a posterior covers the days since the one before it."""
    gaps = np.diff(last)
    return last - np.append(gaps[0] if len(gaps) else 1, gaps) + 1


def _targets(rows: Forecast, observations: Observations, week_ends: int) -> Forecast:
    ahead = rows.last > rows.origin
    if not observations.calendar.counts_days:  # a user's model with steps of its own, each of which is a target
        return rows._replace(weekly=False, first=rows.first[ahead], last=rows.last[ahead], draws=rows.draws[:, ahead])
    ends_week = observations.calendar.weekday(rows.last) == week_ends
    span = np.median((rows.last - rows.first + 1)[ahead])
    counts = observed(observations, rows.variable, rows.group, rows.members)
    # Daily rows of zeros around one report a week are still a daily file, whose weeks end on Saturday.
    padded = len(counts.day) > 14 and counts.span[-14:].max() == 1 and np.sum(counts.value[-14:] == 0) >= 10
    if rows.weekly and not rows.level and (span < 7 or padded):
        return _weeks(rows, counts, observations, week_ends)
    kept = ahead & ends_week if rows.weekly and rows.level else ahead
    weekly = bool(rows.weekly if rows.level else span == 7)
    return rows._replace(weekly=weekly, first=rows.first[kept], last=rows.last[kept], draws=rows.draws[:, kept])


def _weeks(rows: Forecast, counts: Counts, observations: Observations, week_ends: int) -> Forecast:
    """Sums of draws over each week. Days of the first week that are already reported count as reported."""
    calendar = observations.calendar
    # A week's last day that has no row of its own is still covered, by a report of the next week.
    reach = rows.last[-1] + (rows.last - rows.first)[rows.last > rows.last[-1] - 7].max()
    days = np.arange(rows.origin + 1, reach + 1)
    carried = ~np.isin(calendar.weekday(days), calendar.weekday(rows.last[rows.last > rows.last[-1] - 7]))
    covered = (days <= rows.last[-1]) | (np.cumsum(~carried & (days > rows.last[-1])) == 0)
    ends = days[(calendar.weekday(days) == week_ends) & covered]

    reported = np.full(len(counts.day), "report_day" not in observations.table)
    if len(counts.day) and len(cleaned := clean(counts, calendar, rows.variable)[0].day):
        reported &= (counts.day <= cleaned[-1]) | (counts.value != 0)  # trailing zeros may only be late
    totals = np.zeros((len(rows.draws), len(ends)))
    for week, end in enumerate(ends):
        used = reported & (counts.day > end - 7) & (counts.day <= end)
        taken = [
            d for day, n in zip(counts.day[used], counts.span[used], strict=True) for d in range(day - n + 1, day + 1)
        ]
        drawn = (rows.last > end - 7) & (rows.last <= end) & ~np.isin(rows.last, taken)
        totals[:, week] = np.maximum(counts.value[used].sum() + rows.draws[:, drawn].sum(axis=1), 0)
    return rows._replace(first=ends - 6, last=ends, draws=totals)

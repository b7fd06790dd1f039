"""How big, and when: totals, peaks and the chance of passing a level, each from whole trajectories of the forecast."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtjax.contracts.posterior import STATISTICS
from rtjax.data.role_table import SHARE, VALUE_ROLES
from rtjax.errors import InputError, suggest
from rtjax.results import findings
from rtjax.results.estimates import ALL, by_group, statistics
from rtjax.results.forecasts import forecast_variables
from rtjax.results.record import Record

COLUMNS = ("variable", "group", "outcome", *STATISTICS, "date", "date_lower_90", "date_upper_90", "level", "chance")

_LEVELS = ("active", "occupancy", "concentration", SHARE)


class Trajectories(NamedTuple):
    """The forecast's rows of one variable and group."""

    days: np.ndarray
    draws: np.ndarray  # (draw, row)
    adds_up: bool
    """Whether the rows are new counts, so that they have a total."""


def require_current(record: Record) -> None:
    if not record.posterior.forecast and record.model_name == "renewal":
        raise InputError(
            "This fit was saved by an earlier release, which kept too little to answer this. Fit it again; its "
            "estimates and its own forecast can still be read."
        )


def variables(record: Record) -> list[str]:
    """Those that have outcomes, with the main one first."""
    return list(
        dict.fromkeys([*forecast_variables(record.posterior, record.observations), *findings.projected(record)])
    )


def trajectories(record: Record, variable: str) -> dict[str, Trajectories]:
    """By group."""
    posterior, found = record.posterior, {}
    ahead = posterior.days > record.observations.last_day
    series = posterior.series[variable][:, :, ahead]
    counted = variable in VALUE_ROLES or variable.startswith("projected_") or variable == "infections"
    counted = counted or f"{variable}_overdispersion" in posterior.parameters  # renewal's count of the user's own
    for group, draws in by_group(posterior, series.reshape(-1, *series.shape[2:]), 2).items():
        if (rows := np.isfinite(draws[0])).any():
            adds_up = counted and variable not in (*_LEVELS, *record.levels)
            found[group] = Trajectories(posterior.days[ahead][rows], draws[:, rows].astype(float), adds_up)
    return found


def outcomes_table(record: Record, variable: str | None, above: object) -> pd.DataFrame:
    require_current(record)
    known = variables(record)
    others = [name for name in ("infections", "rt") if name in record.posterior.series]
    chosen = known if variable is None else [variable]
    levels = dict(above) if isinstance(above, Mapping) else {} if above is None else {chosen[0]: above}
    for name in (*chosen, *levels):
        if name not in (*known, *others):
            raise InputError(f"This fit has no forecast of {name!r:.40}. {suggest(str(name), [*known, *others])}")
    for level in levels.values():
        if isinstance(level, bool) or not isinstance(level, numbers.Real) or not np.isfinite(float(level)):
            raise InputError(
                f'above cannot be {level!r:.40}. Give a number, or one for each variable: {{"cases": 100}}.'
            )
    rows = [
        {"variable": name, "group": group} | row
        for name in dict.fromkeys((*chosen, *levels))
        for group, own in trajectories(record, name).items()
        for row in _rows(record, own, levels.get(name), findings.averted(record).get(name) if group == ALL else None)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _rows(record: Record, own: Trajectories, level: Any, averted: np.ndarray | None) -> Iterator[dict[str, Any]]:
    def summarised(outcome: str, draws: np.ndarray) -> dict[str, Any]:
        return {"outcome": outcome} | dict(zip(STATISTICS, statistics(draws.reshape(1, -1)), strict=True))

    total, peak = own.draws.sum(axis=1), own.draws.max(axis=1)
    end = {"date": record.calendar.dates(own.days)[-1]}
    if own.adds_up:
        yield summarised("total", total) | end
    if averted is not None:
        yield summarised("averted", averted) | end
    yield summarised("peak", peak) | _peak_dates(record, own)
    if level is not None:
        yield {"outcome": "peak_above", "level": float(level), "chance": np.mean(peak > level)}
        if own.adds_up:
            yield {"outcome": "total_above", "level": float(level), "chance": np.mean(total > level)}


def _peak_dates(record: Record, own: Trajectories) -> dict[str, Any]:
    """Rows that tie share their draw's weight. A draw of only zeros has no peak, and if most are so there is none."""
    draws = own.draws[own.draws.any(axis=1)]
    if 2 * len(draws) < len(own.draws):
        return {}
    highest = draws == draws.max(axis=1, keepdims=True)
    shares = np.cumsum(np.mean(highest / highest.sum(axis=1, keepdims=True), axis=0))
    days = own.days[np.searchsorted(shares, [0.5, 0.05, 0.95])]
    return dict(zip(("date", "date_lower_90", "date_upper_90"), record.calendar.dates(days), strict=True))

"""Forecasts side by side: a column for each scenario, on shared scales."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rtjax.contracts.posterior import STATISTICS
from rtjax.errors import InputError, suggest
from rtjax.results import figures, outcomes, panels
from rtjax.results.draws import observed_values
from rtjax.results.estimates import ALL, statistics
from rtjax.results.record import Record
from rtjax.results.text import number

_MOST, _LEAST_PAST = 6, 42  # scenarios; days of data
_COLUMN, _GAP, _LEFT, _HEAD, _PANEL, _ROW = 3.1, 0.55, 0.65, 1.15, 1.55, 2.3  # inches


def scenario_figure(
    records: Mapping[str, Record], variable: str | None = None, new_figure: Callable[..., Figure] = Figure
) -> Figure:
    """Rt, a variable of the data, and its total since the data ended."""
    if not 0 < len(records) <= _MOST:
        raise InputError(f"Give from 1 to {_MOST} fits to show side by side.")
    first = next(iter(records.values()))
    if len({record.observations.digest() for record in records.values()}) > 1:
        raise InputError("Scenarios must be forecasts of the same data. Make each from one fit, with Fit.forecast.")
    known = [
        name for name in outcomes.variables(first) if all(name in own.posterior.series for own in records.values())
    ]
    if (variable := variable or known[0]) not in known:
        raise InputError(f"These fits have no forecast of {variable!r:.40}. {suggest(str(variable), known)}")
    group, rows = next(iter(outcomes.trajectories(first, variable).items()))
    titles = {"rt": "Rt"} if first.has_rt else {}
    titles[variable] = figures.title_of(first, variable) + ("" if group == ALL else f": {group}")
    titles |= {"": "Total since the data ended"} if rows.adds_up else {}
    end, last = max(record.posterior.days[-1] for record in records.values()), first.observations.last_day
    days = max(first.posterior.days[0], last - max(end - last, _LEAST_PAST)), end

    width, height = max(_LEFT + len(records) * (_COLUMN + _GAP) - 0.25, 6.5), _HEAD + len(titles) * _ROW + 0.2
    figure, shown = new_figure(figsize=(width, height), facecolor="white"), set[str]()
    for row, (name, title) in enumerate(titles.items()):
        top = height - _HEAD - row * _ROW - 0.36
        tables = [_table(record, name, variable, group, days[0]) for record in records.values()]
        data_days, values = observed_values(first, name, group) if name == variable else (np.zeros(0, int), np.zeros(0))
        data_days, values = data_days[data_days >= days[0]], values[data_days >= days[0]]
        limits = panels.limits(pd.concat(tables), [np.ones(1) if name == "rt" else values])
        for column, table in enumerate(tables):
            left = _LEFT + column * (_COLUMN + _GAP)
            axes = figures.axes_at(figure, left, top, _COLUMN, _PANEL)
            shown |= panels.ribbons(axes, table) | ({"data"} if len(values) else set())
            axes.plot(panels.positions(first.calendar.dates(data_days)), values, **panels.DATA, zorder=4)
            if name == "rt":
                axes.axhline(1, color=panels.GREY, linewidth=0.9, zorder=1.5)
            axes.set_ylim(*limits)
            panels.dress(axes, first, days)
            final = table.iloc[-1]
            total = (
                f"Total ahead: {number(final['median'])} ({number(final['lower_90'])} to {number(final['upper_90'])})"
            )
            figures.write(figure, left, top + 0.09, panels.shortened(title if name else total, 44), size=9.5)
    for column, (label, record) in enumerate(records.items()):
        style = {"size": 11, "weight": "bold"} | ({} if record.reliable else {"color": panels.RED})
        text = panels.shortened(label if record.reliable else f"UNRELIABLE: {label}", 34)
        figures.write(figure, _LEFT + column * (_COLUMN + _GAP), height - _HEAD + 0.05, text, **style)
    figures.heading(figure, first, _LEFT)
    figures.legend(figure, shown, height - 0.42)
    return figure


def _table(record: Record, name: str, variable: str, group: str, first_day: int) -> pd.DataFrame:
    """Rows as in the estimates. Without a ``name``, those of the variable's running total."""
    if name:
        table = record.estimates
        chosen = (table["variable"] == name) & (table["group"] == (group if name == variable else ALL))
        return table[chosen & (table["date"] >= record.calendar.dates(first_day))]
    rows = outcomes.trajectories(record, variable)[group]
    running = np.cumsum(np.pad(rows.draws, ((0, 0), (1, 0))), axis=1)
    dates = record.calendar.dates(np.append(record.observations.last_day, rows.days))
    return pd.DataFrame(statistics(running[None]), columns=STATISTICS).assign(
        date=dates, variable=variable, kind="forecast"
    )

"""The paper's figures, one sheet for each data set."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import rtjax

BLUE, PURPLE = "#1f6fb2", "#8e44ad"
RATES = {"infection_rate": "Infection rate a day", "recovery_rate": "Recovery rate a day"}


def _band(axes: Axes, rows: pd.DataFrame, colour: str, label: str | None) -> None:
    axes.fill_between(rows["date"], rows["lower_90"], rows["upper_90"], color=colour, alpha=0.2, linewidth=0)
    axes.plot(rows["date"], rows["mean"], color=colour, label=label)


def _estimates(axes: Axes, fit: rtjax.Fit, variable: str) -> None:
    for kind, rows in fit.estimates().query(f"variable == '{variable}'").groupby("kind"):
        _band(axes, rows, PURPLE if kind == "forecast" else BLUE, f"{kind}, 90% band")


def _finish(axes: Axes, title: str) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
    if axes.get_ylim()[1] > 1000:
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=9)


def real(fit: rtjax.Fit, ahead: pd.DataFrame) -> Figure:
    """Figures 6 to 8, or 9 to 11: the data, the two rates, and the forecast from each origin."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    counts, forecast, *rates = figure.subplots(2, 2).flat
    table = fit.observations.table
    dates = fit.observations.calendar.dates(table["day"])
    counts.plot(dates, table["active"], color=BLUE, label="active")
    counts.plot(dates, table["recovered"] + table["deaths"], color="grey", label="recovered or dead")
    _finish(counts, "Reported cases")
    for place, (_, rows) in enumerate(ahead.groupby("origin")):
        _band(forecast, rows, PURPLE, None if place else "forecast, 90% band")
    shown = dates >= ahead["origin"].min() - pd.Timedelta(days=14)
    forecast.plot(dates[shown], table["active"][shown], "k.", markersize=3, label="reported")
    _finish(forecast, "Active cases: 14 days from every fifth day")
    for axes, (variable, title) in zip(rates, RATES.items(), strict=True):
        _estimates(axes, fit, variable)
        _finish(axes, title)
    return figure


def synthetic(data: pd.DataFrame, whole: rtjax.Fit, early: rtjax.Fit) -> Figure:
    """Figures 1 to 5: the rates over all days, and the forecast from part of them."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = [(whole, *item) for item in RATES.items()]
    panels += [(early, "infection_rate", "Infection rate, forecast"), (early, "active", "Active cases, forecast")]
    for axes, (fit, variable, title) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        _estimates(axes, fit, variable)
        axes.plot(data["date"], data[f"true_{variable}"], "k--", linewidth=1, label="simulated truth")
        _finish(axes, title)
    return figure

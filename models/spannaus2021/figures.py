"""The paper's four figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure
from tables import LEVELS, Fits, unknowns

import rtjax
from rtjax.inference import convergence


def draw_all(fits: Fits, data: dict[str, pd.DataFrame], forecast: pd.DataFrame, out: Path) -> None:
    figures = {
        "figure-1-data": _data(data),
        "figure-2-contact-rate": _contact_rates(fits, list(data)),
        "figure-3-correlations": _correlations(fits, list(data)),
        "figure-4-cases": _cases(fits, data, forecast),
    }
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.png", dpi=80)


def _grid(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, np.ndarray]:
    figure = Figure((5.6 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _title(state: str) -> str:
    return state.replace("-", " ").title()


def _bands(axes: Axes, fit: rtjax.Fit, variable: str) -> None:
    draws = fit.posterior.series[variable]
    valued = np.isfinite(draws[0, 0])
    dates, draws = fit.observations.calendar.dates(fit.posterior.days)[valued], draws[:, :, valued]
    lowest, low, median, high, highest = np.quantile(draws, list(LEVELS.values()), axis=(0, 1))
    axes.fill_between(dates, lowest, highest, color="0.87", label="95% interval")
    axes.fill_between(dates, low, high, color="0.68", label="75% interval")
    axes.plot(dates, median, color="black", linewidth=1, label="median")
    axes.plot(dates, draws.mean(axis=(0, 1)), ":", color="tab:red", label="mean")
    axes.xaxis.set_major_formatter(DateFormatter("%b"))


def _data(data: dict[str, pd.DataFrame]) -> Figure:
    figure, ((axes,),) = _grid(1, 1)
    for state, table in data.items():
        axes.plot(table["date"], table["cases"], ".-", label=_title(state))
    axes.set(ylabel="Cases a week", xlabel="2020")
    axes.xaxis.set_major_formatter(DateFormatter("%b"))
    axes.legend(frameon=False)
    return figure


def _contact_rates(fits: Fits, states: list[str]) -> Figure:
    figure, (row,) = _grid(1, len(states))
    for axes, state in zip(row, states, strict=True):
        _bands(axes, fits[state, "sir-varying"], "contact_rate")
        axes.set(title=f"{_title(state)}, sir-varying", ylabel="Contact rate, a day")
    row[0].legend(frameon=False)
    return figure


def _correlations(fits: Fits, states: list[str]) -> Figure:
    figure, grid = _grid(2, len(states), 5.2)
    for row, model in zip(grid, ("sir-varying", "seir-constant"), strict=True):
        for axes, state in zip(row, states, strict=True):
            names, draws = unknowns(fits[state, model])
            image = axes.imshow(convergence.correlation(draws), cmap="RdBu_r", vmin=-1, vmax=1)
            labels = [name.replace("contact_rate_week_", "β") for name in names]
            axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=7)
            axes.set_yticks(range(len(names)), labels, fontsize=7)
            axes.set_title(f"{_title(state)}, {model}")
    figure.colorbar(image, ax=grid, shrink=0.5, label="Posterior correlation")
    return figure


def _cases(fits: Fits, data: dict[str, pd.DataFrame], forecast: pd.DataFrame) -> Figure:
    figure, grid = _grid(2, len(data))
    for (top, bottom), (state, table) in zip(grid.T, data.items(), strict=True):
        own = forecast[forecast["state"] == state]
        shown = table[table["date"] <= own["date"].max()]
        _bands(top, fits[state, "sir-varying"], "cases")
        top.plot(shown["date"], shown["cases"], ".", color="tab:blue", label="reported")
        top.set(title=f"{_title(state)}, sir-varying", ylabel="Cases a week")
        bottom.vlines(own["model"], own["lower_95"], own["upper_95"], color="0.87", linewidth=12)
        bottom.vlines(own["model"], own["lower_75"], own["upper_75"], color="0.68", linewidth=12)
        bottom.plot(own["model"], own["median"], "_", color="black", markersize=12)
        bottom.plot(own["model"], own["mean"], "^", color="tab:red")
        bottom.axhline(own["truth"].iloc[0], color="tab:blue")
        bottom.set(title=f"Forecast of the week to {own['date'].max():%d %B}", ylabel="Cases", xmargin=0.15)
    grid[0, 0].legend(frameon=False)
    return figure

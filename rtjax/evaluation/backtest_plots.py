"""The figures of a backtest."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtjax.evaluation.scores import FLAT
from rtjax.results.date_axis import label_dates

_PANELS = (
    ("wis_log", "WIS of log(1 + x); lower is better", None),
    ("wis", "WIS; lower is better", None),
    ("skill_log", "Skill against the flat forecast (log scale WIS)", 0.0),
    ("coverage_90", "Coverage of 90% intervals", 0.9),
    ("coverage_50", "Coverage of 50% intervals", 0.5),
    ("bias", "Bias; above 0 is too high", 0.0),
)
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MOST_LOCATIONS, _MOST_FANS = 12, 8


def scores_figure(summary: pd.DataFrame, unit: str, new_figure: Callable[..., Figure]) -> Figure:
    """Six scores by horizon, with a line for each model."""
    figure = new_figure(figsize=(11, 6.2), layout="constrained")
    models = list(summary["model"].unique())
    colours = {model: _COLOURS[i % len(_COLOURS)] for i, model in enumerate(m for m in models if m != FLAT)}
    for axes, (measure, title, ideal) in zip(figure.subplots(2, 3).ravel(), _PANELS, strict=True):
        lines = []
        for model in models:
            own = summary[summary["model"] == model]
            lines += axes.plot(own["horizon"], own[measure], "o-", markersize=3, color=colours.get(model, "0.6"))
        if ideal is None:
            axes.set_ylim(bottom=0)
        else:
            axes.axhline(ideal, color="0.2", linewidth=0.8, linestyle=":")
        if measure.startswith("coverage"):
            axes.set_ylim(0, 1.03)
            axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=1))
        axes.set_xlabel(f"Horizon, in {unit}")
        _finish(axes, title)
    if models:
        legend = figure.legend(lines, models, loc="outside lower center", ncols=min(len(models), 5), frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    else:
        figure.suptitle("No forecast could be scored: the data do not cover their days.")
    return figure


def forecasts_figure(forecasts: pd.DataFrame, scores: pd.DataFrame, new_figure: Callable[..., Figure]) -> Figure:
    """For each location, what happened and the forecasts from a few origins."""
    locations = list(forecasts["location"].unique())
    shown = locations[:_MOST_LOCATIONS]
    columns = 1 if len(shown) == 1 else 2 if len(shown) <= 4 else 3
    rows = -(-len(shown) // columns)
    figure = new_figure(figsize=(11, max(4.2, 2.4 * rows + 0.5)), layout="constrained")
    for place, location in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, columns, place)
        own = forecasts[forecasts["location"] == location]
        origins = own["reference_date"].unique()
        for origin in origins[:: int(np.ceil(len(origins) / _MOST_FANS))]:
            fan = own[own["reference_date"] == origin]
            fan = fan.pivot(index="target_end_date", columns="output_type_id", values="value")
            for lower, upper in ((0.05, 0.95), (0.25, 0.75)):
                axes.fill_between(fan.index, fan[lower], fan[upper], color=_COLOURS[0], alpha=0.18, linewidth=0)
            axes.plot(fan.index, fan[0.5], ".-", markersize=2, color=_COLOURS[0], linewidth=1.2)
        truth = scores[scores["location"] == location].groupby("target_end_date")["observed"].first()
        axes.plot(truth.index, truth, "o", markersize=2.5, color="0.1")
        highest = max(truth.fillna(0).max(), own.loc[own["output_type_id"] == 0.5, "value"].max()) or 1
        axes.set_ylim(0, min(axes.get_ylim()[1], 2 * highest))
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
        if truth.index.dtype.kind == "M":
            label_dates(axes, 11 / columns - 0.8, with_year=True)
        _finish(axes, location)
    more = f" The first {len(shown)} of {len(locations)} locations." if len(locations) > len(shown) else ""
    title = f"{forecasts['target'].iloc[0]}: medians with 50% and 90% intervals, and what was reported (dots).{more}"
    figure.suptitle(title, fontsize=10)
    return figure


def headed(figure: Figure, title: str) -> Figure:
    """With the user's title above all else."""
    figure.suptitle(f"{title}\n{figure.get_suptitle()}".strip(), fontsize=11, parse_math=False)
    return figure


def _finish(axes: Axes, title: str) -> None:
    axes.set_title(title[:60], loc="left", fontsize=10, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)

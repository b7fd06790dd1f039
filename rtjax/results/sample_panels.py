"""The panel of one site's wastewater: its samples over their fit, on a logarithmic scale."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from rtjax.results import panels
from rtjax.results.record import Record

BELOW_LIMIT = panels.DATA | {"marker": "v", "markersize": 4.5, "markerfacecolor": "white", "markeredgewidth": 0.8}

_MARGIN, _FURTHEST = 1.4, 10.0  # factors: around what is shown, and by which the fit may reach beyond the samples


def draw_samples(axes: Axes, record: Record, group: str) -> set[str]:
    """Returns what the legend must explain."""
    table, samples = record.estimates, record.observations.samples_of(group)
    rows = table[(table["variable"] == "concentration") & (table["group"] == group)]
    shown = panels.ribbons(axes, rows)
    x, values = panels.positions(record.calendar.dates(samples["day"])), samples["concentration"].to_numpy()
    below = (samples["least"] < samples["concentration"]).to_numpy()
    for key, chosen, style in (("data", ~below, panels.DATA), ("below-limit", below, BELOW_LIMIT)):
        if chosen.any():
            axes.plot(x[chosen], values[chosen], **style, zorder=4)
            shown.add(key)
    axes.set_yscale("log")
    axes.set_ylim(low_high := _range(rows, values))
    panels.dress(axes, record)
    decades = np.log10(low_high[1] / low_high[0])
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 0.8 else (1, 2, 5) if decades < 1.7 else (1, 3) if decades < 2.5 else (1,)
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    return shown


def _range(rows: pd.DataFrame, values: np.ndarray) -> tuple[float, float]:
    low = np.clip(rows["lower_50"].min(), values.min() / _FURTHEST, values.min())
    high = np.clip(rows["upper_50"].max(), values.max(), values.max() * _FURTHEST)
    return low / _MARGIN, high * _MARGIN

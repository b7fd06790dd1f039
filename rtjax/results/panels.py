"""One panel of a figure: a variable over time, or a heat map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rtjax.data.role_table import VALUE_ROLES
from rtjax.errors import InputError
from rtjax.results.date_axis import label_dates
from rtjax.results.draws import observed_values
from rtjax.results.estimates import ALL
from rtjax.results.record import SENSITIVITY_BAND, Record
from rtjax.results.terminal import printable
from rtjax.results.text import number

COLOURS = {"estimate": "#1f6fb2", "partial": "#d98200", "forecast": "#8a4fb0"}
INK, GREY, RED = "#1c2430", "#5b6573", "#b3261e"
OPACITY = {"90": 0.16, "50": 0.28}
DATA: dict[str, Any] = {"marker": "o", "markersize": 2.6, "linestyle": "", "color": INK, "markeredgewidth": 0}
OFF_SCALE: dict[str, Any] = DATA | {"marker": "D", "markersize": 4, "color": RED}
TRUTH: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.3}
BAND: dict[str, Any] = {"color": "#0b7a62", "linestyle": (0, (3, 2)), "linewidth": 1.1}

_REFERENCE = {"rt": 1.0, "shared_rt": 1.0, "variant_rt": 1.0, "others_rt": 1.0, "growth_rate": 0.0}
_MOST_ANNOTATED = 12


def draw_series(axes: Axes, record: Record, variable: str, group: str, truth: pd.DataFrame | None) -> set[str]:
    """Draw a variable's median and intervals, its data and its truth. Returns what the legend must explain."""
    table = record.estimates
    rows = table[(table["variable"] == variable) & (table["group"] == group)]
    shown = ribbons(axes, rows)
    others = []
    if variable in _REFERENCE:
        axes.axhline(_REFERENCE[variable], color=GREY, linewidth=0.9, zorder=1.5)
        others.append(np.array([_REFERENCE[variable]]))
    band = record.tables.get(SENSITIVITY_BAND)
    if band is not None and group == ALL and len(band := band[band["variable"] == variable]):
        others.append(band[["lower", "upper"]].to_numpy(float))
        axes.plot(positions(band["date"]), others[-1], **BAND)
        shown.add("band")
    if truth is not None and len(true := _truth(truth, record, variable, group)):
        others.append(true.to_numpy(float))
        axes.plot(positions(true.index), others[-1], **TRUTH)
        shown.add("truth")
    days, values = observed_values(record, variable, group)
    low, high = limits(rows, [*others, values])
    if len(days):
        x, inside = positions(record.calendar.dates(days)), (values >= low) & (values <= high)
        axes.plot(x[inside], values[inside], **DATA, zorder=4)
        axes.plot(x[~inside], np.clip(values[~inside], low, high), **OFF_SCALE, zorder=4, clip_on=inside.all())
        shown |= {"data"} if inside.all() else {"data", "off-scale"}
    axes.set_ylim(low, high)
    dress(axes, record)
    return shown


def draw_heat_map(axes: Axes, bar: Axes, table: pd.DataFrame, *, correlation: bool) -> None:
    """Draw a labelled square table, with its colour scale in ``bar``."""
    values = table.to_numpy(float)
    low, high = (-1.0, 1.0) if correlation else (min(0.0, values.min()), max(values.max(), 1e-12))
    image = axes.imshow(values, cmap="RdBu_r" if correlation else "Blues", vmin=low, vmax=high, aspect="auto")
    style: dict[str, Any] = {"fontsize": 9 if len(table) <= _MOST_ANNOTATED else 7, "parse_math": False}
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(table.shape[1]), [shortened(name, 24) for name in table.columns], **style, **slanted)
    axes.set_yticks(range(len(table)), [shortened(name, 24) for name in table.index], **style)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if len(table) <= _MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(values):
            text = f"{value:.2f}" if correlation else compact(float(f"{value:.3g}"))
            colour = "white" if abs(value) > 0.6 * high else INK
            axes.text(column, row, text, ha="center", va="center", fontsize=7.5, color=colour)
    axes.figure.colorbar(image, cax=bar, format=ticker.FuncFormatter(compact)).outline.set_visible(False)
    bar.tick_params(labelsize=9, length=0)


def shown_once(figure: Figure) -> Figure:
    """A notebook shows a returned figure, and would show one that is open a second time."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def compact(value: float, position: int | None = None) -> str:
    """A tick's label: 25k and 1.5M, so that no axis needs a wide margin or a factor in its corner."""
    for size, suffix in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e3 * size:
            return f"{value / size:.6g}{suffix}"
    return f"{round(value, 12) + 0.0:.6g}"


def shortened(text: object, most: int) -> str:
    line = " ".join(printable(number(text)).split())
    return line if len(line) <= most else f"{line[: most // 2]}…{line[-(most - most // 2 - 1) :]}"


def ribbons(axes: Axes, rows: pd.DataFrame) -> set[str]:
    shown = set()
    for kind, colour in COLOURS.items():
        index = np.flatnonzero(rows["kind"].to_numpy() == kind)
        if not len(index):
            continue
        part = rows.iloc[max(index[0] - 1, 0) : index[-1] + 1]  # from the day before, so that the kinds join
        x = positions(part["date"])
        for level, alpha in OPACITY.items():
            lower, upper = part[f"lower_{level}"].to_numpy(), part[f"upper_{level}"].to_numpy()
            if np.any(upper > lower):
                axes.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)
                shown.add("intervals")
        axes.plot(x, part["median"].to_numpy(), color=colour, linewidth=1.6, marker="o" if len(x) == 1 else "")
        shown.add(kind)
    return shown


def limits(rows: pd.DataFrame, others: list[np.ndarray]) -> tuple[float, float]:
    """Of the vertical axis, for rows of the estimates and the ``others`` that are drawn with them."""
    return _widened(*_range(rows), others)


def _range(rows: pd.DataFrame) -> tuple[float, float]:
    """Room for the intervals, but not for the few widest, which would flatten the rest."""
    median = rows["median"]
    inner, outer = rows["upper_50"].fillna(median), rows["upper_90"].fillna(median)
    high = min(outer.max(), max(1.25 * inner.max(), 1.1 * outer.quantile(0.85), median.max()))
    lowest = rows["lower_90"].fillna(median).min()
    counted = rows["variable"].iloc[0] in ("infections", "relative_infections", *VALUE_ROLES)
    low = 0.0 if (counted and median.min() >= 0) or 0 <= lowest < 0.15 * high else lowest
    return float(low), float(outer.max() if low < 0 else high)


def _widened(low: float, high: float, others: list[np.ndarray]) -> tuple[float, float]:
    """Widened for lines and points that are not far outside, with a margin."""
    span = high - low or max(abs(high), 1.0)
    values = np.concatenate([[low, high], *(part.ravel() for part in others)])
    near = values[(values >= (low - span if low else 0)) & (values <= high + span) | (values == 1)]
    low, high = near.min(), near.max()
    margin = 0.05 * (high - low or span)
    return low - (margin if low else margin / 3), high + margin


def _truth(truth: pd.DataFrame, record: Record, variable: str, group: str) -> pd.Series:
    if not isinstance(truth, pd.DataFrame) or "date" not in truth:
        raise InputError("truth must be a DataFrame with a column date, and columns such as true_rt.")
    column = f"true_{variable}"
    if "group" in truth:
        truth = truth[truth["group"].astype(str) == group]
    if column not in truth or (group != ALL and "group" not in truth):
        return pd.Series([], dtype=float)
    index = pd.to_datetime(truth["date"]) if record.calendar.dated else truth["date"]
    return truth[column].groupby(index.to_numpy()).first().dropna()


def positions(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values)
    return dates.date2num(values) if values.dtype.kind == "M" else values


def along_time(axes: Axes, times: pd.Series) -> None:
    """Dress an axes of the whole width whose x are the ``positions`` of these dates or numbers."""
    if times.dtype.kind == "M":
        label_dates(axes, 7.0, with_year=True)
    axes.grid(color="#e6e9ee", linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)


def dress(axes: Axes, record: Record, days: tuple[int, int] | None = None) -> None:
    """``days`` are the first and the last to show; by default, those of the fit."""
    width = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    ends = np.array(days or [record.posterior.days.min(), record.posterior.days.max()]) + [-1, 1]
    axes.set_xlim(*positions(record.calendar.dates(ends)))
    if record.calendar.dated:
        label_dates(axes, width)
    else:
        whole, unit = record.calendar.dates(ends).dtype.kind == "i", record.calendar.unit
        axes.xaxis.set_major_locator(ticker.MaxNLocator(8 if width > 4 else 3, integer=whole, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(("" if unit in ("year", "time") else f"{unit} ") + "{x:.8g}")
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6 if width > 4 else 4, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(compact))
    axes.tick_params(labelsize=9.5 if width > 4 else 8, colors=GREY, length=0, pad=4)
    axes.grid(color="#e6e9ee", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color("#b9c0ca")

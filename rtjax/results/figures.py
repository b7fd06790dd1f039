"""Figures of any posterior. They are laid out in inches by hand, as a layout engine would draw each twice."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtjax.data.role_table import TABLE
from rtjax.errors import InputError, suggest
from rtjax.results import findings, opening, panels, sample_panels, summary
from rtjax.results.estimates import ALL, group_labels, scalar_parameters
from rtjax.results.record import Record

CORRELATION = "correlation"

_WIDTH, _LEFT, _RIGHT, _DPI = 8.0, 0.65, 0.3, 130
_TITLE, _TICKS = 0.36, 0.32
_COLUMNS, _MOST_GROUPS, _MOST_PARAMETERS = 3, 24, 30
_TITLES = {
    "rt": "Reproduction number, Rt",
    "shared_rt": "The path of Rt that the regions share",
    "infections": "New infections",
    "relative_infections": "New infections, relative to their mean (no count of people)",
    "growth_rate": "Growth rate, per day",
    "variant_rt": "Rt of the variant",
    "others_rt": "Rt of all other variants",
    "variant_share": "The variant's share of new infections",
    "sequenced_share": "The variant's share of sequenced samples",
    "projected_admissions": "Admissions, projected from an assumed ratio",
    "projected_deaths": "Deaths, projected from an assumed ratio",
} | {name: role.label for name, role in TABLE.items()}


class _Row(NamedTuple):
    height: float
    """In inches, with its title and ticks."""
    draw: Callable[[Figure, float], set[str]]
    """Takes the height of the row's top, and returns what the legend must explain."""


def main_variables(record: Record) -> list[str]:
    """Those of the summary figure: Rt, the data, infections, and others if there is room."""
    present = list(record.estimates["variable"].unique())
    data = [role for role in record.observations.roles if role in present] + findings.projected(record)
    if "variant_dominance" in record.posterior.tables:
        data = [*(role for role in data if role != "variant"), "sequenced_share", "variant_rt"]
    main = [name for name in ("rt", "shared_rt", *data, "infections", "relative_infections") if name in present]
    return main + [name for name in present if name not in main][: max(0, 3 - len(main))]


def choices(record: Record) -> list[str]:
    """Everything that can be drawn."""
    correlation = [CORRELATION] if len(_varying(record)) > 1 else []
    return [*record.estimates["variable"].unique(), *record.posterior.matrices, *correlation]


def summary_figure(
    record: Record,
    variables: Sequence[str] | None = None,
    truth: pd.DataFrame | None = None,
    new_figure: Callable[..., Figure] = Figure,
) -> Figure:
    """A panel for each variable and group, and a heat map for each matrix and for ``correlation``."""
    rows = [row for name in variables or main_variables(record) for row in _rows(record, name, truth)]
    head = 0.95 + (0 if record.reliable else 0.32)
    height = head + sum(row.height for row in rows) + 0.3
    figure = new_figure(figsize=(_WIDTH, height), facecolor="white")
    top, shown = height - head, set()
    for row in rows:
        shown |= row.draw(figure, top)
        top -= row.height
    heading(figure, record, _LEFT)
    if not record.reliable:
        write(figure, _LEFT, height - 0.58, summary.UNRELIABLE, size=11.5, weight="bold", color=panels.RED)
    legend(figure, shown, height - head + 0.56)
    return figure


def heading(figure: Figure, record: Record, left: float) -> None:
    """The title at the top, and the data and method at the foot."""
    (width, height), title = figure.get_size_inches(), opening.title(record)
    room = width - left - _RIGHT
    size = float(np.clip(108 * room / len(title), 8, 14))
    write(figure, left, height - 0.3, panels.shortened(title, int(13.5 * room)), size=size, weight="bold")
    write(figure, left, 0.1, panels.shortened(summary.subject(record), int(17 * room)), size=8, color=panels.GREY)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script; the report's text has it
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


def title_of(record: Record, variable: str) -> str:
    spans = set(record.spans(variable))
    total = f", in {spans.pop()} days" if len(spans) == 1 and spans != {1} else ""
    own = variable if len(variable) < 3 else variable[0].upper() + variable[1:].replace("_", " ")
    title = "Concentration in wastewater" if record.observations.is_sampled(variable) else _TITLES.get(variable, own)
    title += total
    return title if record.calendar.counts_days else title.replace("per day", "per step")


def _rows(record: Record, name: str, truth: pd.DataFrame | None) -> list[_Row]:
    table = record.estimates
    groups = list(table.loc[table["variable"] == name, "group"].unique())
    if not groups:
        return [_heat_map_row(record, name)]
    parts = [group for group in groups if group != ALL]

    def row(height: float, groups: list[str], columns: int) -> _Row:
        return _Row(height, partial(_series_row, record, name, truth, groups, columns, height - _TITLE - _TICKS))

    rows = [row(2.65 if name == "rt" else 2.3, [ALL], 1)] if ALL in groups else []
    columns = 2 if len(parts) in (2, 4) else min(_COLUMNS, len(parts))
    starts = range(0, min(len(parts), _MOST_GROUPS), columns or 1)
    return [*rows, *(row(1.7, parts[start : start + columns], columns) for start in starts)]


def _series_row(
    record: Record,
    name: str,
    truth: pd.DataFrame | None,
    groups: list[str],
    columns: int,
    height: float,
    figure: Figure,
    top: float,
) -> set[str]:
    gap, shown = 0.55, set()
    width = (_WIDTH - _LEFT - _RIGHT - gap * (columns - 1)) / columns
    for column, group in enumerate(groups):
        left, whole = _LEFT + column * (width + gap), group == ALL
        axes = axes_at(figure, left, top - _TITLE, width, height)
        sampled = record.observations.is_sampled(name)
        short = "Rt" if name == "rt" else "Wastewater" if sampled else title_of(record, name)
        title = title_of(record, name) if whole else f"{short}: {group}"
        style = {"size": 11.5, "weight": "bold"} if whole else {"size": 9.5}
        write(figure, left, top - _TITLE + 0.09, panels.shortened(title, int(15 * width)), **style)
        if sampled:
            shown |= sample_panels.draw_samples(axes, record, group)
        else:
            shown |= panels.draw_series(axes, record, name, group, truth)
    return shown


def _heat_map_row(record: Record, name: str) -> _Row:
    if name not in choices(record):
        raise InputError(f"This fit has no {name!r} to plot. {suggest(str(name), choices(record))}")
    is_matrix = name in record.posterior.matrices
    if is_matrix:
        median = np.median(record.posterior.matrices[name], axis=(0, 1))
        table = pd.DataFrame(median, *(list(group_labels(record.posterior, size)) for size in median.shape))
        title = f"{title_of(record, name)}, from the row's group to the column's (median)"
    else:
        table, title = pd.DataFrame(_varying(record)).corr(), "Posterior correlation of the parameters"
    margin = 0.3 + 0.075 * min(24, max(len(str(label)) for label in table.index))
    side = min(1.0 + 0.34 * len(table), 4.6)

    def draw(figure: Figure, top: float) -> set[str]:
        left, width = _LEFT + margin - 0.3, min(1.2 * side, _WIDTH - _LEFT - margin - 0.7)
        write(figure, _LEFT, top - _TITLE + 0.09, panels.shortened(title, 76), size=11.5, weight="bold")
        axes = axes_at(figure, left, top - _TITLE, width, side)
        bar = axes_at(figure, left + width + 0.15, top - _TITLE, 0.13, side)
        panels.draw_heat_map(axes, bar, table, correlation=not is_matrix)
        return set()

    return _Row(_TITLE + side + 0.7 * margin, draw)


def _varying(record: Record) -> dict[str, np.ndarray]:
    """The first parameters that are not fixed, each as a flat array of draws."""
    scalars = {name: draws.ravel() for name, draws in scalar_parameters(record.posterior).items()}
    size = max(map(len, scalars.values()), default=0)
    names = [name for name, draws in scalars.items() if len(draws) == size and draws.min() != draws.max()]
    return {name: scalars[name] for name in sorted(names, key=lambda name: "[" in name)[:_MOST_PARAMETERS]}


def legend(figure: Figure, shown: set[str], top: float) -> None:
    def line(**style: Any) -> Line2D:
        return Line2D([], [], **style)

    shade = Patch(color=panels.GREY, alpha=0.3, linewidth=0)
    entries = {
        "estimate": ("Estimate", line(color=panels.COLOURS["estimate"])),
        "partial": ("From partial data", line(color=panels.COLOURS["partial"])),
        "forecast": ("Forecast", line(color=panels.COLOURS["forecast"])),
        "intervals": ("50% and 90% intervals", shade),
        "data": ("Data", line(**panels.DATA | {"markersize": 4})),
        "below-limit": ("Below the limit of detection", line(**sample_panels.BELOW_LIMIT)),
        "off-scale": ("Data off the scale", line(**panels.OFF_SCALE)),
        "truth": ("Truth", line(**panels.TRUTH)),
        "band": ("Sensitivity band (not a credible interval)", line(**panels.BAND)),
    }
    if chosen := [entry for key, entry in entries.items() if key in shown]:
        labels, handles = zip(*chosen, strict=True)
        one_line = sum(len(label) + 7 for label in labels) < 112
        figure.legend(
            handles,
            labels,
            loc="upper left",
            bbox_to_anchor=(_LEFT - 0.05, top),
            bbox_transform=figure.dpi_scale_trans,
            ncols=len(labels) if one_line else (len(labels) + 1) // 2,
            frameon=False,
            fontsize=9,
            borderaxespad=0,
            columnspacing=1.3,
            handlelength=1.6,
            handletextpad=0.5,
        )


def axes_at(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, (top - height) / up, width / across, height / up))
    # Matplotlib would measure every tick's label to find room for these three, although they are empty.
    axes.set_title("", y=1.0)
    axes.xaxis.set_label_coords(0.5, -0.15)
    axes.yaxis.set_label_coords(-0.07, 0.5)
    return axes


def write(figure: Figure, left: float, baseline: float, text: str, **style: Any) -> None:
    across, up = figure.get_size_inches()
    style.setdefault("color", panels.INK)
    figure.text(left / across, baseline / up, text, parse_math=False, **style)

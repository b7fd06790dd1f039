"""The results of maximum likelihood and of a profile, with their figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rtjax.errors import Notice
from rtjax.results.summary import UNRELIABLE, by_gravity
from rtjax.results.terminal import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS, _MOST_PANELS = 2, 12
_DEEPEST = 12.0  # how far below its peak a profile is drawn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    notices: tuple[Notice, ...]
    """What was done with the data, and what calls for care."""

    @property
    def reliable(self) -> bool:
        """False if a notice says that the numbers must not be used as they stand."""
        return not any(notice.level == "unreliable" for notice in self.notices)

    def _text(self, *lines: str) -> str:
        notices = [f"{n.level.capitalize()}: {n.message} [{n.code}]" for n in by_gravity(self.notices)]
        return printable("\n".join([*([] if self.reliable else [UNRELIABLE]), *lines, *notices]))

    def _figure(self, rows: int, columns: int, height: float) -> tuple["Figure", Sequence["Axes"]]:
        from matplotlib import pyplot

        from rtjax.results import panels

        figure, grid = pyplot.subplots(rows, columns, figsize=(8, height), layout="constrained", squeeze=False)
        for axes in grid.flat:
            axes.spines[["top", "right"]].set_visible(False)
        if not self.reliable:
            figure.suptitle(UNRELIABLE, color=panels.RED, weight="bold")
        return panels.shown_once(figure), list(grid.flat)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MaximumLikelihood(Result):
    """Made by ``rtjax.maximum_likelihood``."""

    parameters: dict[str, Any]
    """The estimate, with any fixed values, as ``rtjax.log_likelihood`` or ``Panel.particle_filter`` takes them."""
    log_likelihood: float
    """At the estimate, from fresh filters that had no part in choosing it."""
    se: float
    """Its Monte Carlo standard error."""
    starts: pd.DataFrame
    """Where each search ended, the best first."""
    trace: pd.DataFrame
    """Each search after each iteration. The log likelihood there is of the perturbed model."""

    def plot(self) -> "Figure":
        """Each search's path. They should level off, and meet."""
        from rtjax.results.panels import COLOURS, GREY

        names = list(self.trace.columns[2:])[:_MOST_PANELS]
        rows, best = -(-len(names) // _COLUMNS), self.starts["start"].iloc[0]
        figure, panels = self._figure(rows, _COLUMNS, 2.3 * rows)
        for axes, name in zip(panels, names, strict=False):
            paths = self.trace.pivot(index="iteration", columns="start", values=name)
            axes.plot(paths, color=GREY, alpha=0.35, linewidth=0.9)
            axes.plot(paths[best], color=COLOURS["estimate"], linewidth=1.8, label="The best search")
            axes.set_title("Log likelihood" if name == names[0] else name, loc="left", parse_math=False)
            axes.set_xlabel("Iteration")
        top, middle = self.trace["log_likelihood"].max(), self.trace["log_likelihood"].quantile(0.15)
        panels[0].set_ylim(min(middle, top - 5), top + 0.1 * max(top - middle, 5))
        panels[0].legend(frameon=False, loc="lower right")
        for axes in panels[len(names) :]:
            axes.set_visible(False)
        return figure

    def __repr__(self) -> str:
        head = (
            f"Log likelihood {self.log_likelihood:.2f} (se {self.se:.2f}), the best of {len(self.starts)} searches, at"
        )
        values: dict[str, str] = {}
        for name, value in self.parameters.items():
            by_unit = {f"{name}[{unit}]": own for unit, own in value.items()} if isinstance(value, dict) else None
            values |= {
                key: np.array2string(np.asarray(v), precision=4) for key, v in (by_unit or {name: value}).items()
            }
        return self._text(head, *(f"  {name} = {value}" for name, value in values.items()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result):
    """Made by ``rtjax.profile_likelihood``."""

    parameter: str
    estimate: float
    """Where the smoothed profile is highest."""
    interval: tuple[float, float]
    """An end is infinite if it lies beyond the values that were tried."""
    level: float
    cutoff: float
    """The log likelihood above which a value is in the interval."""
    table: pd.DataFrame
    """For each value: the highest log likelihood, its standard error, and the other parameters there."""
    curve: pd.DataFrame
    """The smoothed profile."""

    def plot(self) -> "Figure":
        """The points, the smoothed profile, and the interval."""
        from rtjax.results.panels import COLOURS, GREY, INK

        figure, (axes,) = self._figure(1, 1, 3.8)
        points, colour = self.table[np.isfinite(self.table["log_likelihood"])], COLOURS["estimate"]
        x, logs = points[self.parameter], points["log_likelihood"]
        ends = np.clip(self.interval, x.min(), x.max())
        axes.axvspan(*ends, color=colour, alpha=0.12, linewidth=0, label=f"{self.level:.0%} interval")
        axes.axhline(self.cutoff, color=GREY, linestyle="--", linewidth=1, label="Cut-off")
        axes.plot(self.curve[self.parameter], self.curve["log_likelihood"], color=colour, label="Smoothed")
        axes.errorbar(x, logs, 2 * points["se"], fmt="o", color=INK, markersize=3.5, label="Maximum, with 2 se")
        axes.set_ylim(min(max(logs.min(), logs.max() - _DEEPEST), self.cutoff) - 0.5, logs.max() + 0.7)
        axes.set_xlabel(self.parameter, parse_math=False)
        axes.set_ylabel("Profile log likelihood")
        figure.legend(frameon=False, loc="outside lower center", ncols=4)
        return figure

    def __repr__(self) -> str:
        lower, upper = self.interval
        return self._text(
            f"{self.parameter} = {self.estimate:.4g} ({self.level:.0%} interval {lower:.4g} to {upper:.4g})"
        )

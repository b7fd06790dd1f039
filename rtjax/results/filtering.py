"""What particle filters found at given parameters, step by step."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rtjax.errors import InputError, suggest
from rtjax.results.likelihoods import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filtering(Result):
    """Made by ``rtjax.particle_filter`` and by ``Panel.particle_filter``."""

    log_likelihood: float
    """The log of the filters' mean likelihood; for a panel, summed over its units."""
    se: float
    """Its Monte Carlo standard error."""
    units: pd.DataFrame
    """``unit, log_likelihood, se, sd``. The last is that of one filter. A lone series is the unit ``all``."""
    steps: pd.DataFrame
    """``unit, date, log_likelihood, ess``: each row's log likelihood given the rows before it, and the effective number
    of particles there. That is the median of the filters', and with blocks the least of any block."""

    def plot(self, unit: str | None = None) -> "Figure":
        """Each row's conditional log likelihood and effective number of particles. Dips are rows that surprise.

        Args:
            unit: Which of a panel's units. The default is the first.
        """
        from rtjax.results.panels import COLOURS, along_time, positions, shortened

        names = list(self.units["unit"])
        if (unit := names[0] if unit is None else str(unit)) not in names:
            raise InputError(f"There is no unit {unit!r}. {suggest(unit, names)}")
        rows, of = self.steps[self.steps["unit"] == unit], f", {shortened(unit, 30)}" * (len(names) > 1)
        figure, grid = self._figure(2, 1, 4.8)
        titles = {"log_likelihood": "Log likelihood of each row, given those before", "ess": "Effective particles"}
        for axes, (name, title) in zip(grid, titles.items(), strict=True):
            axes.plot(positions(rows["date"]), rows[name], ".-", color=COLOURS["estimate"], linewidth=0.7, markersize=3)
            axes.set_title(title + of, loc="left", parse_math=False)
            along_time(axes, rows["date"])
        grid[1].set_yscale("log")
        grid[1].set_ylim(bottom=0.8)
        return figure

    def __repr__(self) -> str:
        table = [self.units.to_string(index=False, float_format="{:.2f}".format)] * (len(self.units) > 1)
        return self._text(f"Log likelihood {self.log_likelihood:.2f} (se {self.se:.2f})", *table)

"""A fatality ratio, as numbers, as text and as a figure."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rtjax.errors import Notice
from rtjax.results.terminal import printable
from rtjax.results.text import date_label, share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES, _WIDTH = 12, 110


@dataclass(frozen=True, eq=False, repr=False)
class Severity:
    """What ``rtjax.severity`` returns. Its numbers are of all cases up to the last date, as proportions."""

    subject: str
    by_date: pd.DataFrame
    """The estimate as it stood on each date, beside the ``crude`` ratio; and that of the ``recent`` deaths alone."""
    window: int
    """The days whose deaths give the recent ratio."""
    notices: tuple[Notice, ...] = ()

    @property
    def median(self) -> float:
        """Of the share of cases that die in the end."""
        return self._last("median")

    @property
    def lower_90(self) -> float:
        """The lower end of its 90% interval."""
        return self._last("lower_90")

    @property
    def upper_90(self) -> float:
        """The upper end of its 90% interval."""
        return self._last("upper_90")

    @property
    def intervals(self) -> dict[int, tuple[float, float]]:
        """Its intervals of 50, 90 and 95 percent."""
        return {level: (self._last(f"lower_{level}"), self._last(f"upper_{level}")) for level in (50, 90, 95)}

    @property
    def crude(self) -> float:
        """The deaths so far over the cases so far."""
        return self._last("crude")

    @property
    def reliable(self) -> bool:
        """False if the cases and the delay cannot explain the deaths."""
        return not any(notice.level == "unreliable" for notice in self.notices)

    def table(self) -> pd.DataFrame:
        """A copy of ``by_date``."""
        return self.by_date.copy()

    def plot(self) -> "Figure":
        """The estimate as it stood on each date beside the crude ratio, and the recent ratio."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import PercentFormatter

        from rtjax.results.date_axis import label_dates
        from rtjax.results.panels import COLOURS, INK, OPACITY, positions

        table, figure = self.by_date, Figure(figsize=(8, 6), dpi=130, layout="constrained")
        x, colour = positions(table["date"]), COLOURS["estimate"]
        titles = {
            "": "All cases so far, as estimated on each date",
            "recent_": f"By the deaths of the last {self.window} days",
        }
        for axes, (prefix, title) in zip(figure.subplots(2), titles.items(), strict=True):
            lower, median, upper = (table[f"{prefix}{name}"] for name in ("lower_90", "median", "upper_90"))
            axes.plot(x, median, color=colour, label="Adjusted for the delay")
            axes.fill_between(x, lower, upper, color=colour, alpha=OPACITY["50"], linewidth=0, label="90% interval")
            if not prefix:
                axes.plot(x, table["crude"], "--", color=INK, label="Crude: deaths over cases")
                axes.legend(frameon=False)
            highest = max(np.quantile(np.append(upper.dropna(), self.upper_90), 0.8), 1e-6)
            axes.set(xlim=(x[0], x[-1]), ylim=(0, min(1.5 * highest, 1.02)))
            axes.set_title(title, loc="left", fontsize=11, weight="bold")
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.spines[["top", "right"]].set_visible(False)
            if table["date"].dtype.kind == "M":
                label_dates(axes, 7.0)
        figure.suptitle(textwrap.fill(printable(f"Fatality ratio of {self.subject}"), 95), size=9.5, parse_math=False)
        return figure

    def __repr__(self) -> str:
        table, last = self.by_date, self.by_date.iloc[-1]
        recent, counted = _interval(last, "recent_"), f"{last['deaths']:,.0f} deaths of {last['cases']:,.0f} cases"
        lines = [
            f"Fatality ratio of {self.subject}",
            "",
            f"  Adjusted for the delay  {_interval(last) if self.reliable else 'no estimate'}",
            f"  Crude                   {share(self.crude)} ({counted})",
            *([f"  {f'Last {self.window} days':<24}{recent}"] if recent and self.reliable else []),
            "",
            "  As it stood on     Cases    Deaths   Crude  Adjusted",
        ]
        days = np.diff(table["date"].to_numpy().astype("datetime64[D]" if table["date"].dtype.kind == "M" else int))
        week = max(7 // int(np.median(days.astype(int)) if len(days) else 7), 1)
        for _, row in table.iloc[:: -week * -(-len(table) // (week * _MOST_LINES))].iloc[::-1].iterrows():
            counts = f"{row['cases']:10,.0f}{row['deaths']:10,.0f}{share(row['crude']):>8}"
            lines.append(f"  {date_label(row['date']):<14}{counts}  {_interval(row)}".rstrip())
        for notice in self.notices:
            lines += ["", textwrap.fill(f"{notice.level.capitalize()}: {notice.message} [{notice.code}]", _WIDTH)]
        return printable("\n".join(lines))

    def _last(self, column: str) -> float:
        return float(self.by_date[column].iloc[-1])


def _interval(row: pd.Series, prefix: str = "") -> str:
    lower, median, upper = (share(row[f"{prefix}{name}"]) for name in ("lower_90", "median", "upper_90"))
    return f"{median} (90% interval {lower} to {upper})" if median else ""

"""A fitted delay, as numbers, as text and as a figure."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rtjax.epidemiology.durations import Duration
from rtjax.errors import Notice
from rtjax.results.terminal import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 0.99
_MOST_LINES, _BAR, _WIDTH = 16, 40, 110


@dataclass(frozen=True, eq=False, repr=False)
class Delay:
    """What ``rtjax.delay`` returns. It can be given to ``rtjax.fit`` as a ``delay`` or a ``generation_time``."""

    subject: str
    families: pd.DataFrame
    """Each family's most likely ``mean`` and ``sd``, ``log_likelihood`` and ``probability``, with the best first."""
    mean_interval: tuple[float, float]
    """90%, over all the families that were fitted. The same goes for ``sd_interval``."""
    sd_interval: tuple[float, float]
    counts: pd.DataFrame
    """For each ``day``, the pairs ``seen`` with that delay, and how many each family expects to have been seen."""
    notices: tuple[Notice, ...] = ()

    @property
    def family(self) -> str:
        """The most probable one."""
        return str(self.families["family"].iloc[0])

    @property
    def mean(self) -> float:
        """In days."""
        return float(self.families["mean"].iloc[0])

    @property
    def sd(self) -> float:
        """In days."""
        return float(self.families["sd"].iloc[0])

    @property
    def pairs(self) -> int:
        """How many were fitted."""
        return int(self.counts["seen"].sum())

    @property
    def reliable(self) -> bool:
        """False if the data do not settle the delay."""
        return not any(notice.level == "unreliable" for notice in self.notices)

    @property
    def distribution(self) -> str:
        """As it is typed after ``--delay``, such as ``gamma:4.7,2.9``."""
        return f"{self.family}:{self.mean:.3g},{self.sd:.3g}"

    def table(self) -> pd.DataFrame:
        """The ``probability`` of each whole ``day``."""
        pmf = Duration.of(self.distribution).pmf()
        return pd.DataFrame({"day": np.arange(len(pmf)), "probability": pmf})

    def plot(self) -> "Figure":
        """The delays that were seen, beside what each family expects."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        shown = self.counts.iloc[: self._last_shown() + 1]
        figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
        axes = figure.subplots()
        axes.bar(shown["day"], shown["seen"], color="0.8", label="Seen")
        for row in self.families.itertuples():
            style = ".-" if row.family == self.family else "--"
            axes.plot(shown["day"], shown[row.family], style, label=f"{row.family}, mean {row.mean:.3g} days")
        axes.set(xlabel="Delay, days", ylabel="Pairs seen, and expected to be seen by now")
        axes.set_title(textwrap.fill(printable(f"Delay {self.subject}"), 75), fontsize=10, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        seen = float(self.counts["day"] @ self.counts["seen"]) / self.pairs
        (low, high), (least, most) = self.mean_interval, self.sd_interval
        lines = [
            f"Delay {self.subject}",
            "",
            f"  Distribution  {self.distribution}",
            f"  Mean          {self.mean:.2f} days (90% interval {low:.2f} to {high:.2f})",
            f"  SD            {self.sd:.2f} days (90% interval {least:.2f} to {most:.2f})",
            f"  Pairs         {self.pairs:,}, whose plain mean is {seen:.2f} days",
            "",
            "  Family       Mean      SD  Probability",
            *(f"  {r.family:<9}{r.mean:8.2f}{r.sd:8.2f}{r.probability:13.0%}" for r in self.families.itertuples()),
            "",
            *self._histogram(),
        ]
        for notice in self.notices:
            lines += ["", textwrap.fill(f"{notice.level.capitalize()}: {notice.message} [{notice.code}]", _WIDTH)]
        return printable("\n".join(lines))

    def _last_shown(self) -> int:
        return int(np.searchsorted(np.cumsum(self.counts["seen"]), _SHOWN * self.pairs)) + 1

    def _histogram(self) -> list[str]:
        last = min(self._last_shown(), len(self.counts) - 1)
        starts = np.arange(0, last + 1, last // _MOST_LINES + 1)
        seen, fitted = (np.add.reduceat(self.counts[name].to_numpy(), starts) for name in ("seen", self.family))
        labels = [str(a) if b == a + 1 else f"{a}-{b - 1}" for a, b in zip(starts, starts[1:], strict=False)]
        lines, scale = ["     Days     Seen   Fitted  (# seen, | fitted)"], _BAR / max(seen.max(), fitted.max())
        for label, count, expected in zip([*labels, f"{starts[-1]}+"], seen, fitted, strict=True):
            bar, at = ("#" * round(count * scale)).ljust(_BAR + 1), round(expected * scale)
            lines.append(f"  {label:>7}{count:9,}{expected:9,.0f}  {bar[:at]}|{bar[at + 1 :]}".rstrip())
        return lines

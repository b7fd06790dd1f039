"""What an engine or a baseline hands back: plain NumPy, before dates and tables are put on it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from rtjax.errors import Notice

QUANTILES = {
    "lower_95": 0.025,
    "lower_90": 0.05,
    "lower_50": 0.25,
    "median": 0.5,
    "upper_50": 0.75,
    "upper_90": 0.95,
    "upper_95": 0.975,
}
STATISTICS = ("mean", "sd", *QUANTILES)

LIKELIHOOD_STEPS = "likelihood_steps"
"""The table of a particle filter's view of each step with data."""


class Evidence(NamedTuple):
    """The log probability of the data, with all unknowns integrated out, and its Monte Carlo standard error."""

    log: float
    se: float
    data: str
    """``Problem.digest()``: two evidences can be compared only if they are of the same values."""


class Scored(NamedTuple):
    """The values of one variable that the likelihood scores. Both arrays are NaN where a group has no value."""

    days: np.ndarray
    values: np.ndarray  # (day, ...)
    log_density: np.ndarray
    """(chain, draw, day, ...): of each value, given that draw's parameters and states."""


@dataclass(frozen=True)
class Posterior:
    """Equally weighted draws, and what is known of their quality."""

    days: np.ndarray
    series: dict[str, np.ndarray]
    """By variable: (chain, draw, day) or (chain, draw, day, group). A day that is all NaN has no value."""
    groups: tuple[str, ...] = ()
    """Labels of the group axis. The whole population, if it is among them, is called ``all``."""
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    """By name: (chain, draw, ...)."""
    exact: dict[str, np.ndarray] = field(default_factory=dict)
    """By variable: (day, STATISTICS), where a closed form is better than the draws' own summary."""
    matrices: dict[str, np.ndarray] = field(default_factory=dict)
    """By name: (chain, draw, from, to), over the groups other than ``all``."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Further results, saved as ``<name>.csv``. A column ``day`` is turned into ``date``."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    """By ArviZ's names: (chain, draw)."""
    evidence: Evidence | str = "this engine does not estimate the evidence"
    """Text says why there is none."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    """JSON values."""
    notices: tuple[Notice, ...] = ()
    partial_from: int | None = None
    """The first day most of whose infections are not reported yet."""
    state: dict[str, np.ndarray] = field(default_factory=dict)
    """What a filter needs to take further rows, or ``renewal`` to make another forecast."""
    scored: dict[str, Scored] = field(default_factory=dict)
    """By observed variable, for leave-one-out comparisons."""
    numbered: tuple[str, ...] = ()
    """Parameters whose elements are no groups, even if there are as many of them."""
    forecast: dict[str, Any] = field(default_factory=dict)
    """JSON values on how the forecast was made, with the name of its ``forecaster``."""

    def noting(self, *notices: Notice) -> "Posterior":
        return replace(self, notices=(*self.notices, *notices))

    def as_one_chain(self, order: np.ndarray) -> "Posterior":
        """With these of its draws, counted through all chains."""

        def taken(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.concatenate(own)[order][None] if own.ndim > 1 else own for name, own in arrays.items()}

        logs = taken({name: own.log_density for name, own in self.scored.items()})
        scored = {name: own._replace(log_density=logs[name]) for name, own in self.scored.items()}
        drawn = {name: taken(getattr(self, name)) for name in ("series", "parameters", "matrices", "state")}
        return replace(self, scored=scored, sample_stats={}, **cast(Any, drawn))

    def between(self, first: int, last: int) -> "Posterior":
        """Only the days from ``first`` to ``last``."""
        keep = slice(np.searchsorted(self.days, first), np.searchsorted(self.days, last, side="right"))
        return replace(
            self,
            days=self.days[keep],
            series={name: draws[:, :, keep] for name, draws in self.series.items()},
            exact={name: table[keep] for name, table in self.exact.items()},
        )

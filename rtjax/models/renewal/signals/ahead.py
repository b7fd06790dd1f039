"""What a signal is told when a fit is carried on after its data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from rtjax.contracts.posterior import Posterior
from rtjax.forecasting.protocol import Seed
from rtjax.forecasting.spread import Effect
from rtjax.models.renewal.kernels import Kernel

NONE_LEFT = 1e-12  # infections once they have died out, for a signal that takes their logarithm

REPORTING = "reporting_factor"
"""The first signal's reports for each infection, over those within the data."""


class Kept(NamedTuple):
    """A finished fit, without a forecast."""

    posterior: Posterior

    def of(self, name: str, otherwise: Any = None) -> Any:
        """A parameter, or what was put in ``Posterior.state``, with all chains' draws on one first axis."""
        found = self.posterior.state.get(name, self.posterior.parameters.get(name))
        return otherwise if found is None else found.reshape(found.shape[0] * found.shape[1], *found.shape[2:])

    def series(self, name: str, days: int) -> Float[np.ndarray, "day draw"]:
        """The last so many days, or all that there are."""
        draws = self.posterior.series[name][:, :, -days:]
        return np.array(draws.reshape(-1, draws.shape[2]).T, float, order="C")

    def kernel(self, kernel: Kernel, name: str, steps: np.ndarray) -> Float[np.ndarray, "step lag draw"]:
        """The probabilities in force on these steps: each draw's own, if the time is uncertain."""
        if kernel.table is None:
            return kernel.eras[kernel.era_of(steps)][..., None]
        own = np.ascontiguousarray(self.of(f"_{name}").T)
        return np.broadcast_to(own, (len(steps), *own.shape))


class Ahead(NamedTuple):
    """The epidemic through the forecast. Its arrays by day all end on the forecast's last day.

    Here and in ``rtjax.forecasting``, what is the same in all draws may have a draw axis of length one.
    """

    kept: Kept
    days: Int[np.ndarray, " step"]
    horizon: int
    infections: Float[np.ndarray, "day draw"]
    found: Float[np.ndarray, "day draw"]
    """Those of them that surveillance can find."""
    weekday: Int[np.ndarray, " step"]
    holiday: Float[np.ndarray, "step 2"]
    rt: Float[np.ndarray, "ahead draw"]
    reporting: Float[np.ndarray, "ahead draw"]
    """The factor on the reports for each infection."""
    totals: Float[np.ndarray, "week draw"] | None
    """As in ``Course``."""
    usual: Float[np.ndarray, "day draw"]
    """``found``, as it would be without a scenario's changes."""
    effects: Mapping[str, Effect]
    seed: Seed

    @property
    def later(self) -> slice:
        """The forecast's steps."""
        return slice(len(self.days) - self.horizon, len(self.days))

    def open_rows(self, continues: np.ndarray) -> slice:
        """The forecast's steps, and the earlier ones of the row in which it begins."""
        return slice(int(np.flatnonzero(continues[: self.later.start + 1] == 0)[-1]), len(self.days))

    def due(
        self, kernel: Kernel, name: str, steps: slice, infections: np.ndarray | None = None
    ) -> Float[np.ndarray, "step draw"]:
        """The infections after a delay, each by the delay in force on its own day."""
        count, memory = steps.stop - steps.start, kernel.days
        infections = (self.infections if infections is None else infections)[-(count + memory - 1) :]
        delays = self.kept.kernel(kernel, name, np.arange(steps.stop - len(infections), steps.stop))
        total = np.zeros((count, infections.shape[1]))
        for lag in range(memory):
            cohorts = slice(memory - 1 - lag, memory - 1 - lag + count)
            total += infections[cohorts] * delays[cohorts, lag]
        return total

    def drift(self, role: str, sd: float) -> Float[np.ndarray, "ahead draw"]:
        """A random walk from zero."""
        return sd * np.cumsum(self.seed.stream(f"{role} drift").standard_normal(self.rt.shape), axis=0)


class Later(NamedTuple):
    """A signal's forecast."""

    series: dict[str, Float[np.ndarray, "ahead draw ..."]]
    tables: Mapping[str, pd.DataFrame] = {}


def by_row(daily: Float[np.ndarray, "step draw"], continues: np.ndarray) -> Float[np.ndarray, "step draw"]:
    """On each day, the sum over its row so far."""
    rows = daily.copy()
    for step in np.flatnonzero(continues[1:]) + 1:
        rows[step] += rows[step - 1]
    return rows

"""All that is kept of a fit: data only, so that it can be stored and read back without running anything."""

import datetime
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

import rtjax
from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar, Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.results import estimates
from rtjax.results.latest import latest_table

SENSITIVITY_BAND = "sensitivity_band"
"""The table, with columns ``day, variable, lower, upper``, of bands that come from varying an assumption."""

FITTED_DATA = "fitted_data"
"""The table, with columns ``day``, roles and perhaps ``group``, of a model that regroups its data before fitting."""

AVERAGE = "average"
"""The name in the place of a model's, in a fit that is a mixture of others."""

_PACKAGES = ("jax", "jaxlib", "numpyro", "blackjax", "optax", "arviz", "numpy", "scipy", "pandas", "xarray")


@dataclass(frozen=True, eq=False)
class Record:
    """A posterior, the data and settings behind it, and the tables that follow from them."""

    posterior: Posterior
    observations: Observations
    settings: dict[str, Any]
    """JSON values, laid out as a run file is."""
    timings: dict[str, float]
    """In seconds."""
    versions: dict[str, str]
    created: str
    levels: tuple[str, ...] = ()
    """The roles that were read as they stand on each day, and not as new counts."""

    @classmethod
    def new(
        cls,
        posterior: Posterior,
        observations: Observations,
        settings: dict[str, object],
        timings: Mapping[str, float],
        levels: tuple[str, ...] = (),
    ) -> "Record":
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        rounded = {name: round(seconds, 3) for name, seconds in timings.items()}
        return cls(posterior, observations, settings, rounded, dict(versions()), now, levels)

    @property
    def calendar(self) -> Calendar:
        return self.observations.calendar

    @property
    def model_name(self) -> str:
        return self.settings["model"]["name"]

    @property
    def method(self) -> str:
        """The model and the engine, in words."""
        if not (engine := self.settings["engine"]) and self.model_name == AVERAGE:
            return "an average of models"
        return f"model {self.model_name}, engine {engine['name']}" if engine else f"baseline {self.model_name}"

    @property
    def reliable(self) -> bool:
        return not any(notice.level == "unreliable" for notice in self.posterior.notices)

    @property
    def is_prior(self) -> bool:
        """Whether the draws ignore the data."""
        return (self.settings["engine"] or {}).get("name") == "prior"

    @property
    def has_rt(self) -> bool:
        """A user's own model need not have one."""
        return "rt" in self.posterior.series or "rt" in self.posterior.exact

    def is_data(self, variable: str) -> bool:
        """Whether a variable's draws are predictions of a column of the data."""
        return variable in VALUE_ROLES or variable in self.observations.roles

    def spans(self, variable: str) -> np.ndarray:
        """How many days each value of a variable but the first is a total over: more than 1 only for some counts."""
        table = self.estimates
        dates = np.unique(table.loc[table["variable"] == variable, "date"])
        gaps = np.diff(dates.astype("datetime64[D]") if self.calendar.dated else dates).astype(int)
        summed = self.is_data(variable) and variable not in self.levels and self.calendar.counts_days
        return gaps if summed else np.ones_like(gaps)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return estimates.estimates_table(self.posterior, self.calendar, self.observations.last_day)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return estimates.parameters_table(self.posterior)

    @cached_property
    def latest(self) -> pd.DataFrame:
        """Rt on the last day that the data inform well; failing that, on the last day of the data."""
        table = self.last_of_kind("estimate")
        return table if len(table) else self.last_of_kind("partial")

    def last_of_kind(self, kind: str) -> pd.DataFrame:
        table = latest_table(self.posterior, self.estimates, self.calendar, kind)
        return table if self.calendar.counts_days else table.assign(doubling_time=np.nan)  # that is in days

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The posterior's tables with dates, and its matrices summarised."""
        dated = {name: self._dated(table) for name, table in self.posterior.tables.items()}
        return {name: estimates.matrix_table(self.posterior, name) for name in self.posterior.matrices} | dated

    def _dated(self, table: pd.DataFrame) -> pd.DataFrame:
        if "day" not in table:
            return table
        return table.assign(day=self.calendar.dates(table["day"])).rename(columns={"day": "date"})


@cache
def versions() -> dict[str, str]:
    """Of Python and of the packages that results depend on, found without importing them."""
    found = {"rtjax": rtjax.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found

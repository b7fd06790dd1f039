"""What a forecaster is told of a fit, and what it answers."""

import zlib
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float


class Seed(NamedTuple):
    """Random numbers by purpose. Drawn with the day as the first axis, they depend on no horizon and no scenario."""

    entropy: int

    def stream(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.entropy, zlib.crc32(purpose.encode())])


class Past(NamedTuple):
    """A fit up to its last day."""

    log_rt: Float[np.ndarray, "day draw"]
    """Without depletion, and as if covariates and variants had always stood as on the last day."""
    infections: Float[np.ndarray, "longer draw"]
    """In units of the first signal. They begin at least one generation time and one delay before ``log_rt``."""
    generation_time: Float[np.ndarray, " lag"]
    """From day 1."""
    delay: Float[np.ndarray, " lag"]
    """Of the first signal, from day 0."""
    lag: int
    """The last so many days are not well informed."""
    counts: Float[np.ndarray, " every_day"]
    """The first signal's rows spread over their days, from before any window up to the last that is complete."""
    by_week: bool
    """Whether the last rows are a week or longer."""
    shared: Float[np.ndarray, " draw"] | None = None
    """In a pooled fit: how high each draw's forecast should rank, so that the regions' go together."""

    @property
    def generation(self) -> float:
        """The mean generation time."""
        return float(np.arange(1, len(self.generation_time) + 1) @ self.generation_time)


class Course(NamedTuple):
    """How things go on if nothing is changed."""

    log_rt: Float[np.ndarray, "ahead draw"]
    log_reporting: Float[np.ndarray, "ahead draw"] | None = None
    """The change since the last day in the reports for each infection."""
    totals: Float[np.ndarray, "week draw"] | None = None
    """The first signal's, if the forecaster gives them itself. They hold all chance, and any surge or imports."""
    learned: dict[str, float] | None = None
    """What was found from the past, for the record."""


class Forecaster(Protocol):
    @property
    def name(self) -> str: ...

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        """A longer course must begin with the shorter one."""


AVERTED = "_averted"
"""It ends the name of each parameter that says what a scenario spares."""

MEANINGS = {
    "trend": "Rt moves as in this series' past",
    "hold": "Rt stays as on the last day",
    "process": "the model's own process runs on",
    "learned": "from the earlier weeks of all regions",
    "combined": "three forecasts, weighed by the earlier weeks of all regions",
}
"""Each forecaster by name, in a few words."""

"""What a signal is, and what it is told: when it is bound, on each day, and when the fit is done."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.contracts.posterior import Posterior
from rtjax.core.pytrees import derived
from rtjax.data.observations import Needs, Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.epidemiology.durations import Duration
from rtjax.errors import Notice
from rtjax.forecasting.protocol import Seed
from rtjax.forecasting.spread import Effect
from rtjax.models.renewal.kernels import Kernel
from rtjax.models.renewal.signals.ahead import Ahead, Kept, Later
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import History, PyTree

ANCHOR = 1e9
"""If no signal tells how many are infected, the first pressure of infection is held at this. It is so large that the
chance of single infections adds nothing."""


class Context(NamedTuple):
    """The data, and the model's settings that bear on its signals."""

    observations: Observations
    days: Int[np.ndarray, " step"]
    scaled_by: str | None
    """The role in whose units infections are counted, if any."""
    counts_people: bool
    counted: str
    """The role to which the next three apply."""
    truncation: Duration | None
    delay_uncertainty: tuple[float, float] | None
    delay_changes: Mapping[int, Duration]
    """By the step from which each holds."""
    incubation: Duration | None
    drift_sd: float
    weekday_effect: bool
    holidays: bool
    clean: bool


@dataclass(frozen=True, kw_only=True)
class Layout:
    """One signal's data, over the model's days."""

    inputs: PyTree
    value: Float[np.ndarray, "step ..."]
    seen: Bool[np.ndarray, "step ..."]
    lag: int
    """The age from which at least half of a day's infections are in these data."""
    notices: tuple[Notice, ...] = ()

    @property
    def last_step(self) -> int:
        return int(np.nonzero(self.seen)[0].max())

    def until(self, steps: int) -> Self:
        """Only the first so many steps. Every array in its fields is by step."""
        cut = partial(jax.tree.map, lambda leaf: leaf[:steps] if isinstance(leaf, np.ndarray) else leaf)
        return replace(self, **{name: cut(value) for name, value in vars(self).items()})


class Start(NamedTuple):
    """The epidemic on the day before the data."""

    log_rt: Float[Array, ""]
    generation_time: Float[Array, " day"]
    unit: float
    """The infections that count as 1: ``ANCHOR`` if they are relative."""


class Spread(NamedTuple):
    """The epidemic before a day's infections."""

    infections: History
    generation_time: Float[Array, " day"]
    log_rt: Float[Array, ""]
    variance_ratio: Float[Either, ""]


class Today(NamedTuple):
    """The epidemic after a day's infections."""

    infections: History
    found: Float[Array, " day"]
    """The share of each of those that surveillance can find: it may have begun with the data."""
    step: Float[Either, ""]
    weekday: Int[Either, ""]
    holiday: Float[Either, " 2"]
    log_reporting: Float[Array, ""] | None = None
    """In a pooled fit: the change in the first signal's reporting that all regions share."""


class Fitted(NamedTuple):
    """A finished run."""

    context: Context
    raw: Posterior
    """The engine's draws of all sites."""
    unit: float | Float[np.ndarray, "chain draw 1"]
    """The model's infections for each one that is reported."""


class Outbreak(NamedTuple):
    """A simulated epidemic, of which the first ``lead`` days come before the data."""

    infections: Int[np.ndarray, " day"]
    lead: int
    rng: np.random.Generator
    due: Float[np.ndarray, " day"]
    """The infections after the signal's delay."""
    weekday: Float[np.ndarray, " day"] | float
    reporting_rate: float
    population: float | None


@dataclass(frozen=True)
class Signal(ABC):
    """A user gives its ``role`` and ``delay``. Bound to data, it is a pytree of the fields that binding derives."""

    role: str = field(metadata={"static": True})
    delay: Duration = field(metadata={"host": True})
    kernel: Kernel = derived()

    name: ClassVar[str] = ""
    """Of its kind, in a run file."""
    counts_people: ClassVar[bool] = False
    can_scale: ClassVar[bool] = False
    """Whether infections can be counted in its units."""
    after_onset: ClassVar[bool] = True
    """Whether the setting ``incubation`` comes before its delay."""

    @property
    def needs(self) -> Needs:
        """A name that is no role is read from the column of that name, as it stands."""
        return Needs(required=(self.role,)) if self.role in VALUE_ROLES else Needs(required=(), measured=(self.role,))

    def to_plain(self) -> object:
        return {"kind": self.name, "role": self.role, "delay": self.delay.to_plain()}

    def having(self, **fields: Any) -> Self:
        """A copy with these derived fields."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def for_pool(self, counted: str) -> Self:
        """In the form that a pooled fit's regions have. ``counted`` is as in ``Context``."""
        return self

    def kernel_in(self, context: Context) -> Kernel:
        counted = self.role == context.counted
        return Kernel.of(
            self.delay,
            after=context.incubation if self.after_onset else None,
            uncertainty=context.delay_uncertainty if counted else None,
            changes=context.delay_changes if counted else None,
        )

    @abstractmethod
    def bind(self, context: Context) -> tuple[Self, Any]:
        """Itself with its derived fields, and its ``Layout``."""

    @abstractmethod
    def prior(self) -> PyTree:
        """Sample its static parameters."""

    @abstractmethod
    def initial(self, params: PyTree, start: Start) -> PyTree:
        """Sample its state before the data."""

    def first_effect(self, params: PyTree) -> Float[Array, ""] | float:
        """What it adds to log Rt before the data."""
        return 0.0

    def effect(self, params: PyTree, state: PyTree, spread: Spread) -> tuple[PyTree, Any]:
        """For one that changes transmission: its state, and what it adds to log Rt."""
        return state, 0.0

    def effect_ahead(self, kept: Kept, variance_ratio: float, seed: Seed) -> Effect | None:
        """The same after the data."""
        return None

    @abstractmethod
    def transition(self, params: PyTree, state: PyTree, inputs: PyTree, today: Today) -> PyTree:
        """Sample its next state, which holds its expected value."""

    @abstractmethod
    def observe(self, params: PyTree, state: PyTree, inputs: PyTree, infections: History, stray: Either) -> None:
        """Its likelihood, as a site named after its role. ``stray`` is 0 if every row is taken at face value."""

    @abstractmethod
    def report(self, layout: Any, fitted: Fitted, reported: Posterior) -> Posterior:
        """What is ``reported`` so far, with its own outputs and notices, and in the state what its forecast needs."""

    @abstractmethod
    def forecast(self, layout: Any, ahead: Ahead) -> Later:
        """The series of ``report`` after the data. One that it leaves out has no values there."""

    def simulate(self, outbreak: Outbreak) -> dict[str, np.ndarray]:
        """Its columns, without the lead. One that no setting can give has none."""
        return {}

"""What ``fit`` asks of a model, a baseline and an engine."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Protocol, runtime_checkable

import pandas as pd

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Needs, Observations

if TYPE_CHECKING:
    from rtjax.statespace.protocol import Problem

Progress = Callable[[str, int, int], None]
"""Called on the host, between kernels, with a task's name, the units done and the units in all."""


@dataclass(frozen=True)
class Run:
    """What an engine needs to know of the run, apart from its own settings."""

    seed: int = 0
    progress: Progress = lambda task, done, total: None
    checkpoints: Path | None = None
    """A folder, which may not exist yet, where a long run keeps what it needs to resume."""


@runtime_checkable
class Model(Protocol):
    """Settings that turn observations into a ``Problem``."""

    engines: ClassVar[tuple[str, ...]]
    """The engines that can fit it; the first is the default."""

    @property
    def needs(self) -> Needs: ...

    def bind(self, observations: Observations, horizon: int) -> "Problem": ...


@runtime_checkable
class TwoForms(Protocol):
    """A model that keeps its paper's form, which ``bind`` gives, beside a default form. The engine chooses."""

    engines: ClassVar[tuple[str, ...]]
    paper_engines: ClassVar[tuple[str, ...]]
    """Those of ``engines`` that fit the paper's form. The first serves when a setting calls for that form."""
    takes_paper_engine_settings: ClassVar[bool]
    """Whether a setting of that engine calls for it too, as it must where the engine used to be the default."""

    @property
    def paper_settings(self) -> tuple[str, ...]:
        """The settings in use that only the paper's form has."""

    def bind_for(self, engine: str, observations: Observations, horizon: int) -> "Problem": ...


@runtime_checkable
class Baseline(Protocol):
    """An estimator that needs no engine."""

    @property
    def needs(self) -> Needs: ...

    def estimate(self, observations: Observations, horizon: int, run: Run) -> Posterior: ...


@runtime_checkable
class Simulator(Protocol):
    """A model that can make up data for itself."""

    scenarios: ClassVar[tuple[str, ...]]
    """The first is the default."""

    def simulate(self, scenario: str, days: int | None, seed: int) -> pd.DataFrame:
        """A file that the model can fit, with the truth in columns named ``true_<variable>``."""


@runtime_checkable
class Engine(Protocol):
    """Settings that turn a ``Problem`` into a ``Posterior``. ``fit`` applies ``Problem.finish`` afterwards."""

    def run(self, problem: "Problem", run: Run) -> Posterior: ...

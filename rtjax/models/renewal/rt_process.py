"""What the dynamics ask of a process for Rt: the default one, a user's own, or pooling's spline."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtjax.models.renewal import priors
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree


class RtDay(NamedTuple):
    step: Float[Either, "*step"]  # 0 on the first day
    interventions: Float[Either, "*step intervention"]  # 1 from each one's date on
    basis: Float[Either, "*step coefficient"] = None  # for a spline
    week: Float[Either, "*step week"] = None  # 1 for the day's own, where regions share changes in reporting


class RtProcess(ABC):
    """A pytree with ordinary ``numpyro.sample`` sites."""

    may_be_rough: ClassVar[bool] = False
    """Whether it can explain the same swings as superspreading, so that the posterior may have a peak for each."""

    has_noise: ClassVar[bool] = True
    """Whether ``transition`` uses its noise."""

    runs_on: ClassVar[bool] = True
    """Whether it has a meaning after the data."""

    state_from: ClassVar[Any] = None
    """If its state follows from its parameters, two days' log Rt and their inputs: the method that gives it.

    Otherwise a fit has to hold the state of every day, until it knows which is the last.
    """

    @abstractmethod
    def prior(self) -> PyTree:
        """Sample the static parameters."""

    @abstractmethod
    def initial(self, params: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        """The state and log Rt on the day before the data."""

    @abstractmethod
    def transition(
        self, params: PyTree, state: PyTree, day: RtDay, noise: Float[Array, ""]
    ) -> tuple[PyTree, Float[Array, ""]]:
        """The next state and log Rt, from one standard normal ``noise``."""

    def log_reporting(self, params: PyTree, day: RtDay) -> Float[Array, ""] | None:
        """The day's change in the first signal's reporting, if the process has a prior for that too."""
        return None

    @property
    def reported(self) -> tuple[str, ...]:
        """Its sites that a fit reports by day."""
        return ()

    def derived(self, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Further parameters to report, from draws of its sites."""
        return {}


def bounded(log_rt: Float[Array, ""]) -> Float[Array, ""]:
    """Unchanged near 0, and bent so as never to pass the lowest and the highest Rt."""
    above, below = log_rt - np.log(priors.HIGHEST_RT), np.log(priors.LOWEST_RT) - log_rt
    return log_rt - jnp.log((1 + jnp.exp(2 * above)) / (1 + jnp.exp(2 * below))) / 2


def unbounded(log_rt: Float[Array, "*day"]) -> Float[Array, "*day"]:
    """The inverse of ``bounded``."""
    square = jnp.exp(2 * log_rt)
    above, below = square - priors.LOWEST_RT**2, 1 - square / priors.HIGHEST_RT**2
    return jnp.log(jnp.maximum(above, 1e-30) / jnp.maximum(below, 1e-30)) / 2

"""Carry on a part that is written with NumPyro sites, from the parameters and the state that a fit has kept of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from rtjax.core.pytrees import pytree
from rtjax.forecasting.protocol import Course, Past, Seed
from rtjax.models.renewal.rt_process import RtDay, RtProcess
from rtjax.statespace import generative, sites
from rtjax.statespace.protocol import PyTree

Flat = Float[Array, " number"]


def flat(tree: PyTree) -> Flat:
    """All its numbers; or a zero, so that no site is empty."""
    return numbers.astype(float) if (numbers := ravel_pytree(tree)[0]).size else jnp.zeros(1)


def restored(
    prior: Callable[[], PyTree], initial: Callable[[PyTree], PyTree], params: Flat, state: Flat
) -> tuple[PyTree, PyTree]:
    """What was made ``flat``. The two functions tell the forms."""
    first = sites.call(prior, draw=sites.placeholder).value
    forms = first, sites.call(initial, first, draw=sites.placeholder).value

    def filled(form: PyTree, numbers: Flat) -> PyTree:
        usual, unravel = ravel_pytree(form)
        return unravel(numbers[: usual.size].astype(usual.dtype))

    return filled(forms[0], params), filled(forms[1], state)


@pytree
@dataclass(frozen=True)
class _RtSteps:
    process: RtProcess

    def transition(self, _: None, kept: tuple[Flat, Flat], day: RtDay) -> tuple[Flat, Flat]:
        params, state = restored(self.process.prior, lambda own: self.process.initial(own)[0], *kept)
        state, log_rt = self.process.transition(params, state, day, numpyro.sample("rt_noise", dist.Normal()))
        numpyro.deterministic("_log_rt", log_rt)
        return kept[0], flat(state)

    def observe(self, _: None, kept: tuple[Flat, Flat], day: RtDay) -> None:
        """Nothing."""


def last_states(
    process: RtProcess, params: Float[np.ndarray, "draw number"], log_rt: Float[np.ndarray, "draw 2"], days: RtDay
) -> Float[np.ndarray, "draw number"]:
    """Of a process that has ``state_from``."""
    with jax.enable_x64(True):
        return np.asarray(_last_states(*jax.tree.map(np.asarray, (process, params, log_rt, days))))


@jax.jit
def _last_states(process: RtProcess, params: Array, log_rt: Array, days: RtDay) -> Array:
    unravel = ravel_pytree(sites.call(process.prior, draw=sites.placeholder).value)[1]
    return jax.vmap(lambda own, logs: flat(process.state_from(unravel(own), logs, days)))(params, log_rt)


@dataclass(frozen=True)
class Process:
    """The forecaster by which Rt goes on as the model says that it moves within the data."""

    process: RtProcess
    params: Float[np.ndarray, "draw number"]
    state: Float[np.ndarray, "draw number"]
    days: RtDay
    """Those after the data."""
    offset: Float[np.ndarray, " draw"]
    """What covariates and variants add to log Rt on the last day."""

    name: ClassVar[str] = "process"

    def run(self, days: int, seed: Seed) -> dict[str, Float[np.ndarray, "draw ahead"]]:
        """Each of its sites."""
        inputs, number = jax.tree.map(lambda leaf: leaf[:days], self.days), int(seed.stream("process").integers(2**31))
        return generative.ensemble(_RtSteps(self.process), None, (self.params, self.state), inputs, number)

    def course(self, past: Past, days: int, seed: Seed) -> Course:
        return Course(self.run(days, seed)["_log_rt"].T + self.offset)

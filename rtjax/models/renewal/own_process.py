"""A user's own process for Rt, in the place of ``RtPrior``."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import PlainValidator

from rtjax.errors import InputError
from rtjax.models.renewal.rt_process import RtDay, RtProcess, bounded
from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree

TAKEN = {"rt", "rt_noise", "infections", "infection_noise", "growth_rate", "transmission_overdispersion"}


@runtime_checkable
class ThreeFunctions(Protocol):
    """Those of ``RtProcess``."""

    def prior(self) -> PyTree: ...
    def initial(self, params: PyTree) -> tuple[PyTree, jax.Array]: ...
    def transition(self, params: PyTree, state: PyTree, day: RtDay, noise: jax.Array) -> tuple[PyTree, jax.Array]: ...


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class OwnProcess(RtProcess):
    """It holds a copy, so that compiled code cannot outlive a change to the user's object."""

    process: ThreeFunctions

    @classmethod
    def of(cls, value: object) -> "OwnProcess | None":
        if value is None or isinstance(value, OwnProcess):
            return value
        if isinstance(value, str):
            raise InputError("A process is an object, which only Python can give. No run file or saved fit holds code.")
        if isinstance(value, type) or not isinstance(value, ThreeFunctions):
            raise InputError("Give an object, and no class, with the methods prior, initial and transition.")
        return cls(copy.deepcopy(value))

    def to_plain(self) -> str:
        return type(self.process).__name__

    def prior(self) -> PyTree:
        return self.process.prior()

    def initial(self, params: PyTree) -> tuple[PyTree, jax.Array]:
        return self._checked("initial", self.process.initial(params))

    def transition(self, params: PyTree, state: PyTree, day: RtDay, noise: jax.Array) -> tuple[PyTree, jax.Array]:
        return self._checked("transition", self.process.transition(params, state, day, noise))

    def _checked(self, method: str, returned: PyTree) -> tuple[PyTree, jax.Array]:
        if not (isinstance(returned, tuple) and len(returned) == 2 and jnp.ndim(returned[1]) == 0):
            raise InputError(f"{self.to_plain()}.{method} must return its state and one number, log Rt.")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), returned[0]), bounded(returned[1])

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The deterministic sites of ``transition``. One step is run to find them, and to refuse a mistake early."""
        with jax.enable_x64(True):
            prior = sites.call(self.prior, draw=sites.placeholder)
            first = sites.call(self.initial, prior.value, draw=sites.placeholder)
            day = RtDay(jnp.zeros(()), np.zeros(0))
            step = sites.call(self.transition, prior.value, first.value[0], day, jnp.zeros(()), draw=sites.placeholder)
        if taken := TAKEN & {name for call in (prior, first, step) for name in (*call.sites, *call.outputs)}:
            raise InputError(f"{self.to_plain()} has a site {min(taken)!r}, a name that renewal uses. Give it another.")
        if jax.tree.map(jnp.shape, first.value) != jax.tree.map(jnp.shape, step.value):
            raise InputError(f"{self.to_plain()}.transition must return a state of the same form as initial does.")
        return tuple(step.outputs)


OptionalProcess = Annotated[Any, PlainValidator(OwnProcess.of)]

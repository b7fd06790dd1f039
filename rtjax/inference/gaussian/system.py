"""What the shared driver asks of a filter."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from rtjax.inference.gaussian.flat import Flat
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.filter_forms import Subdaily, offers
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

Records = dict[str, Any]


class System(Protocol):
    """A filter for one model, as a pytree. A *belief* is a NamedTuple of arrays, and a *point* is one draw of it."""

    @property
    def flat(self) -> Flat: ...

    @property
    def substeps(self) -> int:
        """Steps for each reported day."""

    def start(self, model: StateSpaceModel, params: PyTree) -> Any:
        """The belief before the first step."""

    def step(self, model: StateSpaceModel, params: PyTree, belief: PyTree, now: Series) -> tuple[Any, Any]:
        """The next belief, and the step's details, with its ``Score`` as ``score``."""

    def see(self, model: StateSpaceModel, params: PyTree, point: jax.Array, now: Series) -> sites.Call:
        """The sites of ``observe`` at a point, with all outputs."""

    def ahead(
        self, model: StateSpaceModel, params: PyTree, point: jax.Array, inputs: PyTree, key: jax.Array
    ) -> jax.Array:
        """A point one step later, drawn from the model itself."""

    def condense(self, before: PyTree, beliefs: PyTree, details: PyTree) -> Records:
        """What ``sample`` needs of a day, from the belief ``before`` it and from its steps. The first axis is 1."""

    def sample(
        self, model: StateSpaceModel, params: PyTree, records: Records, days: Either, count: int, key: jax.Array | None
    ) -> jax.Array:
        """Points (day, count, size), of which the first ``days`` count. Without a ``key``, the estimate itself."""


class Task(NamedTuple):
    """A problem as the filters take it."""

    system: System
    model: StateSpaceModel
    series: Series
    """In the system's form, over a whole number of days, which may end in padding."""
    fitted_days: Either
    total_days: Either

    @property
    def length(self) -> int:
        """In days, with the padding."""
        return len(jax.tree.leaves(self.series.mask)[0]) // self.system.substeps

    def params(self, theta: jax.Array) -> PyTree:
        return self.system.flat.params(self.model, theta)

    def observed_steps(self) -> jax.Array:
        """(step,): whether there are data."""
        return jnp.stack([mask.reshape(len(mask), -1).any(axis=1) for mask in self.series.mask.values()]).any(axis=0)


def with_variants(model: Any) -> list[StateSpaceModel]:
    """The model, and then any others that it wants filtered too."""
    return [model, *(model.variants() if offers(model, Subdaily) else ())]


def over_models(function: Callable[..., PyTree], task: Task, models: list[StateSpaceModel], *args: PyTree) -> PyTree:
    """``function(task, *args)`` with each of ``models`` in the task. They are the first axis of args and result."""
    if len(models) == 1:
        alone = function(task._replace(model=models[0]), *jax.tree.map(lambda leaf: leaf[0], args))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    return jax.vmap(lambda model, *own: function(task._replace(model=model), *own), axis_size=len(models))(
        stacked, *args
    )

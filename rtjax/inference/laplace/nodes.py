"""What the kernels of ``laplace`` share: the model with its data, and a table of Gaussian approximations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rtjax.inference.laplace.form import Form, form_of
from rtjax.inference.parallel import largest
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel

BLOCK = 16
"""Work that need not go day by day is done for this many steps at once."""

Slots = Int[Array, " lane"]


class Target(NamedTuple):
    """The posterior to approximate. Loops end with the data, so one compilation serves any number of steps."""

    form: Form
    model: StateSpaceModel
    series: Series
    steps: Int[Array, ""]  # with data

    @classmethod
    def of(cls, problem: Problem) -> "Target":
        """On the host its arrays stay NumPy's."""
        model = problem.dynamics.relaxed() if hasattr(problem.dynamics, "relaxed") else problem.dynamics
        model, series, steps = jax.tree.map(_strong, (model, problem.series, problem.fitted_steps))
        return cls(form_of(model, jax.tree.map(lambda leaf: leaf[0], series.inputs)), model, series, steps)

    @property
    def length(self) -> int:
        """The room for steps: a whole number of blocks."""
        return -(-len(jax.tree.leaves(self.series.mask)[0]) // BLOCK) * BLOCK

    @property
    def blocks(self) -> Int[Array, ""]:
        """With data; under ``vmap``, in any series."""
        return (largest(self.steps) + BLOCK - 1) // BLOCK

    def block(self, index: jax.Array) -> tuple[Int[Array, " step"], jax.Array]:
        """Its steps, and which of them have data. The last with data stands in for those after it."""
        steps = index * BLOCK + jnp.arange(BLOCK)
        return jnp.minimum(steps, self.steps - 1), steps < self.steps

    def at(self, step: jax.Array) -> Series:
        return jax.tree.map(lambda leaf: take(leaf, step), self.series)


class Path(NamedTuple):
    """A trajectory, about which the model may be linearised."""

    inner: Float[Array, "*node inner"]
    noise: Float[Array, "*node step noise"]
    first: Float[Array, "*node coordinate"]
    fresh: Float[Array, "*node step fresh"]


class Nodes(NamedTuple):
    """Values of the outer parameters, each in a *slot* with its Gaussian approximation to everything else.

    With standard normal e, inner = path's + ``shift`` + ``factor`` e, and a step's noise = ``gain`` deviation +
    ``spread`` e. A deviation is the vector (coordinates - path's, effects - path's, 1),
    with histories as rings.
    """

    outer: Float[Array, "node outer"]
    path: Path
    shift: Float[Array, "node inner"]
    factor: Float[Array, "node inner inner"]
    gain: Float[Array, "node block step noise deviation"]  # float32: any gain gives exact weights
    spread: Float[Array, "node step noise noise"]
    log_volume: Float[Array, " node"]
    """The log determinant of the map from e."""
    log_marginal: Float[Array, " node"]
    """log p(data, outer), if the linearised model were exact."""

    @staticmethod
    def bytes_a_step(form: Form) -> int:
        return 4 * form.noise * form.width + 8 * (form.noise * (form.noise + 1) + int((~form.copied).sum()))

    @classmethod
    def empty(cls, target: Target, count: int) -> "Nodes":
        form, length = target.form, target.length
        size, fresh, noise, inner = len(form.copied), int((~form.copied).sum()), form.noise, form.inner

        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros((count, *shape), float)

        path = Path(zeros(inner), zeros(length, noise), zeros(size), zeros(length, fresh))
        gain = jnp.zeros((count, length // BLOCK, BLOCK, noise, form.width), jnp.float32)
        spread = zeros(length, noise, noise)
        return cls(zeros(len(form.scans)), path, zeros(inner), zeros(inner, inner), gain, spread, zeros(), zeros())


def _strong(leaf: Either) -> Either:
    """A weakly typed scalar would compile again."""
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def take(table: Either, *index: Either) -> jax.Array:
    """``table[index]``, without the checks that make a loop slow. XLA clips an index that is out of bounds."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(table: jax.Array, values: jax.Array, *index: jax.Array) -> jax.Array:
    """With ``values`` at ``index``. Those beyond the table's end are dropped."""
    return table.at[index].set(values.astype(table.dtype), mode="drop", wrap_negative_indices=False)

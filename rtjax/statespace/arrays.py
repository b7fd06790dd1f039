"""The type of a number or array that is NumPy's on the host and JAX's within a kernel."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    Either: TypeAlias = Any  # mypy cannot follow a value from the one to the other
else:
    Either = jax.Array | np.ndarray

Tree = TypeVar("Tree")


def lengthened(array: Either, length: int, value: float = 0.0) -> np.ndarray:
    """With ``value`` in further places of the first axis, on the host."""
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=value)


def either(chosen: jax.Array, one: Tree, other: Tree) -> Tree:
    """``jnp.where`` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), one, other)

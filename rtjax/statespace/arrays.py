"""The type of a number or array that is NumPy's on the host and JAX's within a kernel."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    Either: TypeAlias = Any  # mypy cannot follow a value from the one to the other
else:
    Either = jax.Array | np.ndarray


def lengthened(array: Either, length: int, value: float = 0.0) -> np.ndarray:
    """With ``value`` in further places of the first axis, on the host."""
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=value)

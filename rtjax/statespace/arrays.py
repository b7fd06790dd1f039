"""The type of a number or array that is NumPy's on the host and JAX's within a kernel."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    Either: TypeAlias = Any  # mypy cannot follow a value from the one to the other
else:
    Either = jax.Array | np.ndarray

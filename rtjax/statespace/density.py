"""An observation that is given by a plain function for its log density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from rtjax.errors import InputError


class NotGiven(InputError, NotImplementedError):
    """An engine has asked a ``Density`` for more than it has."""


class _Function:
    """A function that is defined within ``observe`` is a new object at each call, and must still count as the same."""

    def __init__(self, function: Callable[..., Any]) -> None:
        cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
        held = jax.tree.leaves((cells, getattr(function, "__defaults__", None), getattr(function, "__kwdefaults__", 0)))
        if not callable(function) or any(isinstance(value, jax.core.Tracer) for value in held):
            raise InputError(
                "Density needs functions that get the state and the parameters as arguments, and from nowhere else. "
                "Write Density(log_density, mean, sd), with def log_density(value, mean, sd)."
            )
        code = function if hasattr(function, "__self__") else getattr(function, "__code__", function)
        self.call = function
        self.identity = code, *(value if isinstance(value, int | float | str) else id(value) for value in held)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and other.identity == self.identity


class Density(dist.Distribution):
    """A site of ``observe`` whose distribution NumPyro does not have. The particle engines and ``svi`` can fit it.

    Args:
        log_density: ``log_density(value, *parameters)``, element by element.
        *parameters: One or more numbers or arrays. The site has their common shape.
        sampler: ``sampler(key, *parameters)`` gives a draw. Without it the site is neither predicted nor simulated.
        counts: Whether the values are whole numbers from 0. The data are then checked for that.
    """

    pytree_data_fields = ("parameters",)
    pytree_aux_fields = ("_log_density", "sampler", "counts")

    def __init__(
        self,
        log_density: Callable[..., ArrayLike],
        *parameters: ArrayLike,
        sampler: Callable[..., ArrayLike] | None = None,
        counts: bool = False,
    ) -> None:
        if not parameters:
            raise InputError("Give Density what its function depends on, as in Density(log_density, mean, sd).")
        self.parameters = tuple(jnp.broadcast_arrays(*parameters))
        self._log_density, self.sampler, self.counts = _Function(log_density), sampler and _Function(sampler), counts
        super().__init__(self.parameters[0].shape, validate_args=False)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        """Where its values lie."""
        return constraints.nonnegative_integer if self.counts else constraints.real

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log density.

        Args:
            value: An observation.
        """
        return jnp.asarray(self._log_density.call(value, *self.parameters), float)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """A draw by the ``sampler``.

        Args:
            key: A JAX random key.
            sample_shape: Of independent draws.
        """
        if not self.sampler:
            raise NotGiven("A Density without a sampler cannot be simulated. Give it sampler=.")
        parameters = (jnp.broadcast_to(own, self.shape(sample_shape)) for own in self.parameters)
        return jnp.asarray(self.sampler.call(key, *parameters), float)

    @property
    def mean(self) -> jax.Array:
        """It is unknown, as is the variance."""
        raise NotGiven("This engine needs the mean and the variance of the data, which a Density lacks. Use pmmh.")

    variance = mean


def can_be_drawn(distribution: dist.Distribution) -> bool:
    return not isinstance(distribution, Density) or bool(distribution.sampler)

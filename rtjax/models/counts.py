"""Distributions of reported counts."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln

_SMALLEST_MEAN = 1e-10  # the gradient is NaN at a mean of zero


class Ordered(dist.Distribution):
    """A distribution whose parameters leave a kernel in one order.

    NumPyro keeps their names in a set, whose order changes from process to process. JAX's cache of compiled code would
    see another program each time.
    """

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields()))


class Binomial(Ordered, dist.BinomialProbs):
    """NumPyro's."""


class _Gamma(Ordered, dist.Gamma):
    """NumPyro's."""


class NegativeBinomial(Ordered, dist.GammaPoisson):
    """Counts with variance ``mean + mean**2 / size``.

    It is NumPyro's distribution with a density that is quicker to compile and to run: its log-gamma terms do not
    involve the mean, so many draws or particles share them. They cancel badly in float32 beyond counts of about 1e5.
    """

    def __init__(self, mean: jax.Array, size: jax.Array | float) -> None:
        super().__init__(size, size / (mean + _SMALLEST_MEAN), validate_args=False)
        self._gamma = _Gamma(self.concentration, self.rate, validate_args=False)

    def log_prob(self, value: jax.Array) -> jax.Array:
        size = self.concentration
        shared = gammaln(value + size) - gammaln(size) - gammaln(value + 1.0)
        return shared - size * jnp.log1p(1 / self.rate) - value * jnp.log1p(self.rate)

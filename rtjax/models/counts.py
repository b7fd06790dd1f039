"""Distributions of reported counts."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.special import expit, logsumexp

from rtjax.core.negative_binomial import log_pmf, stray_pmf
from rtjax.statespace.arrays import Either

_SMALLEST_MEAN = 1e-10  # the gradient is NaN at a mean of zero


class Ordered(dist.Distribution):
    """A distribution whose parameters leave a kernel in one order.

    NumPyro keeps their names in a set, whose order changes from process to process. JAX's cache of compiled code would
    see another program each time.
    """

    @classmethod
    @cache
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields()))

    @classmethod
    @cache
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_aux_fields()))


class Binomial(Ordered, dist.BinomialProbs):
    """NumPyro's."""


class LogitBinomial(Ordered, dist.BinomialLogits):
    """NumPyro's, which ``laplace`` takes on the scale of the log odds, so that a share may be near 0 or near 1."""

    def parabolas(self, value: jax.Array) -> tuple[jax.Array, ...]:
        """The fields of a ``Link``. Far from the posterior, the data's own log odds and their variance stand in."""
        yes, no = value + 0.5, self.total_count - value + 0.5
        curvature = self.total_count * jax.nn.sigmoid(self.logits) * jax.nn.sigmoid(-self.logits)
        return tuple(jnp.asarray(x)[None] for x in (self.logits, yes * no / (yes + no), curvature, jnp.log(yes / no)))


class NegativeBinomial(Ordered, dist.GammaPoisson):
    """Counts with variance ``mean + mean**2 / size``.

    It is NumPyro's distribution with a density that is quicker to compile and to run: its log-gamma terms do not
    involve the mean, so many draws or particles share them. They cancel badly in float32 beyond counts of about 1e4.
    """

    has_standard_density = True

    def __init__(self, mean: jax.Array, size: jax.Array | float) -> None:
        super().__init__(size, size / (mean + _SMALLEST_MEAN), validate_args=False)

    @classmethod
    @cache
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        """Without NumPyro's ``_gamma``, which would store both parameters again. It is made when it is needed."""
        return tuple(name for name in super().gather_pytree_data_fields() if name != "_gamma")

    def __getattr__(self, name: str) -> dist.Gamma:
        if name != "_gamma":
            raise AttributeError(name)
        return dist.Gamma(self.concentration, self.rate, validate_args=False)

    def log_prob(self, value: jax.Array) -> jax.Array:
        size = self.concentration
        return log_pmf(value, size, self.rate, jnp, _log_rising(size, value) - log_gamma(value + 1.0))

    def curvature(self, value: jax.Array) -> jax.Array:
        """Minus the second derivative of ``log_prob`` in the log of the mean."""
        return (value + self.concentration) * self.rate / (1 + self.rate) ** 2


class Reports(NegativeBinomial):
    """A negative binomial count, or with probability ``stray`` a stray one, such as a backlog that came in at once.

    A stray count is at least y with probability (1 + y / scale)^-2, a tail so heavy that one such row bends nothing.
    ``mean`` and ``variance`` are those of the ordinary counts.
    """

    pytree_data_fields: tuple[str, ...] = ("stray",)

    def __init__(self, mean: jax.Array, size: jax.Array | float, stray: jax.Array | float) -> None:
        super().__init__(mean, size)
        self.stray = stray

    def _parts(self, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log probabilities of being ordinary and this value, and of being stray and this value."""
        stray = jnp.log((self.stray + 1e-30) * stray_pmf(value, _stray_mean(self.mean)))
        return super().log_prob(value) + jnp.log1p(-self.stray), jnp.where(self.stray > 0, stray, -1e30)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.logaddexp(*self._parts(value))

    def log_prob_on_host(self, value: np.ndarray) -> np.ndarray:
        """The same by SciPy, which compiles nothing."""
        size, stray = np.asarray(self.concentration), np.asarray(self.stray)
        return np.logaddexp(*_parts_on_host(value, size / np.asarray(self.rate), size, stray))

    def chance_stray(self, value: jax.Array) -> jax.Array:
        ordinary, stray = self._parts(value)
        return jax.nn.sigmoid(stray - ordinary)

    def curvature(self, value: jax.Array) -> jax.Array:
        """Of each kind of count, weighted by its chance, which keeps it positive."""
        chance = self.chance_stray(value)
        return (1 - chance) * super().curvature(value) + chance * self.mean / (self.mean + 1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        ordinary = super().sample(first, sample_shape)
        kind, level = jax.random.uniform(second, (2, *ordinary.shape), minval=1e-12)
        stray = jnp.floor((_stray_mean(self.mean)) * (level**-0.5 - 1))
        return jnp.where(kind < self.stray, stray.astype(ordinary.dtype), ordinary)


class RangedReports(Reports):
    """Reports that are known only to lie in a range: the value plus any of ``offsets``, along their last axis.

    ``widths`` says how many whole numbers each offset stands for, and is 0 for padding.
    """

    pytree_data_fields = ("offsets", "widths")

    def __init__(
        self, mean: jax.Array, size: jax.Array, stray: jax.Array | float, offsets: jax.Array, widths: jax.Array
    ) -> None:
        super().__init__(mean, size, stray)
        self.offsets, self.widths = offsets, widths

    def _each(self, value: jax.Array) -> tuple[Reports, jax.Array, jax.Array]:
        """The distribution of an exact report, the values that it may have had, and their log probabilities."""
        exact = Reports(*(jnp.asarray(x)[..., None] for x in (self.mean, self.concentration, self.stray)))
        values = jnp.asarray(value)[..., None] + self.offsets
        return exact, values, exact.log_prob(values) + jnp.log(self.widths + 1e-300)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self._each(value)[2], axis=-1)

    def log_prob_on_host(self, value: np.ndarray) -> np.ndarray:
        size, rate, stray = (np.asarray(x)[..., None] for x in (self.concentration, self.rate, self.stray))
        each = np.logaddexp(*_parts_on_host(value[..., None] + np.asarray(self.offsets), size / rate, size, stray))
        return logsumexp(each, axis=-1, b=np.asarray(self.widths))

    def curvature(self, value: jax.Array) -> jax.Array:
        """That of an exact report, less what is lost by not knowing it (Louis 1982), but never quite zero."""
        exact, values, logs = self._each(value)
        chances = jax.nn.softmax(logs, axis=-1)
        whole = jnp.sum(chances * exact.curvature(values), axis=-1)
        variance = jnp.sum(chances * self.offsets**2, axis=-1) - jnp.sum(chances * self.offsets, axis=-1) ** 2
        return jnp.maximum(whole - variance * (self.rate / (1 + self.rate)) ** 2, 0.1 * whole)


def _stray_mean(mean: Float[Either, "*batch"]) -> Float[Either, "*batch"]:
    """Three times an ordinary count's, and a little even where none is expected."""
    return 3 * mean + 0.4


def log_gamma(x: jax.Array) -> jax.Array:
    """Stirling's series at x + 6, within 1e-10. It and its derivative compile and run far quicker than XLA's."""
    x = jnp.asarray(x, float)
    y = x + 6
    square = y**-2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / y
    ratios = (x / y) * ((x + 1) / y) * ((x + 2) / y) * ((x + 3) / y) * ((x + 4) / y) * ((x + 5) / y)
    return (x - 0.5) * jnp.log(y) - y + 0.5 * np.log(2 * np.pi) + series - jnp.log(ratios)


def _log_rising(size: jax.Array, count: jax.Array) -> jax.Array:
    """log Gamma(size + count) - log Gamma(size). In float32 that difference would be lost for a large size."""
    plain = log_gamma(count + size) - log_gamma(size)
    if plain.dtype != jnp.float32:
        return plain
    large = jnp.maximum(size, 30.0)
    total = large + count
    series = (large - 0.5) * jnp.log1p(count / large) + count * (jnp.log(total) - 1) + (1 / total - 1 / large) / 12
    return jnp.where(size > 30, series, plain)


def chance_stray(value: np.ndarray, mean: np.ndarray, size: np.ndarray, stray: float) -> np.ndarray:
    """``Reports.chance_stray`` on the host, where a new shape compiles nothing."""
    ordinary, astray = _parts_on_host(value, mean + _SMALLEST_MEAN, size, stray)
    return expit(astray - ordinary)


def _parts_on_host(
    value: np.ndarray, mean: np.ndarray, size: np.ndarray, stray: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore"):
        return log_pmf(value, size, size / mean) + np.log1p(-stray), np.log(stray * stray_pmf(value, _stray_mean(mean)))

"""The distribution of the logarithm of a measured concentration."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from numpyro.distributions import constraints
from scipy.special import expit, log_expit

from rtjax.models.counts import Ordered
from rtjax.statespace.arrays import Either

SD_PER_SCALE = np.pi / np.sqrt(3)  # of a logistic distribution
NO_LOWER_BOUND = 1e3  # as a gap

_SPIKE_SCALE = 1.5  # added to the scale. It makes a tenfold spike about as likely as any scale can.
_SCALE_INFORMATION = (3 + np.pi**2) / 9  # Fisher's, of the logarithm of a logistic scale


class LogSample(Ordered):
    """Logistic about ``loc``; with probability ``spike``, a far wider logistic that bends no curve.

    Where ``gap`` is positive the sample is censored: it is known only to lie within that distance below ``top``,
    which is then its value. ``mean`` and ``variance`` are those of the ordinary samples.
    """

    support = constraints.real
    pytree_data_fields = ("loc", "scale", "spike", "gap", "top")

    def __init__(self, loc: Either, scale: Either, spike: Either | float, gap: Either, top: Either) -> None:
        self.loc, self.scale, self.spike, self.gap, self.top = jnp.broadcast_arrays(loc, scale, spike, gap, top)
        super().__init__(self.loc.shape, validate_args=False)

    @property
    def mean(self) -> jax.Array:
        return self.loc

    @property
    def variance(self) -> jax.Array:
        return (SD_PER_SCALE * self.scale) ** 2

    def _parts(self, value: jax.Array) -> jax.Array:
        """The log densities of being ordinary and this value, and of being a spike and this value."""
        scales, exact = self._scales, self.gap == 0
        top, width = (value - self.loc) / scales, self.gap / scales
        # F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), and the density is its limit.
        within = jnp.log(jnp.where(exact, 1 / scales, -jnp.expm1(-width - exact)))
        chances = jnp.stack([jnp.log1p(-self.spike), jnp.log(self.spike + 1e-300) - 1e30 * (self.spike == 0)])
        return log_sigmoid(top) + log_sigmoid(width - top) + within + chances

    @property
    def _scales(self) -> jax.Array:
        return jnp.stack([self.scale, self.scale + _SPIKE_SCALE])

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.logaddexp(*self._parts(value))

    def parabolas(self, value: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The fields of a ``Link`` of ``laplace``, for the location and for the logarithm of the scale."""
        scales, chances = self._scales, jax.nn.softmax(self._parts(value), axis=0)
        ends = jnp.stack([value - self.loc, value - self.loc - self.gap])[:, None] / scales
        bends = sigmoid(ends) * sigmoid(-ends)
        of_loc = jnp.sum(chances * jnp.where(self.gap == 0, (bends.sum(0) + 1 / 3) / 2, bends.sum(0)) / scales**2, 0)
        of_scale = chances[0] * jnp.where(self.gap == 0, _SCALE_INFORMATION, jnp.sum(ends**2 * bends, 0)[0])
        log_scale, middle = jnp.log(self.scale), value - jnp.minimum(self.gap / 2, np.log(2))
        pairs = (self.loc, log_scale), (1 / self.variance, of_scale), (of_loc, of_scale), (middle, log_scale)
        mean, information, curvature, target = (jnp.stack(pair) for pair in pairs)
        return mean, information, curvature, target

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Uncensored."""
        first, second = jax.random.split(key)
        shape = (*sample_shape, *self.batch_shape)
        scale = self.scale + _SPIKE_SCALE * jax.random.bernoulli(first, self.spike, shape)
        return self.loc + scale * jax.random.logistic(second, shape)

    def sample_on_host(self, rng: np.random.Generator) -> np.ndarray:
        """Ordinary samples. One that falls in the range of a censored sample has that sample's value, its top."""
        drawn, top = rng.logistic(np.asarray(self.loc), np.asarray(self.scale)), np.asarray(self.top)
        return np.where((top - np.asarray(self.gap) < drawn) & (drawn < top), top, drawn)

    def log_prob_on_host(self, value: np.ndarray) -> np.ndarray:
        given = map(np.asarray, (self.loc, self.scale, self.spike, self.gap))
        return np.logaddexp(*_parts_on_host(value, *given))


def chance_spike(value: np.ndarray, loc: np.ndarray, scale: np.ndarray, spike: float, gap: np.ndarray) -> np.ndarray:
    ordinary, wide = _parts_on_host(value, loc, scale, np.asarray(spike), gap)
    return expit(wide - ordinary)


def _parts_on_host(
    value: np.ndarray, loc: np.ndarray, scale: np.ndarray, spike: np.ndarray, gap: np.ndarray
) -> list[np.ndarray]:
    def part(scale: np.ndarray, chance: np.ndarray) -> np.ndarray:
        top, width = (value - loc) / scale, gap / scale
        with np.errstate(divide="ignore"):
            within = np.log(chance * np.where(gap == 0, 1 / scale, -np.expm1(-width)))
        return log_expit(top) + log_expit(width - top) + within

    return [part(scale, 1 - spike), part(scale + _SPIKE_SCALE, spike)]

"""People divided among outcomes: binomial, multinomial and Euler-multinomial sites, drawn from uniform noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from rtjax.errors import InputError
from rtjax.statespace import binomial

_BINOMIALS = (dist.BinomialProbs, dist.BinomialLogits)
_MULTINOMIALS = (dist.MultinomialProbs, dist.MultinomialLogits)
_MOST_UNROLLED = 2


class _Exact(dist.Distribution):
    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return from_uniforms(self, jax.random.uniform(key, self.shape(sample_shape)))


class EulerMultinomial(_Exact):
    """How many leave a compartment by each of several routes in a short time, at rates that stay as they are.

    Each person leaves with probability ``1 - exp(-sum(rates) * dt)``, and then takes a route in proportion to its
    rate. A draw has one count for each route, of the type of ``total_count``. Those who stay are not among them.

    Args:
        total_count: The people in the compartment.
        rates: For one person and one unit of time, with the routes along the last axis. A list will do.
        dt: The length of the time.
    """

    arg_constraints = {"total_count": constraints.nonnegative_integer, "rates": constraints.nonnegative}
    pytree_data_fields = ("dt",)
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, total_count: ArrayLike, rates: ArrayLike | list[ArrayLike], dt: ArrayLike = 1.0) -> None:
        if isinstance(rates, list | tuple):
            rates = jnp.stack(jnp.broadcast_arrays(*rates), axis=-1)
        if not jnp.ndim(rates):
            raise InputError("EulerMultinomial takes a rate for each route out. For one route, write [rate].")
        self.total_count, self.rates, self.dt = jnp.asarray(total_count), jnp.asarray(rates), jnp.asarray(dt)
        batch = jnp.broadcast_shapes(self.total_count.shape, self.rates.shape[:-1], self.dt.shape)
        super().__init__(batch, self.rates.shape[-1:], validate_args=False)

    @property
    def probs(self) -> jax.Array:
        """Of each route, and then of staying."""
        hazards = self.rates * self.dt[..., None]
        total = hazards.sum(axis=-1, keepdims=True)
        safe = jnp.where(total == 0, 1.0, total)
        return jnp.concatenate([hazards * jnp.where(total == 0, 1.0, -jnp.expm1(-safe) / safe), jnp.exp(-total)], -1)

    @property
    def mean(self) -> jax.Array:
        return self.total_count[..., None] * self.probs[..., :-1]

    @property
    def variance(self) -> jax.Array:
        return self.mean * (1 - self.probs[..., :-1])

    def log_prob(self, value: jax.Array) -> jax.Array:
        """The log probability of a draw.

        Args:
            value: The count that leaves by each route, along the last axis.
        """
        everyone = _with_the_rest(self.total_count, jnp.asarray(value)).astype(float)
        terms = xlogy(everyone, jnp.where(everyone == 0, 1.0, self.probs)) - gammaln(everyone + 1)
        return jnp.where((everyone >= 0).all(axis=-1), gammaln(self.total_count + 1.0) + terms.sum(axis=-1), -jnp.inf)


class _Binomial(_Exact, dist.BinomialProbs):
    """NumPyro's, with our sampler."""


class _Multinomial(_Exact, dist.MultinomialProbs):
    """NumPyro's samples only a total that is known in advance, and cannot leave a loop with any other."""

    pytree_data_fields = ("total_count",)

    @classmethod
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(name for name in super().gather_pytree_aux_fields() if name != "total_count")


def with_exact_sampler(distribution: dist.Distribution) -> dist.Distribution:
    """The same distribution. A binomial or a multinomial now has the sampler of this module."""
    if type(distribution) in _BINOMIALS:
        return _Binomial(distribution.probs, distribution.total_count, validate_args=False)
    if type(distribution) in _MULTINOMIALS:
        return _Multinomial(distribution.probs, distribution.total_count, validate_args=False)
    return distribution


def is_divided(family: dist.Distribution) -> bool:
    """Whether ``from_uniforms`` can draw it. A subclass with a sampler of its own is another distribution."""
    known = (*_BINOMIALS, *_MULTINOMIALS, _Exact)
    return any(isinstance(family, cls) and type(family).sample is cls.sample for cls in known)


def from_uniforms(family: dist.Distribution, uniforms: jax.Array) -> jax.Array:
    """The counts that ``uniforms`` stand for, in their shape."""
    if isinstance(family, _BINOMIALS):
        return binomial.from_uniform(family.total_count, family.probs, uniforms)
    routes = uniforms.shape[-1]
    drawn = routes if isinstance(family, EulerMultinomial) else routes - 1
    probs = jnp.moveaxis(jnp.broadcast_to(family.probs, (*uniforms.shape[:-1], drawn + 1)), -1, 0)

    def one(carry: jax.Array, own: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        count = binomial.from_uniform(carry, *own)
        return carry - count, count

    # Sums from the far end, as 1 less the earlier probabilities would lose the small ones.
    later = jax.lax.cumsum(probs, reverse=True)[:-1]
    shares = probs[:-1] / jnp.where(later == 0, 1.0, later)
    total = jnp.maximum(jnp.floor(jnp.broadcast_to(family.total_count, uniforms.shape[:-1])), 0)
    slices = shares, jnp.moveaxis(uniforms, -1, 0)[:drawn]
    rest, counts = jax.lax.scan(one, total, slices, unroll=drawn <= _MOST_UNROLLED)
    return jnp.moveaxis(jnp.concatenate([counts, rest[None]])[:routes], 0, -1)


def score(family: dist.Distribution, value: jax.Array) -> jax.Array:
    """A number with the gradient of the log probability of ``value``, finite where a probability is 0 or 1 too."""
    probs = family.probs
    if isinstance(family, _BINOMIALS):
        slope = _over(value, probs) - _over(family.total_count - value, 1 - probs)
        slope = jnp.where((probs < 0) | (probs > 1), 0.0, slope)
    else:
        slope = _over(
            _with_the_rest(family.total_count, value) if isinstance(family, EulerMultinomial) else value, probs
        )
    return jnp.sum(jax.lax.stop_gradient(slope) * probs)


def _over(count: jax.Array, probability: jax.Array) -> jax.Array:
    return count / jnp.where(count == 0, math.inf, probability)


def _with_the_rest(total: jax.Array, value: jax.Array) -> jax.Array:
    rest = total - value.sum(axis=-1)
    return jnp.concatenate([jnp.broadcast_to(value, (*rest.shape, value.shape[-1])), rest[..., None]], axis=-1)

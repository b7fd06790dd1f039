"""An observed site as a parabola, on the scale where it is closest to one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import BinomialLogits, BinomialProbs, MaskedDistribution, constraints

from rtjax.statespace import sites


class Link(NamedTuple):
    """The scale is the logarithm for counts and positive quantities."""

    mean: jax.Array
    information: jax.Array  # Fisher's
    curvature: jax.Array  # at the observed value, if the distribution has a method of that name; else the same
    value: jax.Array


def linked(site: sites.Site) -> Link:
    distribution, shape = site.distribution, site.distribution.shape()
    if isinstance(distribution, MaskedDistribution):
        whole = linked(site._replace(distribution=distribution.base_dist))
        return Link(*(jnp.where(distribution._mask, part, 0.0) for part in whole))
    if hasattr(distribution, "parabolas"):  # its own, along a first axis: an effect may then scale its noise too
        return Link(*distribution.parabolas(site.value))
    mean, variance = (jnp.broadcast_to(x, shape) for x in (distribution.mean, distribution.variance + 1e-300))
    support = getattr(distribution.support, "base_constraint", distribution.support)
    if support.is_discrete or support is constraints.positive:
        mean = mean + 1e-100
        information = mean**2 / variance
        if isinstance(distribution, BinomialProbs | BinomialLogits):
            information *= _stiffening(site.value, mean, variance, distribution.total_count)
        mean, value = jnp.log(mean), jnp.log(mean * (site.value + 0.5) / (mean + 0.5))
    else:
        information, value = 1 / variance, site.value
    curvature = distribution.curvature(site.value) if hasattr(distribution, "curvature") else information
    return Link(mean, information, curvature, value)


def _stiffening(value: jax.Array, mean: jax.Array, variance: jax.Array, trials: jax.Array) -> jax.Array:
    """Far from a binomial count, Fisher's parabola peaks above the likelihood, and makes false modes of the marginal.

    This factor gives it the observed curvature where the count is too low, and its peak at the count where too high.
    """
    ratio = jnp.maximum((value + 0.5) / (mean + 0.5), 1.001)
    factor = jnp.where(value < mean, (trials - value) / (trials - mean + 1e-100), (ratio - 1) / jnp.log(ratio))
    return jnp.where((value - mean) ** 2 > 16 * variance + 16, factor, 1.0)

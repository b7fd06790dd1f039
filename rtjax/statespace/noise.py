"""Continuous sample sites as functions of standard normal noise."""

import math

import jax
import numpyro.distributions as dist
from jax.scipy.special import ndtr

from rtjax.errors import InputError
from rtjax.statespace.statements import require_proper


def from_normal(name: str, distribution: dist.Distribution, noise: jax.Array) -> jax.Array:
    """The value that has exactly this distribution when ``noise``, of the same shape, is standard normal."""
    if isinstance(distribution, dist.Normal):
        return distribution.loc + distribution.scale * noise
    if isinstance(distribution, dist.MultivariateNormal):
        return distribution.loc + (distribution.scale_tril @ noise[..., None])[..., 0]
    if isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        return from_normal(name, distribution.base_dist, noise)
    if isinstance(distribution, dist.TransformedDistribution):
        value = from_normal(name, distribution.base_dist, noise)
        for transform in distribution.transforms:
            value = transform(value)
        return value
    if not distribution.support.is_discrete:
        try:
            return distribution.icdf(ndtr(noise))
        except (NotImplementedError, ImportError):
            pass
    require_proper(name, distribution)
    if name.startswith("_substeps_"):
        raise InputError("This engine needs smooth noise, which the model's substeps lack. Use the engine pmmh.")
    raise InputError(
        f"This engine cannot write the site {name!r} ({type(distribution).__name__}) as a smooth function of Gaussian "
        "noise. Use a Normal or LogNormal there, or the engine pmmh."
    )


class Noise:
    """A ``Draw`` that takes each site's noise from the next part of a vector."""

    def __init__(self, vector: jax.Array) -> None:
        self.vector, self.used = vector, 0

    def __call__(self, name: str, distribution: dist.Distribution) -> jax.Array:
        noise = self.vector[self.used : self.used + math.prod(distribution.shape())]
        self.used += noise.size
        return from_normal(name, distribution, noise.reshape(distribution.shape()))

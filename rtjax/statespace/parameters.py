"""The sample sites of ``prior`` or ``initial`` as one unconstrained vector."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, biject_to

from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree


class Constrained(NamedTuple):
    value: PyTree
    """What the function returned."""
    named: dict[str, jax.Array]
    """Its sample sites and its deterministic sites."""
    log_prior: jax.Array
    """The density of the unconstrained vector, so with the Jacobian."""
    log_terms: dict[str, jax.Array]
    """Its ``obs=`` sites and factors, which belong to the likelihood."""


class Unconstrained:
    """A ``Draw`` that takes each site from the next part of a vector, and adds up the log density on the way.

    Without ``density`` it does not, which spares most of the time that tracing a prior takes.
    """

    def __init__(self, vector: jax.Array, *, density: bool = True) -> None:
        self.vector, self.used, self.density = vector, 0, density
        self.log_prior = jnp.zeros((), vector.dtype)

    def __call__(self, name: str, distribution: Distribution) -> jax.Array:
        transform, shape = biject_to(distribution.support), free_shape(distribution)
        free = self.vector[self.used : self.used + math.prod(shape)].reshape(shape)
        self.used += free.size
        value = transform(free)
        if self.density:
            self.log_prior += distribution.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
        return value


def free_shape(distribution: Distribution) -> tuple[int, ...]:
    """The shape of a site's value once it is unconstrained."""
    return tuple(biject_to(distribution.support).inverse_shape(distribution.shape()))


def constrain(function: Callable[..., PyTree], vector: jax.Array, *args: PyTree) -> Constrained:
    """Run ``function`` with its sites, in order, taken from ``vector``."""
    draw = Unconstrained(vector)
    result = sites.call(function, *args, draw=draw)
    named = {name: site.value for name, site in result.sites.items()}
    return Constrained(result.value, named | result.outputs, draw.log_prior, result.log_terms)


def unconstrain(result: sites.Call) -> jax.Array:
    """The vector from which ``constrain`` gives the sites of ``result``: with ``sites.seeded``, a prior draw."""
    parts = [jnp.ravel(biject_to(site.distribution.support).inv(site.value)) for site in result.sites.values()]
    return jnp.concatenate([jnp.zeros(0), *parts])

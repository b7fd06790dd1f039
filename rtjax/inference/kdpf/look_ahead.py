"""First-stage weights: how well each particle is likely to explain the data of the step that it has yet to take.

Any positive weights leave the filter correct, as the second stage divides by them. But weights sharper than the true
predictive density give that ratio an infinite variance, so these are flattened, and kept away from zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from rtjax.inference.particle.propagation import or_impossible
from rtjax.statespace import samplers, sites
from rtjax.statespace.drawing import FromNoise
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

_BLIND_SHARE = 0.1  # so no second-stage weight is over ten times what a bootstrap filter would give
FIRST_POWER = 0.5

_COUNTS = (dist.Poisson, dist.GammaPoisson, dist.BinomialProbs, dist.BinomialLogits)


class Guess(NamedTuple):
    log_density: jax.Array
    means: dict[str, jax.Array]
    """By observed site."""


def guess(
    model: StateSpaceModel,
    params: PyTree,
    state: PyTree,
    now: Series,
    powers: dict[str, jax.Array],
    key: jax.Array,
) -> Guess:
    """For one particle: the density of the data, raised to ``powers``, after a transition without noise."""
    fallback = FromNoise(None, key)

    def typical(name: str, distribution: dist.Distribution) -> jax.Array:
        if distribution.support.is_discrete and not isinstance(samplers.unwrapped(distribution), _COUNTS):
            return fallback(name, distribution)  # the mean of a regime or a category is no value that it can take
        try:
            return jnp.broadcast_to(distribution.mean, distribution.shape())
        except NotImplementedError:
            return fallback(name, distribution)

    moved = sites.call(model.transition, params, state, now.inputs, draw=typical).value
    seen = sites.observe(model, params, moved, now.inputs, now.observed).sites
    logs = (
        jnp.where(mask, powers[name] * seen[name].distribution.log_prob(seen[name].value), 0.0).sum()
        for name, mask in now.mask.items()
    )
    return Guess(or_impossible(sum(logs, jnp.zeros(()))), means_of(seen, now))


def means_of(seen: dict[str, sites.Site], now: Series) -> dict[str, jax.Array]:
    return {name: _moments(seen[name].distribution)[0] for name in now.mask}


def surprises(seen: dict[str, sites.Site], guessed: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """For one particle: how far the transition's noise moved each observed mean, in variances of the observation."""
    moments = {name: _moments(seen[name].distribution) for name in guessed}
    return {name: (mean - guessed[name]) ** 2 / variance for name, (mean, variance) in moments.items()}


def next_power(surprise: jax.Array, mask: jax.Array, power: jax.Array) -> jax.Array:
    """The power that would have made a Gaussian density as wide as the predictive one, from (particle, ...)."""
    if surprise.shape[1:] != power.shape:  # a multivariate site has one density
        surprise = jnp.broadcast_to(surprise.reshape(len(surprise), -1).mean(axis=1), (*power.shape, len(surprise))).T
    ratio = jnp.nanmean(jnp.where(jnp.isfinite(surprise), surprise, jnp.nan), axis=0)
    return jnp.where(mask & jnp.isfinite(ratio), 1 / (1 + ratio), power)


def defended(log_density: jax.Array, weights: jax.Array) -> jax.Array:
    """(particle,) log first-stage weights, of which a share ignores the data."""
    log_mean = jax.nn.logsumexp(log_density, b=weights)
    relative = jnp.where(log_mean > -jnp.inf, log_density - log_mean, 0.0)
    return jnp.logaddexp(relative + jnp.log1p(-_BLIND_SHARE), jnp.log(_BLIND_SHARE))


def _moments(distribution: dist.Distribution) -> tuple[jax.Array, jax.Array]:
    """The mean and variance, or NaN where the distribution does not give them."""

    def moment(name: str) -> jax.Array:
        try:
            return jnp.broadcast_to(getattr(distribution, name), distribution.shape()).astype(float)
        except NotImplementedError:
            return jnp.full(distribution.shape(), jnp.nan)

    return moment("mean"), moment("variance")

"""Draws of the data given the states, made on the host once the kernels are done.

NumPy's count samplers need no compiling, are many times faster than JAX's on a CPU, and stay exact at large means.
"""

from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist

from rtjax.core.host_random import poisson
from rtjax.statespace.density import can_be_drawn


def predictions(observed: Mapping[str, dist.Distribution], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """By site, for those that can be drawn."""
    return {name: predict(own, rng) for name, own in observed.items() if can_be_drawn(own)}


def predict(distribution: dist.Distribution, rng: np.random.Generator, axes: int = 3) -> np.ndarray:
    """One draw for each element of the parameters, which ``scan`` and ``vmap`` have stacked along leading ``axes``.

    Stacking leaves ``batch_shape`` as it was, so the shape is taken from the parameters.
    """
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    if hasattr(distribution, "sample_on_host"):
        return distribution.sample_on_host(rng)
    if isinstance(distribution, dist.GammaPoisson):
        shape, rate = np.asarray(distribution.concentration, float), np.asarray(distribution.rate, float)
        return poisson(rng.gamma(*np.broadcast_arrays(shape, 1 / rate)), rng)
    if isinstance(distribution, dist.Poisson):
        return poisson(np.asarray(distribution.rate, float), rng)
    if isinstance(distribution, dist.BinomialProbs | dist.BinomialLogits):
        trials = np.asarray(distribution.total_count).astype(np.int64)
        return rng.binomial(trials, np.clip(np.nan_to_num(np.asarray(distribution.probs, float)), 0, 1)).astype(float)
    if isinstance(distribution, dist.Normal):
        return rng.normal(np.asarray(distribution.loc), np.asarray(distribution.scale))
    return _by_jax(distribution, rng, axes)


def _by_jax(distribution: dist.Distribution, rng: np.random.Generator, axes: int) -> np.ndarray:
    leaves = jax.tree.leaves(distribution)
    stacked = min(np.ndim(leaf) for leaf in leaves)
    leading = np.shape(leaves[0])[: min(stacked, axes)]

    def sample(one: dist.Distribution, key: jax.Array) -> jax.Array:
        return one.sample(key)

    for _ in leading:
        sample = jax.vmap(sample)
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), leading)
    return np.asarray(jax.jit(sample)(distribution, keys), dtype=float)

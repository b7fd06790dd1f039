"""A model as flat vectors: states driven by standard normal noise, and two kinds of static parameter.

``outer`` parameters are integrated over numerically. ``inner`` ones are the effects, then the sites of ``initial``.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import BinomialLogits, BinomialProbs, Distribution, constraints

from rtjax.statespace import sites
from rtjax.statespace.noise import Noise
from rtjax.statespace.parameters import Unconstrained, free_shape
from rtjax.statespace.protocol import EFFECT, SEARCH, History, PyTree, Series, StateSpaceModel, is_history


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The sizes and the order of those vectors. A state's coordinates are its leaves, and the logs of its histories."""

    tree: Any
    parts: tuple[tuple[bool, tuple[int, ...]], ...]
    """For each part of the state: whether it is a ``History``, and its shape."""
    effect_names: tuple[str, ...]
    effects: int
    inner: int
    noise: int
    searched: tuple[bool, ...]
    """For each outer coordinate: whether it is marked ``SEARCH``."""

    @property
    def copied(self) -> np.ndarray:
        """For each coordinate: whether a step fills it with the coordinate before it. The others are *fresh*."""
        return np.concatenate([(np.arange(math.prod(shape)) > 0) & history for history, shape in self.parts])

    def prior(
        self, model: StateSpaceModel, outer: jax.Array, effects: jax.Array, *, density: bool = True
    ) -> tuple[sites.Call, jax.Array]:
        """Run ``prior``; also gives the log density of the two vectors."""
        from_outer, from_effects = Unconstrained(outer, density=density), Unconstrained(effects, density=density)

        def draw(name: str, distribution: Distribution) -> jax.Array:
            return (from_effects if name in self.effect_names else from_outer)(name, distribution)

        result = sites.call(model.prior, draw=draw)
        return result, from_outer.log_prior + from_effects.log_prior

    def start(
        self, model: StateSpaceModel, outer: jax.Array, inner: jax.Array
    ) -> tuple[sites.Call, sites.Call, jax.Array]:
        """Run ``prior`` and ``initial``; also gives the log density of the two vectors."""
        prior, log_prior = self.prior(model, outer, inner[: self.effects])
        draw = Unconstrained(inner[self.effects :])
        initial = sites.call(model.initial, prior.value, draw=draw)
        return prior, initial, log_prior + draw.log_prior

    def step(self, model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree, noise: jax.Array) -> Any:
        return sites.call(model.transition, params, state, inputs, draw=Noise(noise))

    def coordinates(self, state: PyTree, *, fresh_only: bool = False) -> jax.Array:
        parts = jax.tree.leaves(state, is_leaf=is_history)
        kept = slice(1 if fresh_only else None)
        flat = [jnp.log(p.values[kept]) if is_history(p) else jnp.ravel(p) for p in parts]
        return jnp.concatenate(flat, dtype=float)

    def advance(self, coordinates: jax.Array, fresh: jax.Array) -> jax.Array:
        """The next coordinates from the last ones and the fresh values, without taking every logarithm again."""
        pieces, old, new = [], 0, 0
        for history, shape in self.parts:
            size = math.prod(shape)
            taken = 1 if history else size
            pieces += [fresh[new : new + taken], coordinates[old : old + size - taken]]
            old, new = old + size, new + taken
        return jnp.concatenate(pieces)

    def state(self, coordinates: jax.Array) -> PyTree:
        ends = np.cumsum([math.prod(shape) for _, shape in self.parts])
        pieces = jnp.split(coordinates, ends[:-1])
        parts = [
            History(jnp.exp(x)) if h else x.reshape(shape) for x, (h, shape) in zip(pieces, self.parts, strict=True)
        ]
        return jax.tree.unflatten(self.tree, parts)


@jax.jit
def form_of(model: StateSpaceModel, series: Series) -> Form:
    """Computes nothing: ``jit`` serves to trace the model once for each set of shapes."""
    inputs = jax.tree.map(lambda leaf: leaf[0], series.inputs)
    prior = sites.call(model.prior, draw=sites.placeholder)
    initial = sites.call(model.initial, prior.value, draw=sites.placeholder)
    step = sites.call(model.transition, prior.value, initial.value, inputs, draw=sites.placeholder)
    sizes = {name: math.prod(free_shape(site.distribution)) for name, site in (prior.sites | initial.sites).items()}
    effects = frozenset(name for name, site in prior.sites.items() if EFFECT.items() <= site.infer.items())
    outer = [(name, site) for name, site in prior.sites.items() if name not in effects]
    parts, tree = jax.tree.flatten(initial.value, is_leaf=is_history)
    return Form(
        tree=tree,
        parts=tuple((is_history(part), jnp.shape(part.values if is_history(part) else part)) for part in parts),
        effect_names=tuple(sorted(effects)),
        effects=sum(sizes[name] for name in effects),
        inner=sum(sizes[name] for name in [*effects, *initial.sites]),
        noise=sum(site.value.size for site in step.sites.values()),
        searched=tuple(SEARCH.items() <= site.infer.items() for name, site in outer for _ in range(sizes[name])),
    )


def linked(site: sites.Site) -> tuple[jax.Array, jax.Array, jax.Array]:
    """An observed site on the scale where it is closest to linear: its mean, its Fisher information, and the value.

    That scale is the logarithm for counts and positive quantities.
    """
    distribution, shape = site.distribution, site.distribution.shape()
    mean, variance = (jnp.broadcast_to(x, shape) for x in (distribution.mean, distribution.variance + 1e-300))
    support = getattr(distribution.support, "base_constraint", distribution.support)
    if support.is_discrete or support is constraints.positive:
        mean = mean + 1e-100
        information = mean**2 / variance
        if isinstance(distribution, BinomialProbs | BinomialLogits):
            information *= _stiffening(site.value, mean, variance, distribution.total_count)
        return jnp.log(mean), information, jnp.log(mean * (site.value + 0.5) / (mean + 0.5))
    return mean, 1 / variance, site.value


def _stiffening(value: jax.Array, mean: jax.Array, variance: jax.Array, trials: jax.Array) -> jax.Array:
    """Far from a binomial count, Fisher's parabola peaks above the likelihood, and makes false modes of the marginal.

    This factor gives it the observed curvature where the count is too low, and its peak at the count where too high.
    """
    ratio = jnp.maximum((value + 0.5) / (mean + 0.5), 1.001)
    factor = jnp.where(value < mean, (trials - value) / (trials - mean + 1e-100), (ratio - 1) / jnp.log(ratio))
    return jnp.where((value - mean) ** 2 > 16 * variance + 16, factor, 1.0)

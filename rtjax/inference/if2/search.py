"""IF2 from many starts. A batch of starts runs under ``vmap``, and the batches on all cores."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, biject_to

from rtjax.errors import InputError
from rtjax.inference import parallel, weights
from rtjax.inference.if2 import kernel
from rtjax.inference.if2.kernel import Carrier, StepSizes
from rtjax.inference.particle import memory
from rtjax.inference.particle.propagation import sample_all
from rtjax.inference.particle.statics import WithoutStatics
from rtjax.statespace import dependence, sites
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.parameters import free_shape
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

BATCH = 4

_PRIOR_DRAWS = 512
_SPREAD = 3.0  # a late step is at most this many of the swarm's own standard deviations
_LATER = 0.25  # all the steps within a pass together, relative to the one before it
_LEARNING = 0.3  # how fast the step before a pass takes on the swarm's correlations, and so follows a ridge
_INNER = 3.0  # a logit: 5% of a bounded range from its end
_TIGHTEST = 1 / 30  # how far a tight swarm may shorten the steps that the schedule gives
_HALF_IQR = 0.6745  # of a standard normal


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Aim:
    with_prior: bool


class Climb(NamedTuple):
    swarms: np.ndarray  # (start, particle, parameter)
    means: np.ndarray  # (start, iteration, parameter)
    log_likelihoods: np.ndarray  # (start, iteration), of the perturbed model


@dataclass(frozen=True)
class Search:
    """Call its methods in float64. A *vector* holds the free parameters, unconstrained.

    Each method takes ``held``: for each name in ``example``, a value for each start.
    """

    model: StateSpaceModel
    series: Series
    length: int
    example: dict[str, np.ndarray]
    """One value of each parameter that is held."""
    particles: int
    rng: np.random.Generator
    with_prior: bool = False
    on_pass: Callable[[int], None] = field(default=lambda passes: None)

    @cached_property
    def free(self) -> dict[str, int]:
        """The size of each free parameter's part of a vector."""
        found = sites.call(self.model.prior, draw=sites.placeholder).sites
        free = {name: site.distribution for name, site in found.items() if name not in self.example}
        if discrete := [name for name, distribution in free.items() if distribution.support.is_discrete]:
            raise InputError(f"Iterated filtering cannot move the discrete parameter {discrete[0]!r}. Hold it fixed.")
        return {name: math.prod(free_shape(distribution)) for name, distribution in free.items()}

    @cached_property
    def prior_draws(self) -> np.ndarray:
        """(draw, parameter)."""
        seed, model = self._seeds(1)[0], WithoutStatics(self.model, self.example, tuple(self.free))
        vectors = np.asarray(_from_prior(model, seed, np.zeros(_PRIOR_DRAWS)))
        return vectors[np.isfinite(vectors).all(axis=1)]

    @cached_property
    def scales(self) -> np.ndarray:
        """The prior's standard deviations, from its quartiles, as its tails may be heavy."""
        return np.subtract(*np.quantile(self.prior_draws, [0.75, 0.25], axis=0)) / (2 * _HALF_IQR)

    @cached_property
    def only_initial(self) -> np.ndarray:
        """For each element of a vector: whether only ``initial`` reads it. Later steps of it would be pure noise."""
        now = jax.tree.map(lambda leaf: leaf[0], self.series)
        prior = sites.call(self.model.prior, draw=sites.placeholder)
        state = rehearse(self.model.initial, prior.value)[0].value

        def one_step(values: dict, state: PyTree) -> PyTree:
            params = sites.call(self.model.prior, draw=sites.given(values)).value
            return dependence.whole_step(self.model, params, state, now.inputs)

        read = dependence.used(one_step, {name: site.value for name, site in prior.sites.items()}, state)[0]
        return np.repeat([not read[name] for name in self.free], list(self.free.values()))

    @cached_property
    def _bounded(self) -> np.ndarray:
        """For each element of a vector: whether its range has two ends."""
        found = sites.call(self.model.prior, draw=sites.placeholder).sites
        return np.repeat([_ends(found[name].distribution) is not None for name in self.free], list(self.free.values()))

    @cached_property
    def _inner(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the early iterations are kept. Near the end of a range steps hardly matter, which attracts a swarm."""
        low, high = np.quantile(self.prior_draws, [0.002, 0.95], axis=0)
        return np.where(self._bounded, np.minimum(low, -_INNER), -np.inf), np.where(
            self._bounded, np.maximum(high, _INNER), np.inf
        )

    def climb(self, starts: np.ndarray, held: Mapping[str, np.ndarray], reach: np.ndarray) -> Climb:
        """From vectors (start, parameter). ``reach`` is how far each iteration may wander, as a share of ``scales``."""
        each = memory.bytes_per_particle(self.model, self.series, record=False) + 32 * starts.shape[1]
        memory.require_room(self.particles, each * BATCH * parallel.workers(len(starts)))
        rows = sum(np.reshape(mask, (len(mask), -1)).any(axis=1) for mask in self.series.mask.values()) > 0
        swarms, means, logs = self._at(starts), [], []
        correlation = np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1))
        for index, share in enumerate(reach):
            sd = np.tile(share * self.scales, (len(starts), 1))
            if 2 * index >= len(reach):  # a vague prior's scale says nothing of how sharp the peak is
                sd = np.clip(_SPREAD * swarms.std(axis=1), _TIGHTEST * sd, sd)
            later = np.where(self.only_initial, 0.0, _LATER * sd / np.sqrt(np.sum(rows)))
            first = sd[:, :, None] * np.linalg.cholesky(correlation)
            swarms, info = self._passes(swarms, held, StepSizes(first, later))
            correlation += _LEARNING * (_correlation(swarms) - correlation)
            means.append(swarms.mean(axis=1))
            if 2 * index < len(reach):
                swarms = swarms + (np.clip(means[-1], *self._inner) - means[-1])[:, None]
            logs.append(info.log_likelihood)
        return Climb(swarms, np.stack(means, axis=1), np.stack(logs, axis=1))

    def evaluate(self, vectors: np.ndarray, held: Mapping[str, np.ndarray], repeats: int) -> tuple[np.ndarray, ...]:
        """At each vector: the log of the mean likelihood of ``repeats`` filters, and its standard error."""
        many, own = jax.tree.map(lambda leaf: np.repeat(leaf, repeats, axis=0), (vectors, dict(held)))
        info = self._passes(
            self._at(many), own, StepSizes(np.zeros((*many.shape, many.shape[1])), np.zeros_like(many))
        )[1]
        logs = np.where(info.lost > 0, -np.inf, info.log_likelihood).reshape(len(vectors), repeats)
        found = np.array([weights.log_mean(row) if np.isfinite(row).any() else (-np.inf, np.inf) for row in logs])
        # The spread of the likelihoods themselves cannot show an error above 1, and that of their logarithms can.
        spread = np.array([np.var(row[np.isfinite(row)]) if np.isfinite(row).any() else np.inf for row in logs])
        return found[:, 0], np.sqrt(np.maximum(found[:, 1], spread / max(repeats - 1, 1)))

    def named(self, vectors: np.ndarray, held: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The sample sites of ``prior`` at vectors (start, parameter), in the model's order."""
        values = jax.device_get(_named(self.model, dict(held), vectors))
        return {name: values[name] for name in sites.call(self.model.prior, draw=sites.placeholder).sites}

    def starts(self, count: int) -> np.ndarray:
        """Draws from the prior."""
        if not self.free:
            raise InputError("No parameter is left to estimate. For the likelihood at a point, use log_likelihood.")
        return np.resize(self.prior_draws, (count, self.prior_draws.shape[1]))

    def near_edges(self, vector: np.ndarray, share: float) -> list[str]:
        """The free parameters that are within this share of a bounded range from one of its ends."""
        found = Carrier(self.model, self.example).at(jnp.asarray(vector))[0].sites
        edges = []
        for name in self.free:
            if (ends := _ends(found[name].distribution)) is not None:
                place = (found[name].value - ends[0]) / (ends[1] - ends[0])
                # A small rate or share is no sign of trouble: nothing lies beyond zero.
                edges += [name] if np.any((place > 1 - share) | ((place < share) & (ends[0] != 0))) else []
        return edges

    def _at(self, vectors: np.ndarray) -> np.ndarray:
        return np.repeat(vectors[:, None], self.particles, axis=1)

    def _seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def _passes(
        self, swarms: np.ndarray, held: Mapping[str, np.ndarray], steps: StepSizes
    ) -> tuple[np.ndarray, kernel.Info]:
        count, shared = len(swarms), (self.model, self.series, np.int64(self.length), _Aim(self.with_prior))
        rows = self._seeds(count), swarms, dict(held), steps

        def one(first: int) -> Any:
            own = jax.tree.map(lambda leaf: leaf[np.arange(first, first + BATCH) % count], rows)
            return jax.device_get(_batch(*shared, *own))

        parts = list(parallel.spread(one, range(0, count, BATCH)))
        self.on_pass(count)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _correlation(swarms: np.ndarray) -> np.ndarray:
    """Of each swarm's parameters, kept a little away from singular."""
    centred = swarms - swarms.mean(axis=1, keepdims=True)
    scaled = centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-9)
    return np.where(np.eye(swarms.shape[2], dtype=bool), 1.0, 0.995 * scaled.transpose(0, 2, 1) @ scaled)


def _ends(distribution: Distribution) -> tuple[Any, Any] | None:
    support = getattr(distribution.support, "base_constraint", distribution.support)
    bounded = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
    return (support.lower_bound, support.upper_bound) if bounded else None


@parallel.kernel
def _batch(model: StateSpaceModel, series: Series, length: jax.Array, aim: _Aim, *rows: Any) -> Any:
    def one(seed: jax.Array, swarm: jax.Array, held: dict, steps: StepSizes) -> tuple[jax.Array, kernel.Info]:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return kernel.step(key, swarm, Carrier(model, held), series, length, steps, aim.with_prior)

    return jax.vmap(one)(*rows)


@parallel.kernel
def _from_prior(model: WithoutStatics, seed: jax.Array, slots: jax.Array) -> jax.Array:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    values = sample_all(lambda: model.initial(None)[0], key, len(slots)).value
    return jax.vmap(lambda own: _vector(model.model, own | model.held, model.free))(values)


@parallel.kernel
def _named(model: StateSpaceModel, held: dict, vectors: jax.Array) -> dict[str, jax.Array]:
    def one(held: dict, vector: jax.Array) -> dict[str, jax.Array]:
        return {name: site.value for name, site in Carrier(model, held).at(vector)[0].sites.items()}

    return jax.vmap(one)(held, vectors)


def _vector(model: StateSpaceModel, values: dict, free: tuple[str, ...]) -> jax.Array:
    found = sites.call(model.prior, draw=sites.given(values)).sites
    return jnp.concatenate([jnp.ravel(biject_to(found[name].distribution.support).inv(values[name])) for name in free])

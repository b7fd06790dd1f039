"""IF2 from many starts, called pass by pass from the host."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.errors import InputError
from rtjax.inference import importance, parallel
from rtjax.inference.if2 import climbing
from rtjax.inference.if2.climbing import BATCH, Aim, Given, Passes, Schedule, Swarms, Terrain
from rtjax.inference.if2.kernel import Carrier
from rtjax.inference.particle import memory
from rtjax.statespace import sites
from rtjax.statespace.parameters import free_shape
from rtjax.statespace.protocol import Series, StateSpaceModel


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
    on_pass: Callable[[int], None] = field(default=lambda passes: None)

    @cached_property
    def free(self) -> dict[str, int]:
        """The size of each free parameter's part of a vector."""
        free = climbing.free_sites(self.model, self.example)
        return {name: math.prod(free_shape(distribution)) for name, distribution in free.items()}

    @cached_property
    def terrain(self) -> Terrain:
        return jax.device_get(climbing.terrain_of(self.model, self.series, self.example, self._seeds(1)[0]))

    def climb(self, starts: np.ndarray, held: Mapping[str, np.ndarray], reach: np.ndarray) -> Climb:
        """From vectors (start, parameter). ``reach`` is how far each pass may wander, in the prior's scales."""
        each = memory.bytes_per_particle(self.model, self.series, record=False) + 32 * starts.shape[1]
        memory.require_room(self.particles, each * BATCH * parallel.workers(len(starts)))
        swarms, passes = self._at(starts, held), []
        for index, share in enumerate(reach):
            swarms, found = self._one_pass(swarms, share, early=2 * index < len(reach))
            passes.append(found)
        means, logs, _ = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *passes)
        return Climb(swarms.particles, means, logs)

    def evaluate(self, vectors: np.ndarray, held: Mapping[str, np.ndarray], repeats: int) -> tuple[np.ndarray, ...]:
        """At each vector: the log of the mean likelihood of ``repeats`` filters, and its standard error."""
        many, own = jax.tree.map(lambda leaf: np.repeat(leaf, repeats, axis=0), (vectors, dict(held)))
        logs = self._one_pass(self._at(many, own), 0.0, early=False)[1].unbiased.reshape(len(vectors), repeats)
        means, variances = jax.device_get(_log_means(logs))
        # The spread of the likelihoods themselves cannot show an error above 1, and that of their logarithms can.
        spread = np.array([np.var(row[np.isfinite(row)]) if np.isfinite(row).any() else np.inf for row in logs])
        return means, np.sqrt(np.maximum(variances, spread / max(repeats - 1, 1)))

    def named(self, vectors: np.ndarray, held: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The sample sites of ``prior`` at vectors (start, parameter), in the model's order."""
        values = jax.device_get(_named(self.model, dict(held), vectors))
        return {name: values[name] for name in sites.call(self.model.prior, draw=sites.placeholder).sites}

    def starts(self, count: int) -> np.ndarray:
        """Draws from the prior."""
        if not self.free:
            raise InputError("No parameter is left to estimate. For the likelihood at a point, use log_likelihood.")
        return np.resize(self.terrain.draws, (count, self.terrain.draws.shape[1]))

    def near_edges(self, vector: np.ndarray, share: float) -> list[str]:
        """The free parameters that are within this share of a bounded range from one of its ends."""
        found = Carrier(self.model, self.example).at(jnp.asarray(vector))[0].sites
        edges = []
        for name in self.free:
            if (ends := climbing.ends(found[name].distribution)) is not None:
                place = (found[name].value - ends[0]) / (ends[1] - ends[0])
                # A small rate or share is no sign of trouble: nothing lies beyond zero.
                edges += [name] if np.any((place > 1 - share) | ((place < share) & (ends[0] != 0))) else []
        return edges

    def _at(self, vectors: np.ndarray, held: Mapping[str, np.ndarray]) -> Swarms:
        particles, correlation = np.repeat(vectors[:, None], self.particles, axis=1), np.eye(vectors.shape[1])
        return Swarms(particles, np.tile(correlation, (len(vectors), 1, 1)), dict(held), np.zeros(0))

    def _seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def _one_pass(self, swarms: Swarms, reach: float, *, early: bool) -> tuple[Swarms, Passes]:
        schedule, count = Schedule(np.array([reach]), np.array([early]), np.array([False])), len(swarms.particles)
        given = Given(self.model, self.series, np.int64(self.length), self.terrain, schedule, Aim(with_prior=False))
        found = climbing.climb(given, swarms._replace(seeds=self._seeds(count)[:, None]))
        self.on_pass(count)
        return found


_log_means = parallel.chore(jax.vmap(importance.log_mean))


@parallel.kernel
def _named(model: StateSpaceModel, held: dict, vectors: jax.Array) -> dict[str, jax.Array]:
    def one(held: dict, vector: jax.Array) -> dict[str, jax.Array]:
        return {name: site.value for name, site in Carrier(model, held).at(vector)[0].sites.items()}

    return jax.vmap(one)(held, vectors)

"""Unbiased estimates of the posterior density, for a batch of parameter vectors at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from rtjax.inference import parallel
from rtjax.inference.outcomes import Draw
from rtjax.inference.particle.filtering import Method
from rtjax.inference.particle.trajectories import draw_trajectories
from rtjax.inference.pmmh.kernel import Chain
from rtjax.inference.pmmh.references import Data, References, guide_for
from rtjax.statespace import randomness
from rtjax.statespace.protocol import PyTree
from rtjax.statespace.randomness import key_from

Seeds = UInt32[Array, "*batch 2"]

BATCH = 16
"""Guided filters that run together. They share the cost of each step's many small operations."""

LONGEST_STRETCH = 512
_SHORTEST_STRETCH = 64
_WORK = 2**23  # particles times steps times filters in a stretch: a few seconds of a CPU


class Estimates(NamedTuple):
    log_target: Float[Array, " filter"]
    """Log prior plus the log of the estimated likelihood; -inf where either is not finite."""
    log_likelihood: Float[Array, " filter"]
    failed_at: Int[Array, " filter"]


class Estimator(NamedTuple):
    """An estimate depends on nothing but its vector and seed, so a kept draw's filter can be run again.

    Vectors are the unconstrained sites of ``prior``, (filter, parameter).
    """

    data: Data
    method: Method
    references: References | None = None
    """Without them, the filter is the bootstrap."""

    @property
    def batch(self) -> int:
        """A large bootstrap filter gains nothing from company, and alone it can skip needless resampling."""
        return BATCH if self.references is not None else 4 if self.method.particles <= 256 else 1

    @property
    def stretch(self) -> int:
        """How many filters one chain runs between two looks at Ctrl-C: a multiple of 64."""
        work = self.method.particles * len(jax.tree.leaves(self.data.series.mask)[0]) * _SHORTEST_STRETCH
        return min(max(_WORK // work, 1) * _SHORTEST_STRETCH, LONGEST_STRETCH)

    def with_particles(self, particles: int) -> "Estimator":
        return self._replace(method=replace(self.method, particles=particles))

    def one_batch(self, vectors: jax.Array, seeds: Seeds) -> Estimates:
        def one(vector: jax.Array, seed: jax.Array) -> Estimates:
            state, filtered = self._chain(vector).init(key_from(seed), vector)
            return Estimates(state.log_target, state.log_likelihood, filtered.failed_at)

        return _over_batch(one, vectors, seeds)

    def all(self, vectors: Any, seeds: Any) -> Estimates:
        """For any number of vectors, under a trace or on the host."""
        return self._in_batches(_estimates, (vectors, seeds))

    def trajectories(self, vectors: Any, seeds: Any, picks: Any, show: Callable[[int], None] | None = None) -> Draw:
        """Likewise one from each filter, chosen and forecast by the seeds ``picks``."""
        return self._in_batches(_trajectories, (vectors, seeds, picks), show)

    def _trajectory(self, vector: jax.Array, seed: Seeds, pick: Seeds) -> Draw:
        prior, filtered = self._chain(vector).filter(key_from(seed), vector, record=True)
        drawn = draw_trajectories(*self.data, prior.value, filtered, key_from(pick), 1)
        parameters, outputs, observed = jax.tree.map(lambda leaf: leaf[0], drawn[:3])
        return Draw(prior.named | parameters, outputs, observed)

    def _chain(self, vector: jax.Array) -> Chain:
        guide = None if self.references is None else guide_for(self.references, self.data, vector)
        return Chain(self.data, self.method, guide)

    def _in_batches(self, function: Any, rows: tuple, show: Callable[[int], None] | None = None) -> PyTree:
        count, batch = len(rows[0]), self.batch
        filled = np.arange(-(-count // batch) * batch).reshape(-1, batch) % count
        shown = show and (lambda batches: show(min(batches * batch, count)))
        found = function(self, tuple(row[filled] for row in rows), self.stretch // batch, shown)
        return jax.tree.map(lambda leaf: leaf.reshape(filled.size, *leaf.shape[2:])[:count], found)


def new_seeds(key: jax.Array, *shape: int) -> Seeds:
    return jax.random.key_data(randomness.branches(key, shape))


@parallel.by_row
def _estimates(estimator: Estimator, batch: tuple) -> Estimates:
    return estimator.one_batch(*batch)


@parallel.by_row
def _trajectories(estimator: Estimator, batch: tuple) -> Draw:
    return _over_batch(estimator._trajectory, *batch)


def _over_batch(function: Any, *batch: Any) -> Any:
    """``vmap``, which would turn a lone filter's choice of whether to resample into doing both."""
    if len(batch[-1]) > 1:
        return jax.vmap(function)(*batch)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*(leaf[0] for leaf in batch)))

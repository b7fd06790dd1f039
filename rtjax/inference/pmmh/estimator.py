"""Unbiased estimates of the posterior density, for a batch of parameter vectors at a time."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from rtjax.inference import parallel
from rtjax.inference.outcomes import Draw
from rtjax.inference.particle.filtering import Method
from rtjax.inference.particle.trajectories import Lineage, draw_lineages, replay
from rtjax.inference.pmmh.kernel import Chain
from rtjax.inference.pmmh.references import Data, References, guide_for
from rtjax.statespace import randomness
from rtjax.statespace.parameters import constrain
from rtjax.statespace.protocol import PyTree
from rtjax.statespace.randomness import key_from

Seeds = UInt32[Array, "*batch 2"]

BATCH = 16
"""Guided filters that run together. They share the cost of each step's many small operations."""

LONGEST_STRETCH = 512
_SHORTEST_STRETCH = 64
_REPLAYS = 128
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

    def one_batch(self, vectors: jax.Array, seeds: Seeds, picks: Seeds | None = None) -> tuple[Estimates, Any]:
        """With the seeds ``picks``, each filter also gives the ``Lineage`` of one particle."""

        def one(vector: jax.Array, seed: Seeds, pick: Seeds | None) -> tuple[Estimates, Lineage | None]:
            guide = None if self.references is None else guide_for(self.references, self.data, vector)
            state, filtered = Chain(self.data, self.method, guide).init(key_from(seed), vector, record=pick is not None)
            lineage = None if pick is None else _first(draw_lineages(filtered, key_from(pick), 1))
            return Estimates(state.log_target, state.log_likelihood, filtered.failed_at), lineage

        if len(vectors) > 1:
            return jax.vmap(one)(vectors, seeds, picks)
        # vmap would turn a lone filter's choice of whether to resample into doing both.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*_first((vectors, seeds, picks))))

    def all(self, vectors: Any, seeds: Any) -> Estimates:
        """For any number of vectors, under a trace or on the host."""
        most = self.stretch // self.batch
        return parallel.in_batches(lambda batches: _estimates(self, batches, most), (vectors, seeds), self.batch)


def trajectories(data: Data, vectors: Any, lineages: Lineage, picks: Any) -> Draw:
    """Each lineage, run again and forecast. Under a trace or on the host."""
    return parallel.in_batches(lambda batches: _replayed(data, batches, 8), (vectors, lineages, picks), _REPLAYS)


def new_seeds(key: jax.Array, *shape: int) -> Seeds:
    return jax.random.key_data(randomness.branches(key, shape))


@parallel.by_row
def _estimates(estimator: Estimator, batch: tuple) -> Estimates:
    return estimator.one_batch(*batch)[0]


@partial(parallel.by_row, light=True)
def _replayed(data: Data, batch: tuple) -> Draw:
    def one(vector: jax.Array, lineage: Lineage, pick: Seeds) -> Draw:
        prior = constrain(data.model.prior, vector)
        drawn = replay(*data, prior.value, lineage, randomness.branch(key_from(pick), 0))
        return drawn._replace(parameters=prior.named | drawn.parameters)

    return jax.vmap(one)(*batch)


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)

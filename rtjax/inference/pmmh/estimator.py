"""Unbiased estimates of the posterior density, for a batch of parameter vectors at a time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rtjax.inference.parallel import kernel, spread
from rtjax.inference.particle.filtering import Method
from rtjax.inference.particle.propagation import sample_all
from rtjax.inference.particle.trajectories import Trajectories, draw_trajectories
from rtjax.inference.pmmh.guide import Guide
from rtjax.inference.pmmh.kernel import Chain
from rtjax.inference.pmmh.references import BATCH, Data, References, extended, guides_for
from rtjax.statespace import sites
from rtjax.statespace.parameters import unconstrain
from rtjax.statespace.protocol import StateSpaceModel


class Estimates(NamedTuple):
    log_target: np.ndarray
    """Log prior plus the log of the estimated likelihood; -inf where either is not finite."""
    log_likelihood: np.ndarray
    failed_at: np.ndarray


@dataclass(frozen=True)
class Estimator:
    """An estimate depends on nothing but its vector and seed, so a kept draw's filter can be run again.

    Vectors are the unconstrained sites of ``prior``, (count, parameter). Seeds are (count, 2) of uint32.
    """

    data: Data
    method: Method
    references: References | None = None
    """Without them, the filter is the bootstrap."""

    @property
    def batch(self) -> int:
        """A large bootstrap filter gains nothing from company, and alone it can skip needless resampling."""
        return BATCH if self.references is not None else 4 if self.method.particles <= 256 else 1

    def with_particles(self, particles: int) -> "Estimator":
        return replace(self, method=replace(self.method, particles=particles))

    def one_batch(self, vectors: np.ndarray, seeds: np.ndarray) -> Estimates:
        """On the calling thread, for at most ``batch`` vectors."""
        return self._call(estimate, vectors, seeds)

    def all(self, vectors: np.ndarray, seeds: np.ndarray) -> Estimates:
        """On all cores."""
        return self._spread(estimate, vectors, seeds)

    def trajectories(self, vectors: np.ndarray, seeds: np.ndarray, picks: np.ndarray) -> Trajectories:
        """One from each filter, chosen and forecast by the seeds ``picks``; the parameters include ``prior``'s."""
        return self._spread(trace, vectors, seeds, picks)

    def guided_from(self, vectors: np.ndarray, scales: np.ndarray) -> "Estimator":
        """With a reference path for each of ``vectors`` too."""
        found = self.references
        for vector in vectors:
            found = extended(found, self.data, vector, scales)
        return replace(self, references=found)

    def _call(self, function: Any, *rows: np.ndarray) -> Any:
        count = len(rows[0])
        full = [row[np.arange(self.batch) % count] for row in rows]
        guide = None if self.references is None else guides_for(self.references, self.data, full[0])
        results = function(self.data, self.method, guide, *full)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    def _spread(self, function: Any, *rows: np.ndarray) -> Any:
        def one(start: int) -> Any:
            return self._call(function, *(row[start : start + self.batch] for row in rows))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *spread(one, range(0, len(rows[0]), self.batch)))


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


@kernel
def estimate(data: Data, method: Method, *batch: Any) -> Estimates:
    """``batch`` is the guides, the vectors and the seeds."""

    def one(guide: Guide | None, vector: jax.Array, seed: jax.Array) -> Any:
        state, filtered = Chain(data, method, guide).init(_key(seed), vector)
        return state.log_target, state.log_likelihood, filtered.failed_at

    return Estimates(*_over_batch(one, *batch))


@kernel
def trace(data: Data, method: Method, *batch: Any) -> Trajectories:
    """``batch`` is the guides, the vectors, the filters' seeds and the trajectories' seeds."""

    def one(guide: Guide | None, vector: jax.Array, seed: jax.Array, pick: jax.Array) -> Trajectories:
        prior, filtered = Chain(data, method, guide).filter(_key(seed), vector, record=True)
        drawn = draw_trajectories(*data, prior.value, filtered, _key(pick), 1)
        drawn = jax.tree.map(lambda leaf: leaf[0], drawn)
        return drawn._replace(parameters=prior.named | drawn.parameters)

    return _over_batch(one, *batch)


@kernel
def prior_draws(model: StateSpaceModel, seed: jax.Array, slots: jax.Array) -> jax.Array:
    """As many vectors as there are ``slots``."""

    def free(values: dict[str, jax.Array]) -> jax.Array:
        return unconstrain(sites.call(model.prior, draw=sites.given(values)))

    return jax.vmap(free, axis_size=len(slots))(sample_all(model.prior, _key(seed), len(slots)).sites)


def _over_batch(function: Any, *batch: Any) -> Any:
    """``vmap``, which would turn a lone filter's choice of whether to resample into doing both."""
    if len(batch[-1]) > 1:
        return jax.vmap(function)(*batch)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batch)))


def _key(seed: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")

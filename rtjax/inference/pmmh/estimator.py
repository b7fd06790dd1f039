"""Unbiased estimates of the posterior density, for a batch of parameter vectors at a time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rtjax.inference.particle.filtering import Filtered, Method, run_filter
from rtjax.inference.particle.parallel import kernel, spread
from rtjax.inference.particle.propagation import or_impossible, sample_all
from rtjax.inference.particle.trajectories import Trajectories, draw_trajectories
from rtjax.inference.pmmh import guide as guides
from rtjax.statespace import sites
from rtjax.statespace.parameters import constrain, unconstrain
from rtjax.statespace.protocol import Series, StateSpaceModel

BATCH = 16
"""The most parameter vectors in one call. They share the cost of each step's many small operations."""

_REFINEMENTS = 1
_STRIDES = np.append(0.6 ** np.arange(BATCH - 1), 0.0)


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

    model: StateSpaceModel
    series: Series
    steps: Any
    method: Method
    reference: guides.Path | None = None
    """The path from which each vector's guide is refined. Without one, the filter is the bootstrap."""

    @property
    def batch(self) -> int:
        """A large bootstrap filter gains nothing from company, and alone it can skip needless resampling."""
        return BATCH if self.reference is not None else 4 if self.method.particles <= 256 else 1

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

    def centred_on(self, vector: np.ndarray) -> "Estimator":
        """With the most probable path for ``vector`` as the reference, by Gauss-Newton steps with a line search."""
        data, vectors = (self.model, self.series), np.tile(vector, (BATCH, 1))
        nothing, zeros = jax.tree.map(_repeated, _idle(*data, vector))
        if self.reference is None:
            path = _best(*_follow(*data, vectors, zeros, nothing, _STRIDES, np.True_))[0]
        else:
            path = self.reference
        for far in (np.True_, np.False_):
            for _ in range(100 if far else 5):
                paths = jax.tree.map(_repeated, path)
                guide = _build(*data, self.steps, vectors, paths, far)
                path, gain = _best(*_follow(*data, vectors, paths, guide, _STRIDES, far))
                if not gain > 0.1:
                    break
        return replace(self, reference=path)

    def _guide(self, vectors: np.ndarray) -> guides.Guide | None:
        if self.reference is None:
            return None
        data, paths = (self.model, self.series), jax.tree.map(_repeated, self.reference)
        guide = _build(*data, self.steps, vectors, paths, np.False_)
        for _ in range(_REFINEMENTS):
            paths = _follow(*data, vectors, paths, guide, np.ones(BATCH), np.False_)[0]
            guide = _build(*data, self.steps, vectors, paths, np.False_)
        return guide

    def _call(self, function: Any, *rows: np.ndarray) -> Any:
        count = len(rows[0])
        full = [row[np.arange(self.batch) % count] for row in rows]
        results = function(self.model, self.series, self.steps, self.method, self._guide(full[0]), *full)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    def _spread(self, function: Any, *rows: np.ndarray) -> Any:
        def one(start: int) -> Any:
            return self._call(function, *(row[start : start + self.batch] for row in rows))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *spread(one, range(0, len(rows[0]), self.batch)))


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


@kernel
def estimate(model: StateSpaceModel, series: Series, steps: Any, method: Method, *batch: Any) -> Estimates:
    """``batch`` is the guides, the vectors and the seeds."""

    def one(guide: guides.Guide | None, vector: jax.Array, seed: jax.Array) -> Any:
        prior, filtered = _filter(model, series, steps, method, guide, vector, seed, record=False)
        return or_impossible(prior.log_prior + filtered.log_likelihood), filtered.log_likelihood, filtered.failed_at

    return Estimates(*_over_batch(one, *batch))


@kernel
def trace(model: StateSpaceModel, series: Series, steps: Any, method: Method, *batch: Any) -> Trajectories:
    """``batch`` is the guides, the vectors, the filters' seeds and the trajectories' seeds."""

    def one(guide: guides.Guide | None, vector: jax.Array, seed: jax.Array, pick: jax.Array) -> Trajectories:
        prior, filtered = _filter(model, series, steps, method, guide, vector, seed, record=True)
        drawn = draw_trajectories(model, series, steps, prior.value, filtered, _key(pick), 1)
        drawn = jax.tree.map(lambda leaf: leaf[0], drawn)
        return drawn._replace(parameters=prior.named | drawn.parameters)

    return _over_batch(one, *batch)


@kernel
def prior_draws(model: StateSpaceModel, seed: jax.Array, slots: jax.Array) -> jax.Array:
    """As many vectors as there are ``slots``."""

    def free(values: dict[str, jax.Array]) -> jax.Array:
        return unconstrain(sites.call(model.prior, draw=sites.given(values)))

    return jax.vmap(free, axis_size=len(slots))(sample_all(model.prior, _key(seed), len(slots)).sites)


def _filter(
    model: StateSpaceModel, series: Series, steps: Any, method: Method, guide: Any, vector: Any, seed: Any, record: bool
) -> tuple[Any, Filtered]:
    prior = constrain(model.prior, vector)
    return prior, run_filter(model, series, prior.value, _key(seed), method, steps=steps, proposal=guide, record=record)


def _over_batch(function: Any, *batch: Any) -> Any:
    """``vmap``, which would turn a lone filter's choice of whether to resample into doing both."""
    if len(batch[-1]) > 1:
        return jax.vmap(function)(*batch)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batch)))


def _key(seed: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


@kernel
def _idle(model: StateSpaceModel, series: Series, vector: jax.Array) -> tuple[guides.Guide, guides.Path]:
    return guides.idle(model, series, constrain(model.prior, vector).value)


@kernel
def _build(model: StateSpaceModel, series: Series, steps: Any, vectors: Any, paths: Any, far: Any) -> guides.Guide:
    def one(vector: jax.Array, path: guides.Path) -> guides.Guide:
        return guides.build(model, series, steps, constrain(model.prior, vector).value, path, far)

    return jax.vmap(one)(vectors, paths)


@kernel
def _follow(
    model: StateSpaceModel, series: Series, vectors: Any, paths: Any, guide: Any, strides: Any, far: Any
) -> Any:
    def one(vector: jax.Array, *others: Any) -> tuple[guides.Path, jax.Array]:
        return guides.follow(model, series, constrain(model.prior, vector).value, *others, far)  # type: ignore[call-arg]

    return jax.vmap(one)(vectors, paths, guide, strides)


def _repeated(leaf: Any) -> np.ndarray:
    return np.repeat(np.asarray(leaf)[None], BATCH, axis=0)


def _best(paths: guides.Path, squares: jax.Array) -> tuple[guides.Path, float]:
    """The best of a line search, and what it gains on the last, which is a stride of zero."""
    finite = np.nan_to_num(np.asarray(squares), nan=1e300, posinf=1e300)
    best = int(np.argmin(finite))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[best], paths), float(finite[-1] - finite[best])

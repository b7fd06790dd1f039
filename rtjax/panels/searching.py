"""A panel's maximum likelihood, on the host."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import biject_to
from scipy import special

from rtjax.contracts.components import Progress
from rtjax.errors import InferenceError, InputError, Notice
from rtjax.inference import parallel
from rtjax.inference.if2 import climbing
from rtjax.inference.if2.climbing import Schedule, Terrain
from rtjax.inference.panel import iterated
from rtjax.inference.panel.iterated import Iteration, Layout, PanelSwarms
from rtjax.inference.particle.filtering import Method
from rtjax.inference.particle.statics import at_values, require_allowed
from rtjax.inference.particle.steps import Units, judged
from rtjax.results.likelihoods import MaximumLikelihood
from rtjax.statespace.parameters import free_shape
from rtjax.workflow import maximising
from rtjax.workflow.maximising import FINAL, NARROW, NARROWEST, SCREENING, WIDEST


@dataclass(frozen=True)
class PanelSearch:
    """Call its methods in float64. ``held`` and ``start`` are by name, and then by unit."""

    names: tuple[str, ...]
    units: Units
    shared: tuple[str, ...]
    held: dict[str, np.ndarray]
    start: dict[str, np.ndarray]
    rng: np.random.Generator
    show: Progress

    @cached_property
    def _first(self) -> tuple[Units, dict[str, np.ndarray]]:
        return jax.tree.map(lambda leaf: leaf[0], (self.units, self.held))

    @cached_property
    def free(self) -> dict[str, int]:
        """The size of each free parameter's part of a vector."""
        free = climbing.free_sites(self._first[0].model, self._first[1])
        if not free:
            raise InputError("No parameter is left to estimate. For the likelihood at a point, use particle_filter.")
        return {name: math.prod(free_shape(distribution)) for name, distribution in free.items()}

    @cached_property
    def terrain(self) -> Terrain:
        return jax.device_get(climbing.terrain_of(*self._first[0][:2], self._first[1], self.seeds()))

    @cached_property
    def layout(self) -> Layout:
        shared = np.repeat([name in self.shared for name in self.free], list(self.free.values()))
        layout, (one, other) = Layout(self.units, self.held, shared), self.terrain.draws[:2]
        vectors = np.where(shared, one, np.array([one, other]))
        if np.ptp(_shared_densities(layout, vectors, np.array([0, len(self.names) - 1]))) > 1e-9:
            raise InputError("The prior of a shared parameter depends on one that differs by unit. Share that one too.")
        return layout

    def seeds(self, *shape: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)

    def named(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """From (row, unit, parameter), the sample sites of ``prior`` by (row, unit)."""
        values = iterated.named(self.layout, vectors, 64)
        return {name: values[name] for name in (*self.free, *self.held)}

    def climb(self, starts: int, iterations: int, particles: int) -> Iteration:
        """By (start, iteration)."""
        vectors = self._starts(starts)
        correlations = np.tile(np.eye(vectors.shape[2]), (*vectors.shape[:2], 1, 1))
        swarms, found = PanelSwarms(np.repeat(vectors[:, :, None], particles, 2), correlations, self.seeds()), []
        for index, reach in enumerate(np.geomspace(NARROW if self.start else WIDEST, NARROWEST, iterations)):
            given = self.layout, self.terrain, Schedule(np.array(reach), np.array(2 * index < iterations), np.False_)
            swarms = swarms._replace(seeds=self.seeds(*vectors.shape[:2]))
            swarms, last = iterated.iterate(given, swarms, 1 if parallel.on_cpu() else starts)
            found.append(last)
            self.show("Iterated filtering", index + 1, iterations)
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *found)

    def evaluate(self, vectors: np.ndarray, particles: int, repeats: int) -> tuple[np.ndarray, np.ndarray]:
        """At (unit, parameter), by unit: the log of the mean likelihood of so many filters, and one's variance."""
        values, indices = self.named(vectors[None]), np.repeat(range(len(self.names)), repeats)
        given = self.units, {name: own[0] for name, own in values.items()}, Method(particles), None
        logs = judged(given, (indices, self.seeds(len(indices))), 4 if parallel.on_cpu() else len(indices))[0]
        logs = logs.sum(axis=1).reshape(-1, repeats)
        variances = [np.var(own, ddof=1) if np.isfinite(own).all() else np.inf for own in logs]
        return special.logsumexp(logs, axis=1) - np.log(repeats), np.array(variances)

    def columns(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The free ones of ``named``, each under a name such as ``R0[London]``. The shared ones come first."""
        found = {}
        for name in sorted(self.free, key=lambda name: name not in self.shared):
            for unit in range(1 if name in self.shared else len(self.names)):
                for index in np.ndindex(values[name].shape[2:]):
                    labels = [*[self.names[unit]] * (name not in self.shared), *map(str, index)]
                    found[f"{name}[{', '.join(labels)}]" if labels else name] = np.moveaxis(values[name], 0, -1)[unit][
                        index
                    ]
        return found

    def _starts(self, count: int) -> np.ndarray:
        """Draws from the prior, or the user's values."""
        draws = self.terrain.draws[self.rng.integers(len(self.terrain.draws), size=(count, len(self.names)))]
        if not self.start:
            return np.where(self.layout.shared, draws[:, :1], draws)
        vectors = []
        for unit in range(len(self.names)):
            model, values = jax.tree.map(lambda leaf, at=unit: leaf[at], (self.units.model, self.start | self.held))
            prior, allowed = at_values(model, values)
            require_allowed(allowed, values)
            sites = [prior.sites[name] for name in self.free]
            vectors.append(
                np.concatenate([np.ravel(biject_to(one.distribution.support).inv(one.value)) for one in sites])
            )
        return np.tile(np.clip(vectors, -30, np.where(np.isfinite(vectors), np.inf, 30)), (count, 1, 1))


@parallel.chore
def _shared_densities(layout: Layout, vectors: jax.Array, units: jax.Array) -> jax.Array:
    return jax.vmap(lambda unit, vector: layout.prior(unit, vector)[1])(units, vectors)


def maximum(
    search: PanelSearch, starts: int, iterations: int, particles: int, notices: tuple[Notice, ...]
) -> MaximumLikelihood:
    climb = search.climb(starts, iterations, particles)
    logs, variances = np.array([search.evaluate(own, particles, SCREENING) for own in climb.means[:, -1]]).sum(2).T
    best = int(np.argmax(logs))
    by_unit, spreads = search.evaluate(np.asarray(climb.means[best, -1]), particles, FINAL)
    if not np.isfinite(by_unit.sum()):
        raise InferenceError(f"No search found parameters under which all units' data are possible. {maximising.MORE}")
    path, error = search.named(np.concatenate(climb.means)), float(np.sqrt(spreads.sum() / FINAL))
    index = pd.MultiIndex.from_product([range(starts), range(1, iterations + 1)], names=["start", "iteration"])
    trace = pd.DataFrame({"log_likelihood": climb.log_likelihood.ravel()} | search.columns(path), index)
    table = trace.xs(iterations, level="iteration").assign(log_likelihood=logs)
    table.insert(1, "se", np.sqrt(variances / SCREENING))
    estimate: dict[str, Any] = {}
    for name, own in path.items():
        values = [maximising.plain(value) for value in own[(best + 1) * iterations - 1]]
        estimate[name] = values[0] if name in search.shared else dict(zip(search.names, values, strict=True))
    # Each unit's search ends a little short of its top, so the totals differ more with more units.
    doubts = maximising.doubts(logs / np.sqrt(len(search.names)), float(np.sqrt(spreads.max() / FINAL)), [])
    return MaximumLikelihood(
        parameters=estimate,
        log_likelihood=float(by_unit.sum()),
        se=error,
        starts=table.sort_values("log_likelihood", ascending=False).reset_index(),
        trace=trace.reset_index(),
        notices=(*notices, *doubts),
    )

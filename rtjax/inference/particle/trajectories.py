"""Smoothed trajectories: chosen particles' pasts run again, and carried on into the forecast."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from rtjax.contracts.posterior import Posterior
from rtjax.inference.outcomes import Draw
from rtjax.inference.particle import resampling
from rtjax.inference.particle.filtering import Filtered
from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import FromNoise, rehearse, settled
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predictions
from rtjax.statespace.protocol import Problem, PyTree, Series, StateSpaceModel


class Lineage(NamedTuple):
    """The values of the sample sites along one particle's past."""

    first: dict[str, jax.Array]
    sites: dict[str, jax.Array]  # (step, ...)
    forebear: jax.Array
    """Its index at the first step. Lineages with the same one share their beginning."""


def draw_lineages(filtered: Filtered, key: jax.Array, count: int) -> Lineage:
    """``count`` draws, along a new first axis, from a filter that was run with ``record``."""
    assert filtered.genealogy is not None
    first, values, ancestors = filtered.genealogy

    def follow(index: jax.Array) -> Lineage:
        start = {name: leaf[index[0]] for name, leaf in first.items()}
        return Lineage(start, {name: leaf[jnp.arange(len(index)), index] for name, leaf in values.items()}, index[0])

    return jax.vmap(follow, 1)(resampling.lineages(ancestors, resampling.multinomial(key, filtered.weights, count)))


def replay(
    model: StateSpaceModel, series: Series, steps: Int[Either, ""], params: PyTree, lineage: Lineage, key: jax.Array
) -> Draw:
    """One lineage's first ``steps`` steps. Later ones are simulated. Its parameters are those of ``initial``."""
    start, values, _ = lineage
    initial = sites.call(model.initial, params, draw=sites.given(start))
    inputs, length = jax.tree.map(lambda leaf: leaf[0], series.inputs), len(jax.tree.leaves(series.mask)[0])
    state = settled(model, params, initial.value, inputs)
    needed = rehearse(model.transition, params, state, inputs)[1].used

    def step(state: PyTree, slices: tuple[Series, jax.Array, dict, jax.Array]) -> tuple[PyTree, Any]:
        now, fitted, known, key = slices
        fresh = FromNoise(randomness.normals(key, (needed,)), key)
        moved = sites.call(
            model.transition, params, state, now.inputs, draw=lambda n, d: jnp.where(fitted, known[n], fresh(n, d))
        )
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved.value, state)
        seen = sites.observe(model, params, state, now.inputs, now.observed)
        return state, (moved.outputs | seen.outputs, {name: site.distribution for name, site in seen.sites.items()})

    slices = (series, jnp.arange(length) < steps, values, randomness.branches(key, (length,)))
    scalars = {name: value for name, value in start.items() if value.ndim == 0}
    outputs, observed = jax.lax.scan(step, state, slices)[1]
    return Draw(scalars | initial.outputs, outputs, observed)


def posterior_of(
    problem: Problem, draw: Draw, seed: int | np.random.Generator, *, scores: bool = True, **others: Any
) -> Posterior:
    """On the host and in float64: the draws of the problem's own days, with a draw of the data given each."""
    parameters, *by_step = jax.tree.map(np.asarray, draw)
    by_step = jax.tree.map(lambda leaf: leaf[:, :, : len(problem.days)], by_step)
    parameters, (outputs, observed) = jax.tree.map(widened, (parameters, by_step))
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        predicted = predictions(observed, rng)
    found = scored(problem, observed) if scores else {}
    return problem.posterior(outputs | predicted, parameters=parameters, scored=found, **others)


def widened(values: Either) -> np.ndarray:
    """With float64 in place of float32."""
    return np.asarray(values, float if values.dtype == np.float32 else None)

"""Smoothed trajectories: chosen particles' pasts run again, and carried on into the forecast."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from numpyro.distributions import Distribution

from rtjax.contracts.posterior import Posterior
from rtjax.inference.outcomes import Draw
from rtjax.inference.particle import resampling
from rtjax.inference.particle.filtering import Filtered
from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import FromNoise, rehearse, settled
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem, PyTree, Series, StateSpaceModel


class Trajectories(NamedTuple):
    """Each leaf's first axis is the draw."""

    parameters: dict[str, jax.Array]
    """The scalar sample sites of ``initial``, and its deterministic sites."""
    outputs: dict[str, jax.Array]  # (draw, step, ...)
    observed: dict[str, Distribution]
    """The distributions of the sites of ``observe``, stacked by draw and step."""
    forebears: jax.Array  # (draw, step): draws with the same index at a step share their past up to it


def draw_trajectories(
    model: StateSpaceModel,
    series: Series,
    steps: Int[Either, ""],
    params: PyTree,
    filtered: Filtered,
    key: jax.Array,
    count: int,
) -> Trajectories:
    """``count`` draws from a filter that was run with ``record`` for ``steps`` steps. Later steps are simulated."""
    assert filtered.genealogy is not None
    first, values, ancestors = filtered.genealogy
    choice, future = randomness.branches(key, (2,))
    forebears = resampling.lineages(ancestors, resampling.multinomial(choice, filtered.weights, count))

    def follow(index: jax.Array, key: jax.Array) -> Trajectories:
        start = {name: leaf[index[0]] for name, leaf in first.items()}
        own = {name: leaf[jnp.arange(len(index)), index] for name, leaf in values.items()}
        return Trajectories(*_replay(model, series, steps, params, start, own, key), index)

    return jax.vmap(follow)(forebears.T, randomness.branches(future, (count,)))


def _replay(
    model: StateSpaceModel,
    series: Series,
    steps: Int[Either, ""],
    params: PyTree,
    start: dict,
    values: dict,
    key: jax.Array,
) -> tuple[dict, dict, dict]:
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
    return scalars | initial.outputs, outputs, observed


def posterior_of(
    problem: Problem, draw: Draw, seed: int | np.random.Generator, *, scores: bool = True, **others: Any
) -> Posterior:
    """On the host and in float64: the draws of the problem's own days, with a draw of the data given each."""
    parameters, *by_step = jax.tree.map(np.asarray, draw)
    by_step = jax.tree.map(lambda leaf: leaf[:, :, : len(problem.days)], by_step)
    parameters, (outputs, observed) = jax.tree.map(widened, (parameters, by_step))
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        predicted = {name: predict(distribution, rng) for name, distribution in observed.items()}
    found = scored(problem, observed) if scores else {}
    return problem.posterior(outputs | predicted, parameters=parameters, scored=found, **others)


def widened(values: Either) -> np.ndarray:
    """With float64 in place of float32."""
    return np.asarray(values, float if values.dtype == np.float32 else None)

"""One filter over all steps. Each step's draws are taken once the data of ``lag`` more days have weighed on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rtjax.inference import parallel
from rtjax.inference.kdpf import kernel
from rtjax.inference.outcomes import Draw
from rtjax.inference.particle import resampling
from rtjax.statespace import randomness
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import Problem, PyTree


class Given(NamedTuple):
    problem: Problem
    method: kernel.Method
    lag: Any
    slots: Any
    """Its shape is (steps that may wait for the lag at one time, draws)."""


class Health(NamedTuple):
    ess: Float[Either, "*chain step"]
    first_stage_ess: Float[Either, "*chain step"]
    surviving_ancestors: Float[Either, "*chain step"]
    """The step's particles that still had descendants when its draws were taken."""
    effective_ancestors: Float[Either, "*chain step"]
    """What those are worth, given their descendants' weights."""


class Replicate(NamedTuple):
    health: Health
    log_likelihood: Float[Array, "*chain"]
    failed_at: Int[Array, "*chain"]
    """The first step at which every weight was zero, or -1."""


class _Waiting(NamedTuple):
    """The steps that wait for the lag, in a ring: a step's place is its index modulo the number of places."""

    results: PyTree  # (place, particle, ...)
    ancestors: Int[Array, "particle place"]


class _Taken(NamedTuple):
    steps: Int[Array, ""]
    results: PyTree  # (step, draw, ...)
    worth: Float[Array, "step 2"]
    """The surviving and the effective ancestors."""


@parallel.kernel
def replicate(given: Given, seed: jax.Array) -> tuple[Draw, Replicate]:
    """The draws of the last ``lag`` days and of the forecast are whole paths; earlier steps are drawn one by one."""
    problem, method, lag, slots = given
    model, fitted, days, length = problem.dynamics, problem.fitted_steps, problem.days, problem.length
    (places, draws), everyone = slots.shape, jnp.arange(method.particles, dtype=jnp.int32)
    keys = randomness.branches(randomness.key_from(seed), (length + 1, 2))

    def advance(index: jax.Array, carry: tuple) -> tuple:
        cloud, waiting, taken, sizes, failed_at = carry
        cloud, info = kernel.step(
            model, cloud, _take(problem.series, index), keys[index + 1, 0], method, index < fitted
        )
        place, new = index % places, (info.outputs, info.observed)
        results = jax.tree.map(lambda ring, leaf: ring.at[place].set(leaf), waiting.results, new)
        waiting = _Waiting(results, _take(waiting.ancestors, info.parents).at[:, place].set(everyone))

        picks = resampling.multinomial(keys[index + 1, 1], info.weights, draws)
        picks = jnp.where(index < fitted, picks, everyone[:draws])
        old_enough = jnp.sum(days <= days[index] - lag, where=jnp.arange(len(days)) <= index)
        taken = _take_until(jnp.where(index < fitted - 1, old_enough, index + 1), taken, waiting, info.weights, picks)

        def only_picks(cloud: kernel.Cloud) -> kernel.Cloud:
            """The draws go first among the particles, each with a future of its own, so one step serves throughout."""
            free, state = _take((cloud.free, cloud.state), picks[everyone % draws])
            return cloud._replace(free=free, state=state)

        sizes = sizes.at[index].set(jnp.stack([resampling.effective_size(info.weights), info.first_ess]))
        failed_at = jnp.where((failed_at < 0) & (info.log_likelihood == -jnp.inf), jnp.int32(index), failed_at)
        return parallel.when(index == fitted - 1, only_picks, cloud), waiting, taken, sizes, failed_at

    cloud = kernel.init(model, first := _take(problem.series, 0), keys[0, 0], method)
    info = jax.eval_shape(kernel.step, model, cloud, first, keys[0, 0], method, np.True_)[1]

    def blank(*shape: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), (info.outputs, info.observed))

    waiting = _Waiting(blank(places, method.particles), jnp.zeros((method.particles, places), jnp.int32))
    taken = _Taken(jnp.int32(0), blank(length, draws), jnp.zeros((length, 2)))
    start = cloud, waiting, taken, jnp.zeros((length, 2)), jnp.int32(-1)
    cloud, _, taken, sizes, failed_at = jax.lax.fori_loop(0, parallel.largest(problem.total_steps), advance, start)
    outputs, observed = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), taken.results)
    draw = Draw(kernel.named_parameters(model, cloud.free[:draws]), outputs, observed)
    return draw, Replicate(Health(*sizes.T, *taken.worth.T), resampling.normalise(cloud.log_weights)[1], failed_at)


def _take_until(steps: jax.Array, taken: _Taken, waiting: _Waiting, weights: jax.Array, picks: jax.Array) -> _Taken:
    """With the draws of the first ``steps`` steps: the ancestors there of the particles ``picks``."""

    def take(taken: _Taken) -> _Taken:
        step, place = taken.steps, taken.steps % waiting.ancestors.shape[1]
        ancestors = waiting.ancestors[:, place]
        shares, chosen = jnp.zeros_like(weights).at[ancestors].add(weights), ancestors[picks]
        results = jax.tree.map(
            lambda past, ring: past.at[step].set(ring[place, chosen]), taken.results, waiting.results
        )
        worth = jnp.stack([jnp.count_nonzero(shares), resampling.effective_size(shares)])
        return _Taken(step + 1, results, taken.worth.at[step].set(worth))

    return jax.lax.while_loop(lambda taken: taken.steps < steps, take, taken)


def _take(tree: PyTree, index: jax.Array | int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), tree)

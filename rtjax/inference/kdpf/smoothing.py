"""One filter over all steps. Each step's draws are taken once the data of ``lag`` more days have weighed on it."""

from collections import deque
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference.kdpf import kernel
from rtjax.inference.particle.engine import impossible
from rtjax.statespace.protocol import Problem, PyTree


class Health(NamedTuple):
    """Each is (fitted step,)."""

    ess: np.ndarray
    first_stage_ess: np.ndarray
    surviving_ancestors: np.ndarray
    """The step's particles that still had descendants when its draws were taken."""
    effective_ancestors: np.ndarray
    """What those are worth, given their descendants' weights."""


class Replicate(NamedTuple):
    parameters: dict[str, np.ndarray]  # (draw, ...)
    outputs: dict[str, np.ndarray]  # (draw, step, ...)
    observed: dict[str, Any]
    """The distributions of the sites of ``observe``, stacked by draw and step."""
    health: Health
    log_likelihood: float


def replicate(problem: Problem, method: kernel.Method, lag: int, draws: int, seed: np.ndarray) -> Replicate:
    """The draws of the last ``lag`` days and of the forecast are whole paths; earlier steps are drawn one by one."""
    model, series = jax.tree.map(np.asarray, (problem.dynamics, problem.series))
    model, rng, fitted = jax.device_put(model), np.random.default_rng(seed), problem.fitted_steps

    def advance(function: Any, index: int, *cloud: kernel.Cloud) -> Any:
        key = jax.random.wrap_key_data(
            jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32)), impl="threefry2x32"
        )
        return function(model, *cloud, jax.tree.map(lambda leaf: leaf[index], series), key, method)

    cloud, everyone = advance(kernel.init, 0), np.arange(method.particles)
    waiting: deque[tuple[PyTree, np.ndarray]] = deque()  # a step's results, and each particle's ancestor there
    taken: list[PyTree] = []
    health = Health(*np.zeros((len(Health._fields), fitted)))
    for index in range(fitted):
        cloud, info = advance(kernel.step, index, cloud)
        if info.log_likelihood.item() == -np.inf:
            raise impossible(problem, index)
        weights, parents = np.asarray(info.weights), np.asarray(info.parents)
        health.ess[index], health.first_stage_ess[index] = 1 / (weights @ weights), info.first_ess.item()
        waiting = deque((results, ancestors[parents]) for results, ancestors in waiting)
        waiting.append(((info.outputs, info.observed), everyone))

        picks = rng.choice(method.particles, draws, p=weights)
        while waiting and (index == fitted - 1 or problem.days[index] - problem.days[len(taken)] >= lag):
            results, ancestors = waiting.popleft()
            shares = np.bincount(ancestors, weights)
            health.surviving_ancestors[len(taken)] = np.count_nonzero(shares)
            health.effective_ancestors[len(taken)] = 1 / (shares @ shares)
            taken.append(jax.device_get(_take(results, ancestors[picks])))

    log_likelihood, parameters = info.log_likelihood.item(), kernel.named_parameters(model, _take(cloud.free, picks))
    # The draws go first among the particles, each with a future of its own, so the compiled step serves as it is.
    free, state = _take((cloud.free, cloud.state), np.resize(picks, method.particles))
    cloud = cloud._replace(free=free, state=state)
    for index in range(fitted, len(problem.days)):
        cloud, info = advance(kernel.step, index, cloud)
        taken.append(jax.device_get(_take((info.outputs, info.observed), np.arange(draws))))
    outputs, observed = jax.tree.map(lambda *steps: np.stack(steps, axis=1), *taken)
    return Replicate(jax.device_get(parameters), outputs, observed, health, log_likelihood)


@jax.jit
def _take(tree: PyTree, index: jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0), tree)

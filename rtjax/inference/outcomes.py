"""A whole fit on the device: what an engine's pure form takes, and what it gives."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpyro.distributions import Distribution

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.errors import InputError
from rtjax.statespace import samplers
from rtjax.statespace.arrays import Either
from rtjax.statespace.density import can_be_drawn
from rtjax.statespace.filter_forms import Subdaily, offers
from rtjax.statespace.protocol import Problem, PyTree


class Draw(NamedTuple):
    """What a posterior keeps of a trajectory."""

    parameters: dict[str, jax.Array]
    outputs: dict[str, jax.Array]  # (step, ...)
    observed: dict[str, Distribution]
    """The distributions of the sites of ``observe``, stacked by step."""

    def until(self, steps: int) -> "Draw":
        """Only so many steps of draws by (chain, draw)."""
        return Draw(self.parameters, *jax.tree.map(lambda leaf: leaf[:, :, :steps], (self.outputs, self.observed)))


class Outcome(NamedTuple):
    draw: Draw
    """Equally weighted, by (chain, draw). Steps beyond the problem's ``total_steps`` may hold anything."""
    log_evidence: Float[Either, ""]
    """NaN if there is none."""
    reliable: Bool[Either, ""]
    details: PyTree
    """Whatever else the engine's ``posterior`` needs."""


@runtime_checkable
class DeviceEngine(Protocol):
    """An engine whose ``run`` is ``posterior`` of ``fit``, with the fit's long loops taken in stretches."""

    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """Pure, with the problem traced. The result does not depend on the problem's padding."""

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host, from NumPy arrays: the tables, the diagnostics, and the words for each check that failed."""

    def run(self, problem: Problem, run: Run) -> Posterior: ...


def key_of(seed: int) -> jax.Array:
    """As ``jax.random.key``, but it compiles nothing."""
    words = np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


def as_key(key: jax.Array) -> jax.Array:
    """Of the kind that the engines use, from any kind that JAX has."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.dtype != jnp.uint32:
        raise InputError("The first argument must be a random key, such as jax.random.key(0).")
    words = jax.random.key_data(key)
    return jax.random.wrap_key_data(
        words if words.shape == (2,) else jax.random.bits(key, (2,), "uint32"), impl="threefry2x32"
    )


def on_device(problem: Problem, length: int | None = None) -> Problem:
    """Padded, and through NumPy: another number of days, or a weakly typed scalar, would compile again."""
    arrays = jax.tree.map(np.asarray, problem.padded(length))
    return jax.device_put(Problem(arrays.dynamics, arrays.series, arrays.days, arrays.fitted_steps))


def require_float64(engine: str) -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(f'{engine} needs float64. First call jax.config.update("jax_enable_x64", True).')


def by_name(key: jax.Array, problem: Problem, draw: Draw) -> dict[str, jax.Array]:
    """The public parameters and outputs, and a draw of the data, with the chains one after another."""
    parameters, outputs, observed = jax.tree.map(lambda leaf: jax.lax.collapse(jnp.asarray(leaf), 0, 2), draw)
    each = problem.dynamics.substeps if offers(problem.dynamics, Subdaily) else 1  # such a model's draws are by day
    steps = jnp.minimum(jnp.arange(len(problem.days) // each), problem.total_steps // each - 1)
    outputs, observed = jax.tree.map(lambda leaf: leaf[:, steps], (outputs, observed))
    for number, (name, distribution) in enumerate(sorted(observed.items())):
        if can_be_drawn(distribution):
            outputs[name] = _predicted(jax.random.fold_in(key, number), steps, distribution)
    return {name: draws for name, draws in (parameters | outputs).items() if not name.startswith("_") and draws.size}


def _predicted(key: jax.Array, steps: jax.Array, distribution: Distribution) -> jax.Array:
    def at(step: jax.Array, draws: Distribution) -> jax.Array:
        keys = jax.random.split(jax.random.fold_in(key, step), len(jax.tree.leaves(draws)[0]))
        return jax.vmap(samplers.sample)(draws, keys)

    return jax.vmap(at, (0, 1), 1)(steps, distribution)

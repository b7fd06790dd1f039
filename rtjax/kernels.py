"""The engines' algorithms as pure functions, for your own loops under ``jit`` and ``vmap``.

Each takes a ``Problem`` from ``rtjax.bind``, which may be traced, or under ``vmap`` one from ``rtjax.stack``. A kernel
has ``init(key, ...) -> state`` and ``step(key, state) -> (state, info)``. They compute in JAX's current precision.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rtjax.contracts.arguments import EngineChoice
from rtjax.core import registry
from rtjax.errors import InputError
from rtjax.inference import outcomes
from rtjax.inference.gaussian.kalman import Score
from rtjax.inference.mixture import Mixture
from rtjax.inference.mixture.kernel import Belief
from rtjax.inference.particle import Particle, filtering, rounding
from rtjax.inference.particle.blocks import BlockCloud, BlockFilter, members_of, require_no_terms
from rtjax.inference.particle.propagation import reweighed
from rtjax.inference.particle.statics import as_arrays, at_values, require_allowed
from rtjax.inference.pmmh import kernel as metropolis
from rtjax.inference.pmmh.references import Data
from rtjax.inference.svi import SVI, ascent
from rtjax.inference.svi.estimator import GradientForm
from rtjax.inference.svi.start import first_guess
from rtjax.inference.svi.trajectory import Target, trajectory
from rtjax.statespace import generative, sites
from rtjax.statespace.parameters import unconstrain
from rtjax.statespace.protocol import Problem, PyTree, Series, pad

__all__ = [
    "Kernel",
    "SVIKernel",
    "Sample",
    "block_filter",
    "mixture_filter",
    "particle_filter",
    "pmmh",
    "program",
    "sample",
    "svi",
]

Parameters = Mapping[str, ArrayLike]


class Kernel(NamedTuple):
    """``init(key, parameters) -> state`` and ``step(key, state) -> (state, info)``."""

    init: Callable[[jax.Array, Parameters], Any]
    step: Callable[[jax.Array, Any], tuple[Any, Any]]


class SVIKernel(NamedTuple):
    """``init() -> state``, ``step(key, state, rate) -> (state, info)`` and ``sample(key, state) -> sites``."""

    init: Callable[[], ascent.Ascent]
    step: Callable[..., tuple[ascent.Ascent, ascent.Gradient]]
    sample: Callable[[jax.Array, ascent.Ascent], dict[str, jax.Array]]


class MixtureState(NamedTuple):
    belief: Belief
    params: PyTree
    steps_taken: jax.Array
    log_likelihood: jax.Array


class Sample(NamedTuple):
    """A whole fit. Under ``vmap`` each array has the batch as a further first axis."""

    draws: dict[str, jax.Array]
    """Equally weighted, by name: (draw, ...) for a parameter, and (draw, step, ...) for what a step reports or
    observes. There is a step for each of ``problem.days``; where a stack filled those up, the last value repeats."""
    log_evidence: jax.Array
    """NaN if the engine gives none, or could not estimate it for these data."""
    reliable: jax.Array
    """Whether the engine's checks passed. Do not use the draws if they did not."""


def sample(key: jax.Array, problem: Problem, engine: EngineChoice = None) -> Sample:
    """A whole fit as a pure function, for ``jit`` and ``vmap``. It runs the same code as ``rtjax.fit``.

    Args:
        key: A JAX random key.
        problem: From ``rtjax.bind``. Under ``vmap``, from ``rtjax.stack``.
        engine: A name, or an object from ``rtjax.inference``. By default, that for which the problem was bound.
    """
    chosen = engine or problem.engine or "laplace"
    chosen = registry.engine_class(chosen)() if isinstance(chosen, str) else chosen
    if not isinstance(chosen, outcomes.DeviceEngine):
        raise InputError(f"The engine {registry.name_of(chosen)} has no pure form. Use rtjax.fit, or another engine.")
    if jnp.ndim(problem.fitted_steps):
        raise InputError("These problems are stacked. Use jax.vmap(rtjax.kernels.sample), with a key for each.")
    if hasattr(chosen, "precision"):
        rounding.require_small(problem)
    return _sample(key, replace(problem, engine=chosen))


@jax.jit
def _sample(key: jax.Array, problem: Problem) -> Sample:
    for_fit, for_data = jax.random.split(outcomes.as_key(key))
    outcome = problem.engine.fit(for_fit, problem)
    return Sample(outcomes.by_name(for_data, problem, outcome.draw), outcome.log_evidence, outcome.reliable)


def program(problem: Problem, *, observed: bool = True) -> Callable[[], None]:
    """The model as one NumPyro program without arguments, for NumPyro's own tools.

    Args:
        problem: From ``rtjax.bind``. Each site of a step has one value for each of ``problem.days``.
        observed: Whether the sites of ``observe`` are conditioned on the data. If not, they are drawn.
    """
    series = _single(problem).unpadded().series
    series = series if observed else Series(series.inputs, {}, {})
    return lambda: generative.program(problem.dynamics, series, fitted=problem.fitted_steps)


def particle_filter(
    problem: Problem,
    particles: int = 1000,
    *,
    resampling: Literal["systematic", "multinomial"] = "systematic",
    ess_threshold: float = 0.5,
) -> Kernel:
    """The bootstrap particle filter. ``problem.fitted_steps`` steps take it through the data.

    The state has ``state`` (the model's, by particle), ``weights``, ``steps_taken`` and ``log_likelihood``, whose
    gradient is a consistent estimate of the score. The info has ``sites``, ``outputs`` and ``ancestor_indices``.

    Args:
        problem: From ``rtjax.bind``. Steps beyond its end have no data, and repeat its last inputs.
        particles: Their number.
        resampling: The scheme.
        ess_threshold: Resample when the effective share of the particles is below this.
    """
    series, method = _open_ended(problem), _method(particles, resampling, ess_threshold)
    kernel = filtering.Filter(problem.dynamics, series, method, fitted=problem.fitted_steps)

    def init(key: jax.Array, parameters: Parameters) -> filtering.Cloud:
        prior = _prior(problem, parameters)
        cloud = kernel.init(key, prior.value)[0]
        return cloud._replace(log_weights=reweighed(cloud.log_weights, prior.log_terms))

    return Kernel(init, lambda key, state: kernel.step(jax.random.split(key), state))


def block_filter(problem: Problem, particles: int = 1000, *, blocks: int | Sequence[Sequence[str]] = 1) -> Kernel:
    """The block particle filter, for a model whose groups are coupled places. Its likelihood is biased.

    The state has ``state`` (the model's, by particle and equally weighted), ``steps_taken`` and ``log_likelihood``. The
    info has each block's conditional ``log_likelihood`` and its ``ess``.

    Args:
        problem: From ``rtjax.bind``. Steps beyond its end have no data, and repeat its last inputs.
        particles: Their number.
        blocks: How many neighbouring groups are in each block, or a list of each block's groups.
    """
    members = members_of(blocks, getattr(problem.dynamics, "group_labels", ()))
    kernel = BlockFilter(problem.dynamics, _open_ended(problem), _method(particles, "systematic", 1.0), members)

    def init(key: jax.Array, parameters: Parameters) -> BlockCloud:
        require_no_terms((prior := _prior(problem, parameters)).log_terms)
        return kernel.init(key, prior.value)

    return Kernel(init, lambda key, state: kernel.step(jax.random.split(key), state))


def pmmh(problem: Problem, particles: int = 1000, *, scale: ArrayLike = 0.1, ess_threshold: float = 0.5) -> Kernel:
    """Particle marginal Metropolis-Hastings, with a Gaussian random walk. A step is one pass of the filter.

    The state has ``parameters``, ``vector`` (the same, unconstrained and in the order of ``prior``), ``log_likelihood``
    and ``log_target``. The info has ``accepted`` and ``proposal``.

    Args:
        problem: From ``rtjax.bind``.
        particles: In each filter.
        scale: Of the walk on ``vector``: a standard deviation, one for each element, or a root of the covariance.
        ess_threshold: Resample when the effective share of the particles is below this.
    """
    data = Data(_single(problem).dynamics, problem.series, problem.fitted_steps)
    chain = metropolis.Chain(data, _method(particles, "systematic", ess_threshold))

    def init(key: jax.Array, parameters: Parameters) -> metropolis.State:
        return chain.init(key, unconstrain(_prior(problem, parameters)))[0]

    def step(key: jax.Array, state: metropolis.State) -> tuple[metropolis.State, metropolis.Info]:
        size, root = len(state.vector), jnp.asarray(scale)
        if root.shape not in ((), (size,), (size, size)):
            raise InputError(
                f"scale has the shape {root.shape}. Give a number, {size} numbers or a {size} by {size} matrix."
            )
        return chain.step(key, state, root if root.ndim == 2 else root * jnp.eye(size))

    return Kernel(init, step)


def svi(problem: Problem, batch: int = 32, *, estimator: GradientForm = "leave-one-out") -> SVIKernel:
    """Variational inference by the hybrid gradient: pathwise for continuous sites, the score function for counts.

    The state has ``gaussian.mean`` and ``gaussian.root``, over the unconstrained sites of ``prior`` and ``initial`` and
    then each step's noise. The info has the ``bound``, and its gradients ``shift`` and ``stretch``. ``step`` takes the
    learning ``rate``, in posterior standard deviations: lower it as the bound levels off. ``sample`` gives one draw of
    the parameters and the reported quantities. The first Gaussian is found now, by Newton's method.

    Args:
        problem: From ``rtjax.bind``.
        batch: Runs of the model in each step.
        estimator: The gradient's form: ``leave-one-out``, or the noisier ``paper``.
    """
    settings = SVI(batch=batch, estimator=estimator)
    target = Target.of(problem.dynamics, jax.tree.map(jnp.asarray, problem.series), problem.total_steps)
    target = target._replace(fitted=problem.fitted_steps)
    first = first_guess(target)

    def step(key: jax.Array, state: ascent.Ascent, rate: ArrayLike = 0.1) -> tuple[ascent.Ascent, ascent.Gradient]:
        slope = ascent.gradient(target, settings.estimator, settings.batch, state.gaussian, outcomes.as_key(key))
        return ascent.step(state, slope, jnp.asarray(rate))

    def sample(key: jax.Array, state: ascent.Ascent) -> dict[str, jax.Array]:
        (mean, root), (for_vector, for_counts) = state.gaussian, jax.random.split(outcomes.as_key(key))
        path = trajectory(target, mean + root @ target.white(for_vector, 1)[0], for_counts)
        return path.parameters | path.outputs

    return SVIKernel(lambda: ascent.init(first), step, sample)


def mixture_filter(
    problem: Problem, components: int = 20, *, moments: Literal["exact", "linearised", "unscented"] | None = None
) -> Kernel:
    """A few Gaussians for each regime of a switching model; without switches, a Kalman filter. It ignores its keys.

    The state has ``steps_taken``, ``log_likelihood`` and ``belief``. That has ``log_weight`` (component, regime), and
    the ``mean`` and ``covariance`` of the state's floats and then the deterministic sites of ``transition``. The info
    has the step's ``log_likelihood``, and its ``surprise``: the mean squared innovation, in standard deviations.

    Args:
        problem: From ``rtjax.bind``. Steps beyond its end have no data, and repeat its last inputs.
        components: Gaussians kept for each regime.
        moments: How a Gaussian takes a step, as for the engine ``mixture``.
    """
    task = Mixture(components=components, moments=moments).task(problem)
    model, (system, series) = task.model, jax.tree.map(jnp.asarray, (task.system, task.series))

    def init(key: jax.Array, parameters: Parameters) -> MixtureState:
        params = _prior(problem, parameters).value
        return MixtureState(system.start(model, params), params, jnp.int32(0), jnp.zeros(()))

    def step(key: jax.Array, state: MixtureState) -> tuple[MixtureState, Score]:
        now = jax.tree.map(lambda leaf: leaf[jnp.minimum(state.steps_taken, task.total_days - 1)], series)
        now = now._replace(mask={name: seen & (state.steps_taken < task.total_days) for name, seen in now.mask.items()})
        belief, details = system.step(model, state.params, state.belief, now)
        gain = jnp.where(sum(seen.sum() for seen in now.mask.values()) > 0, details.score.log_likelihood, 0.0)
        return MixtureState(belief, state.params, state.steps_taken + 1, state.log_likelihood + gain), details.score

    return Kernel(init, step)


def _method(particles: int, resampling: Any, ess_threshold: float) -> filtering.Method:
    checked = Particle(particles=particles, resampling=resampling, ess_threshold=ess_threshold)
    return filtering.Method(checked.particles, checked.resampling, checked.ess_threshold)


def _single(problem: Problem) -> Problem:
    if jnp.ndim(problem.fitted_steps):
        raise InputError("These problems are stacked. Build the kernel inside a function, and jax.vmap that over them.")
    return problem


def _open_ended(problem: Problem) -> Series:
    """With a last step that has no data, which any later index reads too."""
    series = _single(problem).unpadded().series
    return jax.tree.map(jnp.asarray, pad(series, len(problem.days) + 1))


def _prior(problem: Problem, parameters: Parameters) -> sites.Call:
    prior, allowed = at_values(problem.dynamics, as_arrays(parameters))
    require_allowed(allowed, parameters)
    return prior

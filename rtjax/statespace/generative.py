"""The four functions joined into one ordinary NumPyro program, and simulation by that program."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from rtjax.statespace import samplers, sites, statements
from rtjax.statespace.arrays import Either
from rtjax.statespace.counts import with_exact_sampler
from rtjax.statespace.drawing import as_typed, settled
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel, padded_length

Sampler = Callable[[dist.Distribution], dist.Distribution]
"""Gives the same distribution, perhaps with another way to draw from it."""


class Stepper(Protocol):
    """The two functions of a model that carry a state on."""

    def transition(self, params: PyTree, state: PyTree, inputs: PyTree) -> PyTree: ...

    def observe(self, params: PyTree, state: PyTree, inputs: PyTree) -> None: ...


class _Poisson(dist.Poisson):
    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return samplers.sample(self.expand_by(sample_shape), key)


class _GammaPoisson(dist.GammaPoisson):
    sample = _Poisson.sample


def _with_our_sampler(distribution: dist.Distribution) -> dist.Distribution:
    """Counts come as floats. JAX's own Poisson sampler is slow, and inexact at large rates."""
    if type(distribution).sample is dist.Poisson.sample:
        return _Poisson(distribution.rate, validate_args=False)
    if type(distribution).sample is dist.GammaPoisson.sample:
        return _GammaPoisson(distribution.concentration, distribution.rate, validate_args=False)
    return with_exact_sampler(distribution)


class _Using(Messenger):
    """Gives sites a sampler, and holds the terms back, as they count only on some steps."""

    def __init__(self, sampler: Sampler) -> None:
        super().__init__()
        self.sampler = sampler
        self.terms: list[statements.Term] = []

    def process_message(self, msg: dict[str, Any]) -> None:
        if statements.is_term(msg):
            self.terms.append(statements.Term.of(msg))
            msg["stop"] = True
        elif msg["type"] == "sample":
            msg["fn"] = self.sampler(msg["fn"])


def program(model: StateSpaceModel, series: Series, prefix: str = "", fitted: Either | int | None = None) -> None:
    """The generative program, for any of NumPyro's own tools. Sites that ``series`` has data for are conditioned.

    The terms of a step become factors, which are zero after the first ``fitted`` steps if that is given.

    A ``prefix`` goes before every site's name. NumPyro's ``scope`` cannot go around the program for that: ``scan``
    would then miss the values given to its sites, and go on with noise of its own in silence.
    """
    with handlers.scope(prefix=prefix, divider=""):
        params = model.prior()
        first = model.initial(params)
    counted = None if fitted is None else np.arange(len(jax.tree.leaves(series)[0])) < fitted
    _steps(model, params, first, series, with_exact_sampler, prefix, counted)


def _steps(
    model: StateSpaceModel,
    params: PyTree,
    first: PyTree,
    series: Series,
    sampler: Sampler,
    prefix: str = "",
    counted: Either | None = None,
) -> None:
    def step(state: PyTree, slices: tuple[Series, jax.Array | None]) -> tuple[PyTree, None]:
        (now, counts), using = slices, _Using(sampler)
        with using:
            state = as_typed(model.transition(params, state, now.inputs), state)
        observation = sites.observe(model, params, state, now.inputs, now.observed)
        logs = statements.log_densities([*using.terms, *observation.terms])
        sites.restate(logs if counts is None else {name: jnp.where(counts, log, 0.0) for name, log in logs.items()})
        for name, value in observation.outputs.items():
            numpyro.deterministic(name, value)
        for name, site in observation.sites.items():
            if name in now.observed:
                numpyro.sample(name, site.distribution.mask(now.mask[name]), obs=site.value)
            else:
                numpyro.sample(name, sampler(site.distribution))
        return state, None

    inputs = jax.tree.map(lambda leaf: leaf[0], series.inputs)
    scan(handlers.scope(step, prefix, divider=""), settled(model, params, first, inputs), (series, counted))


def simulate(model: StateSpaceModel, inputs: PyTree, key: jax.Array, fixed: dict[str, ArrayLike] | None = None) -> dict:
    """One draw of every site. ``fixed`` gives chosen sites their values; a site of a step takes one for each step."""
    return _drawn(partial(program, model, Series(inputs, {}, {})), key, fixed or {})


def ensemble(
    model: Stepper,
    params: PyTree,
    states: PyTree,
    inputs: PyTree,
    seed: int,
    steered: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Carry several trajectories on by the program's steps, in float64. Gives each site as (member, step, ...).

    Args:
        model: Its ``transition`` and ``observe`` are run.
        params: What ``prior`` would return, for all members alike.
        states: The members' states before the first step, with the member as each leaf's first axis.
        inputs: With the step as each leaf's first axis.
        seed: The same seed gives the same draws.
        steered: Values (member, step, ...) for sites that are not to be drawn, such as those of a scenario's Rt.
    """
    steps = len(jax.tree.leaves(inputs)[0])
    extra = padded_length(steps, least=128 if len(jax.tree.leaves(states)[0]) == 1 else 16) - steps

    def padded(leaf: np.ndarray, axis: int) -> np.ndarray:
        return np.pad(leaf, [(0, extra * (each == axis)) for each in range(np.ndim(leaf))], mode="edge")

    inputs = jax.tree.map(partial(padded, axis=0), inputs)
    steered = {name: padded(values, 1) for name, values in (steered or {}).items()}
    with jax.enable_x64(True):
        # Through NumPy, because a weakly typed scalar would compile again.
        drawn = _ensemble(*jax.tree.map(np.asarray, (model, params, states, inputs, np.uint32(seed), steered)))
        return {name: np.array(values)[:, :steps] for name, values in drawn.items()}


@jax.jit
def _ensemble(
    model: StateSpaceModel, params: PyTree, states: PyTree, inputs: PyTree, seed: jax.Array, steered: PyTree
) -> dict[str, jax.Array]:
    def one(state: PyTree, key: jax.Array, fixed: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        return _drawn(partial(_steps, model, params, state, Series(inputs, {}, {}), _with_our_sampler), key, fixed)

    return jax.vmap(one)(states, jax.random.split(jax.random.key(seed), len(jax.tree.leaves(states)[0])), steered)


def _drawn(run: Callable[[], None], key: jax.Array, fixed: Mapping[str, ArrayLike]) -> dict[str, jax.Array]:
    seeded = handlers.seed(handlers.substitute(run, data=jax.tree.map(jnp.asarray, dict(fixed))), key)
    trace = handlers.trace(seeded).get_trace()
    return {name: site["value"] for name, site in trace.items() if site["type"] in ("sample", "deterministic")}

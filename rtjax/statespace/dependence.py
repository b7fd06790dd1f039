"""Which of its inputs a model reads, found from the traced program without running it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from rtjax.statespace import sites
from rtjax.statespace.drawing import FromNoise, sample_one
from rtjax.statespace.protocol import PyTree, StateSpaceModel


def whole_step(model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree, fitted: Any = True) -> PyTree:
    """All that one step gives, for tracing: the state, the outputs, the data's distributions, and the terms."""
    moved = sample_one(model.transition, params, state, inputs, draw=FromNoise(None))
    seen = sites.observe(model, params, moved.value, inputs, {})
    return (
        moved.value,
        moved.outputs,
        seen.outputs,
        [jax.tree.leaves(site.distribution) for site in seen.sites.values()],
        sites.plus_terms(0.0, moved.log_terms, seen.log_terms, counted=fitted),
    )


def used(function: Callable[..., PyTree], *args: PyTree) -> Any:
    """``args``, with each leaf replaced by whether the result may depend on it."""
    program = jax.make_jaxpr(function)(*args).jaxpr
    live = {var for var in program.outvars if not isinstance(var, Literal)}
    for equation in reversed(program.eqns):
        if live.intersection(equation.outvars):
            live.update(var for var in equation.invars if not isinstance(var, Literal))
    return jax.tree.unflatten(jax.tree.structure(args), [var in live for var in program.invars])

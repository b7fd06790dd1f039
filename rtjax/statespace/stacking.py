"""Several problems as one, for ``vmap``."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from rtjax.errors import InputError
from rtjax.statespace.protocol import Problem

_FIX = "Stack each kind on its own, or use rtjax.fit_many, which sorts them for you."


def stack(problems: Iterable[Problem]) -> Problem:
    """One ``Problem`` whose arrays have a new first axis, for ``jax.vmap``. Shorter series are padded.

    Args:
        problems: From ``rtjax.bind``, of one model and engine. Their lengths, gaps and numerical settings may differ,
            but not which parts of the model are in use.

    Raises:
        InputError: There are none, or they differ in more than that.
    """
    given = [problems] if isinstance(problems, Problem) else list(problems)
    if not given or not all(isinstance(one, Problem) and one.days.ndim == 1 for one in given):
        raise InputError("rtjax.stack needs a list of one or more problems, each from rtjax.bind.")
    if all(hasattr(one.dynamics, "with_memory") for one in given):
        if len({np.shape(one.dynamics.memory) for one in given}) > 1:
            raise InputError(f"These problems cannot be stacked: they differ in their model, or in its form. {_FIX}")
        memory = np.max([one.dynamics.memory for one in given], axis=0).tolist()
        given = [_with_memory(one, memory) for one in given]
    length = max(one.length for one in given)
    padded = [one.padded(length) for one in given]
    for number, one in enumerate(padded[1:], 2):
        if difference := _difference(padded[0], one):
            raise InputError(f"Problems 1 and {number} cannot be stacked: they differ in {difference}. {_FIX}")
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def _with_memory(problem: Problem, memory: int | list[int]) -> Problem:
    """A model's ``memory`` is the length of its kernels, or several lengths. Its inputs may have such an axis too."""
    model, series = problem.dynamics, problem.series
    if hasattr(model, "inputs_with_memory"):
        series = series._replace(inputs=model.inputs_with_memory(series.inputs, memory))
    return replace(problem, dynamics=model.with_memory(memory), series=series)


def _difference(first: Problem, other: Problem) -> str | None:
    if first.engine != other.engine:
        return "their engine or its settings"
    shapes, others = (
        {jax.tree_util.keystr(path)[1:]: np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(one)}
        for one in (first, other)
    )
    if type(first.dynamics) is type(other.dynamics) and shapes != others:
        return next(name for name in shapes | others if shapes.get(name) != others.get(name))
    if len({jax.tree.structure(first), jax.tree.structure(other)}) > 1:
        return "their model, or in which parts of it are in use"
    return None

"""Runs a filter over the days that it has not seen yet, and keeps what it needs for draws and to go on later."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rtjax.inference.gaussian.system import Records, System, Task, over_models, with_variants
from rtjax.inference.parallel import chore, stepping
from rtjax.inference.stretches import Loop
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

STRETCH = 64  # days
KEPT = 8  # beliefs that are saved, so that a change in the last week needs no fresh start


class Tape(NamedTuple):
    records: Records
    """For each day: what ``System.condense`` kept, with ``log_likelihood`` and ``surprise``. Zero on later days."""
    beliefs: Any
    """(KEPT, ...): that at the end of each of the last days, in the place ``day % KEPT``."""


class Filtering(NamedTuple):
    """The filters of a model without static parameters, and of its variants."""

    tapes: Tape
    """By model."""
    done: Either
    total: Either
    reused: Either
    """The days that came from a saved state."""
    oldest: Either
    """No belief is held of the days before this one."""


def filter_steps(system: System, model: StateSpaceModel, params: PyTree, belief: PyTree, series: Series) -> Any:
    """The belief after each step of ``series``, and each step's details."""

    def step(belief: PyTree, now: Series) -> tuple[Any, Any]:
        belief, details = system.step(model, params, belief, now)
        return belief, (belief, details)

    return jax.lax.scan(step, belief, series)[1]


def whole_tape(task: Task, theta: jax.Array) -> Tape:
    """Of all fitted days."""
    return _advanced(task, _blank(task, theta), theta=theta, first=0, count=task.length)


@chore
def unfiltered(task: Task) -> Filtering:
    tapes = over_models(partial(_blank, theta=jnp.zeros(0)), task, with_variants(task.model))
    zero = jnp.zeros((), int)
    return Filtering(tapes, zero, jnp.asarray(task.fitted_days, int), zero, zero)


@stepping
def _stretch(task: Task, state: Filtering) -> Filtering:
    count = min(STRETCH, task.length)
    advanced = partial(_advanced, theta=jnp.zeros(0), first=state.done, count=count)
    tapes = over_models(advanced, task, with_variants(task.model), state.tapes)
    return state._replace(tapes=tapes, done=jnp.minimum(state.done + count, state.total))


FILTERING: Loop[Filtering] = Loop("Filtering", _stretch, lambda state: (state.done, state.total))


@jax.jit
def _day(system: System, model: StateSpaceModel, theta: jax.Array, belief: PyTree, steps: Series) -> tuple[Any, Any]:
    """The belief at a day's end, and its record. ``jit`` serves to trace it only once."""
    beliefs, details = filter_steps(system, model, system.flat.params(model, theta), belief, steps)
    record = {name: value[0] for name, value in system.condense(belief, beliefs, details).items()}
    scores = {name: value.sum() for name, value in details.score._asdict().items()}
    return jax.tree.map(lambda leaf: leaf[-1], beliefs), record | scores


def _steps_of(task: Task, day: Either | int) -> Series:
    each = task.system.substeps
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, day * each, each), task.series)


def _blank(task: Task, theta: jax.Array) -> Tape:
    belief = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), task.system.start(task.model, task.params(theta)))
    record = jax.eval_shape(_day, task.system, task.model, theta, belief, _steps_of(task, 0))[1]
    return Tape(
        {name: jnp.zeros((task.length, *like.shape), like.dtype) for name, like in record.items()},
        jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (KEPT, *leaf.shape)), belief),
    )


def _advanced(task: Task, tape: Tape, *, theta: jax.Array, first: Either | int, count: int) -> Tape:
    """With ``count`` days from ``first`` on. Those that are not fitted are skipped."""
    nothing = {name: jnp.zeros_like(record[0]) for name, record in tape.records.items()}

    def day(beliefs: PyTree, number: jax.Array) -> tuple[PyTree, Records]:
        def filtered() -> tuple[PyTree, Records]:
            before = jax.tree.map(lambda leaf: leaf[(number - 1) % KEPT], beliefs)
            after, record = _day(task.system, task.model, theta, before, _steps_of(task, number))
            return jax.tree.map(lambda leaf, new: leaf.at[number % KEPT].set(new), beliefs, after), record

        return jax.lax.cond(number < task.fitted_days, filtered, lambda: (beliefs, nothing))

    numbers = first + jnp.arange(count)
    beliefs, records = jax.lax.scan(day, tape.beliefs, numbers)
    return Tape({name: tape.records[name].at[numbers].set(new, mode="drop") for name, new in records.items()}, beliefs)

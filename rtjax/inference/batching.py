"""An engine's pure form on many problems at once, under ``vmap``: what an accelerator is quick at."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial

import jax
import numpy as np
from jax.extend.core import Jaxpr

from rtjax.core import devices
from rtjax.errors import InputError
from rtjax.inference import parallel
from rtjax.inference.outcomes import DeviceEngine, Outcome, key_of
from rtjax.inference.particle import rounding
from rtjax.inference.particle.memory import available_bytes
from rtjax.statespace.protocol import Problem, padded_length
from rtjax.statespace.stacking import stack

MOST_AT_ONCE = 256

_SHARE_OF_MEMORY = 0.5


def outcomes(problems: Sequence[Problem], seeds: Sequence[int]) -> Iterator[tuple[int, Outcome | None]]:
    """The index of each problem, with the outcome of its ``engine``; or None if that is to be run on it alone.

    Problems of one kind are stacked. Those whose checks fail go to a second pass, so that the others need not wait.
    """
    kinds = defaultdict(list)
    for index, problem in enumerate(problems):
        kinds[_kind(problem)].append(index)
    for waiting in kinds.values():
        engine = problems[waiting[0]].engine
        is_cut_short = getattr(engine, "is_cut_short", lambda outcome: False)
        for method in ("first_pass", "fit") if hasattr(engine, "first_pass") else ("fit",):
            found, hard = _in_chunks(method, [problems[i] for i in waiting], [seeds[i] for i in waiting]), []
            for index, outcome in zip(waiting, found, strict=True):
                if outcome is not None and outcome.reliable and not is_cut_short(outcome):
                    yield index, outcome
                else:
                    hard.append(index)
            waiting = hard
        yield from ((index, None) for index in waiting)


def can_stack(engine: object) -> bool:
    return isinstance(engine, DeviceEngine)


def _padded(problem: Problem) -> Problem:
    """To a length that depends on no other problem."""
    return problem.padded(max(padded_length(len(problem.days)), problem.length))


def _kind(problem: Problem) -> Hashable:
    leaves, tree = jax.tree.flatten(_padded(problem))
    return tree, tuple(np.shape(leaf) for leaf in leaves)


def _in_chunks(method: str, problems: list[Problem], seeds: list[int]) -> Iterator[Outcome | None]:
    """In order. Each device takes a chunk at a time."""
    if not problems:
        return
    count = len(devices.available())
    try:
        with _precision(problems[0]):
            room = _SHARE_OF_MEMORY * available_bytes() / count / _bytes_each(method, stack([_padded(problems[0])]))
    except Exception:  # each problem's own run then says what is wrong
        yield from [None] * len(problems)
        return
    wanted = 2 ** math.ceil(math.log2(max(len(problems) / count, 1)))  # few sizes, since each is compiled
    size = min(wanted, MOST_AT_ONCE, 2 ** int(math.log2(max(room, 1))))

    def chunk(first: int) -> list[Outcome | None]:
        return _chunk(method, problems[first : first + size], seeds[first : first + size], size)

    for first in range(0, len(problems), size * count):
        for found in parallel.spread(chunk, range(first, min(first + size * count, len(problems)), size)):
            yield from found


def _chunk(method: str, problems: list[Problem], seeds: list[int], size: int) -> list[Outcome | None]:
    """Repeats fill it up. If the memory does not hold it after all, its halves are tried."""
    filled = np.arange(size) % len(problems)
    try:
        with _precision(problems[0]):
            words = np.stack([jax.random.key_data(key_of(seeds[index])) for index in filled])
            found = jax.device_get(_compiled(method)(words, stack([_padded(problems[index]) for index in filled])))
    except (jax.errors.JaxRuntimeError, InputError) as error:
        if size == 1 or "RESOURCE_EXHAUSTED" not in str(error):
            return [None] * len(problems)
        halves = [slice(first, first + size // 2) for first in range(0, len(problems), size // 2)]
        return [one for half in halves for one in _chunk(method, problems[half], seeds[half], size // 2)]
    return [jax.tree.map(lambda leaf, lane=lane: np.array(leaf[lane]), found) for lane in range(len(problems))]


def _precision(problem: Problem) -> AbstractContextManager[object]:
    chosen = getattr(problem.engine, "precision", None)
    return jax.enable_x64(True) if chosen is None else rounding.using(chosen, problem)


def _fits(method: str, words: jax.Array, problems: Problem) -> Outcome:
    def one(words: jax.Array, problem: Problem) -> Outcome:
        return getattr(problem.engine, method)(jax.random.wrap_key_data(words, impl="threefry2x32"), problem)

    return jax.vmap(one)(words, problems)


@cache
def _compiled(method: str) -> jax.stages.Wrapped:
    return jax.jit(parallel.in_turn(partial(_fits, method)))


def _bytes_each(method: str, one: Problem) -> int:
    """All that the outermost steps of a fit make, and the same within its costliest step: about its peak."""
    return 1 + _bytes_in(_compiled(method).trace(np.zeros((1, 2), np.uint32), one).jaxpr.jaxpr)


def _bytes_in(program: Jaxpr) -> int:
    arrays = (own.aval for step in program.eqns for own in step.outvars)
    made = sum(own.size * own.dtype.itemsize for own in arrays if isinstance(own, jax.core.ShapedArray))
    inner = (getattr(own, "jaxpr", own) for step in program.eqns for own in jax.tree.leaves(step.params))
    return made + max((_bytes_in(own) for own in inner if isinstance(own, Jaxpr)), default=0)

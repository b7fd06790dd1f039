"""Many short steps within one transition, compiled as a loop.

The sites within the loop reach an engine as a single site. That is their standard normal noise if they are all smooth
functions of such noise, and otherwise the seed from which they are drawn.
"""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from rtjax.errors import InputError
from rtjax.statespace import randomness, sites
from rtjax.statespace.days import Day
from rtjax.statespace.drawing import FromNoise, Seed, as_typed, rehearse, sample_one, steady

State = TypeVar("State")


def substeps(step: Callable[[State, Any], State], state: State, count: int, day: Day | None = None) -> State:
    """Take ``count`` short steps within a model's ``transition``. They take no longer to compile than one does.

    Args:
        step: From a state and ``dt``, which is ``1 / count``, to the next state. It may have ``numpyro.sample`` sites,
            and each short step draws them afresh.
        state: Before the first short step.
        count: How many to take: a Python integer.
        day: The transition's own. With it, ``step`` gets in the place of ``dt`` the ``Moment`` at which it starts.

    Returns:
        The state after the last one.
    """
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
        raise InputError(f"substeps cannot take {count!r:.40} steps. Give a plain whole number, 1 or more.")

    def once(state: State, index: Any = 0) -> State:
        return step(state, 1 / count if day is None else day.at(index / count, 1 / count))

    state = steady(once, state, ("call of substeps", "short step"))
    shapes, needed = rehearse(once, state)
    if shapes.outputs:
        raise InputError(
            f"{', '.join(shapes.outputs)} is reported within substeps, where it has {count} values a step. Keep it or "
            "its sum in the state, and report that after substeps."
        )
    name = f"_substeps_{next(iter(shapes.sites), '')}"
    if needed.smooth:
        noise = jnp.zeros((count, 0))
        if needed.used:
            noise = numpyro.sample(name, dist.Normal().expand([count, needed.used]).to_event(2))
        return _loop(once, state, count, lambda index: FromNoise(jnp.asarray(noise)[index]))
    if sites.counts_are_inspected():
        for index in range(count):
            with handlers.scope(prefix=f"_{index}", divider="_"):
                state = once(state, index)
        return state
    seed = jax.random.wrap_key_data(jnp.asarray(numpyro.sample(name, Seed()), jnp.uint32), impl="threefry2x32")

    def draw(index: jax.Array) -> FromNoise:
        for_normals, for_others = (randomness.branch(seed, 2 * index + part) for part in (0, 1))
        return FromNoise(randomness.normals(for_normals, (needed.used,)), for_others)

    return _loop(once, state, count, draw)


def _loop(once: Callable[[State, Any], State], state: State, count: int, draw: Callable[[Any], FromNoise]) -> State:
    def advance(carry: tuple[State, jax.Array], index: jax.Array) -> tuple[tuple[State, jax.Array], dict]:
        moved = sample_one(once, carry[0], index, draw=draw(index))
        return (as_typed(moved.value, carry[0]), carry[1] + moved.log_ratio), moved.log_terms

    (state, score), log_terms = jax.lax.scan(advance, (state, jnp.zeros(())), jnp.arange(count))
    sites.add_score(score)
    sites.restate(log_terms)
    return state

"""The regimes of a model, and the few moves that lead into each, so that no step visits all pairs."""

import itertools
import math
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.errors import InputError
from rtjax.inference.gaussian.flat import Fill, Flat, Sites
from rtjax.inference.parallel import is_traced
from rtjax.statespace import dependence, sites
from rtjax.statespace.filter_forms import Chains, offers
from rtjax.statespace.protocol import Problem, PyTree

NEVER = -1e30  # the logarithm of zero, kept finite so that differences of logarithms are never NaN

_MOST = 5000  # regimes, and outcomes of a step
_FEW = 8  # up to so many outcomes, all are followed, since the state may yet make any of them possible
_IMPOSSIBLE = -80.0  # NumPyro takes the logarithm of a zero probability at the smallest float
_TOGETHER, _MOST_TRIED = 64, 2**22  # regimes, and moves of all steps, in one call of the search

_INTEGER_PARTS = (
    f"mixture needs the integer parts of the state to take at most {_MOST} values, and to depend only on their last "
    "values and on discrete sites. Keep counts and counters as floats, or use particle."
)


class Regimes(NamedTuple):
    """An *outcome* gives each switch of a function a value. Moves are padded to one number, with ``NEVER``."""

    values: Any  # (regime, part)
    first: Any  # (regime, switch): the outcome of ``initial`` that gives the regime
    possible_first: Any  # (regime,)
    source: Any  # (move, regime): where the move into the regime comes from
    outcome: Any  # (move, regime, switch)
    log_prob: Any  # (move, regime): whole for ``Chains``; otherwise 0, and the sites are asked at each step


def regimes_of(flat: Flat, problem: Problem) -> Regimes:
    """From the model's ``Chains`` if it offers them, and otherwise by trying every outcome of its sites.

    The regimes fix the shapes of the filter's arrays, so under ``jit`` they are found while it traces.
    """
    model, inputs = problem.dynamics, problem.series.inputs
    first = _outcomes(flat.initial)
    if offers(model, Chains):
        with nullcontext() if is_traced(model) else jax.core.eval_context():
            return _of_chains(list(model.chains()), first, getattr(model, "most_origins", _MOST))
    if not flat.initial.switches + flat.transition.switches:
        return _of_chains([], first, 1)
    with jax.core.eval_context():
        return _searched(flat, first, *_untraced(flat, model, inputs))


def _untraced(flat: Flat, model: Any, inputs: PyTree) -> tuple[Any, PyTree, bool]:
    """With ones in place of what is traced; and whether the probabilities of the moves may depend on that."""
    given = model, inputs
    if not is_traced(given):
        return model, inputs, False
    known = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf, given)
    first, outcome = _outcomes(flat.initial)[0], _outcomes(flat.transition)[0]

    def step(model: Any, today: PyTree) -> tuple[jax.Array, ...]:
        regime = _start(flat, model, jnp.asarray(first))
        return regime, *_move(flat, model, regime, jnp.asarray(outcome), today)

    def is_unknown(part: slice) -> bool:
        used = dependence.used(lambda *args: step(*args)[part], known[0], jax.tree.map(lambda x: x[0], known[1]))
        return any(use and is_traced(leaf) for use, leaf in zip(*map(jax.tree.leaves, (used, given)), strict=True))

    if is_unknown(slice(2)):
        raise InputError(_INTEGER_PARTS)
    return known[0], known[1], is_unknown(slice(2, None))


def _searched(flat: Flat, first: np.ndarray, model: Any, inputs: PyTree, follow_all: bool) -> Regimes:
    """Breadth first, from the regimes that ``initial`` gives."""
    found = [tuple(regime) for regime in np.asarray(_starts(flat, model, first))]
    places = {regime: place for place, regime in enumerate(found)}
    if len(places) < len(found):
        raise InputError("mixture needs the state to keep each discrete site of initial, as an integer.")
    outcomes, steps = _outcomes(flat.transition), max(map(len, jax.tree.leaves(inputs)), default=1)
    together, tried = int(np.clip(_MOST_TRIED // (len(outcomes) * steps), 1, _TOGETHER)), 0
    moves: dict[int, list[tuple[int, int]]] = {}
    while sources := found[tried : tried + together]:
        regimes = np.array(sources + sources[:1] * (together - len(sources)), int)
        reached, possible, varies = jax.device_get(_moves(flat, model, regimes, outcomes, inputs))
        if varies or len(found) > _MOST:
            raise InputError(_INTEGER_PARTS)
        for source, outcome in np.argwhere(possible[: len(sources)] | (follow_all or len(outcomes) <= _FEW)):
            if (target := tuple(reached[source, outcome])) not in places:
                places[target] = len(found)
                found.append(target)
            moves.setdefault(places[target], []).append((tried + source, outcome))
        tried += len(sources)
    table = np.full((max(map(len, moves.values())), len(found), 2), -1)
    for place, into in moves.items():
        table[: len(into), place] = into
    return Regimes(
        np.array(found, int),
        np.pad(first, [(0, len(found) - len(first)), (0, 0)]),
        np.arange(len(found)) < len(first),
        np.maximum(table[..., 0], 0),
        outcomes[table[..., 1]],
        np.where(table[..., 0] < 0, NEVER, 0.0),
    )


def _outcomes(function: Sites) -> np.ndarray:
    sizes = [size for _, size in function.switches]
    if math.prod(sizes) > _MOST:
        raise InputError(f"The discrete sites have over {_MOST} combinations. Use coarser grids, or particle.")
    return np.array(list(itertools.product(*map(range, sizes))), int)


def _of_chains(matrices: list[Any], values: np.ndarray, most_origins: int) -> Regimes:
    """Where a chain is traced its zeros cannot be counted, and ``most_origins`` moves lead into each of its states."""
    xp: Any = jnp if is_traced(matrices) else np
    source, probability = np.zeros((1, len(values)), int), np.ones((1, len(values)))
    for matrix, target in zip(map(xp.asarray, matrices), values.T, strict=True):
        most = most_origins if xp is jnp else (matrix > 0).sum(axis=0).max()
        origins = xp.argsort(matrix == 0, axis=0, stable=True)[:most, target]
        source = (source[:, None] * len(matrix) + origins).reshape(-1, len(values))
        probability = (probability[:, None] * matrix[origins, target]).reshape(source.shape)
    log_prob = xp.where(probability > 0, xp.log(xp.where(probability > 0, probability, 1.0)), NEVER)
    outcome = np.broadcast_to(values, (len(source), *values.shape))
    return Regimes(values, values, np.ones(len(values), bool), source, outcome, log_prob)


def _start(flat: Flat, model: Any, outcome: jax.Array) -> jax.Array:
    params = flat.params(model, jnp.zeros(flat.parameters))
    return flat.pack(sites.call(model.initial, params, draw=Fill(outcome)).value)[0]


def _move(flat: Flat, model: Any, regime: jax.Array, outcome: jax.Array, today: PyTree) -> tuple[jax.Array, jax.Array]:
    """From a regime at the initial mean: the regime reached, and the log probability."""
    params, fill = flat.params(model, jnp.zeros(flat.parameters)), Fill(outcome)
    state = flat.unpack(flat.pack(sites.call(model.initial, params, draw=Fill()).value)[1], regime)
    return flat.pack(sites.call(model.transition, params, state, today, draw=fill).value)[0], fill.log_prob


@jax.jit
def _starts(flat: Flat, model: Any, outcomes: jax.Array) -> jax.Array:
    return jax.vmap(partial(_start, flat, model))(outcomes)


@jax.jit
def _moves(flat: Flat, model: Any, regimes: jax.Array, outcomes: jax.Array, inputs: PyTree) -> tuple[jax.Array, ...]:
    """By (regime, outcome): the regime reached, and whether any step allows that. And whether steps reach others."""
    by_move = jax.vmap(jax.vmap(partial(_move, flat, model), (None, 0, None)), (0, None, None))
    reached, log_prob = jax.vmap(by_move, (None, None, 0))(regimes, outcomes, inputs)
    return reached[0], (log_prob > _IMPOSSIBLE).any(axis=0), (reached != reached[0]).any()

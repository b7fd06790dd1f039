"""The regimes of a model, and the few moves that lead into each, so that no step visits all pairs."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.errors import InputError
from rtjax.inference.gaussian.flat import Fill, Flat, Sites
from rtjax.statespace import sites
from rtjax.statespace.filter_forms import Chains, offers
from rtjax.statespace.protocol import Problem, PyTree

NEVER = -1e30  # the logarithm of zero, kept finite so that differences of logarithms are never NaN

_MOST = 5000  # regimes, and outcomes of a step
_FEW = 8  # up to so many outcomes, all are followed, since the state may yet make any of them possible
_IMPOSSIBLE = -80.0  # NumPyro takes the logarithm of a zero probability at the smallest float


class Regimes(NamedTuple):
    """An *outcome* gives each switch of a function a value. Moves are padded to one number, with ``NEVER``."""

    values: Any  # (regime, part)
    first: Any  # (regime, switch): the outcome of ``initial`` that gives the regime
    possible_first: Any  # (regime,)
    source: Any  # (move, regime): where the move into the regime comes from
    outcome: Any  # (move, regime, switch)
    log_prob: Any  # (move, regime): whole for ``Chains``; otherwise 0, and the sites are asked at each step


def regimes_of(flat: Flat, problem: Problem) -> Regimes:
    """From the model's ``Chains`` if it offers them, and otherwise by trying every outcome of its sites."""
    model = problem.dynamics
    first = _outcomes(flat.initial)
    if offers(model, Chains):
        return _of_chains([np.asarray(matrix) for matrix in model.chains()], first)
    starts = [tuple(regime) for regime in np.asarray(_starts(flat, model, first)[0])]
    places = {regime: place for place, regime in enumerate(starts)}
    if len(places) < len(starts):
        raise InputError("mixture needs the state to keep each discrete site of initial, as an integer.")
    outcomes, found = _outcomes(flat.transition), list(starts)
    moves: dict[int, list[tuple[int, int]]] = {}
    for source, regime in enumerate(found):  # grows as new regimes are reached
        reached, log_prob = map(np.asarray, _moves(flat, model, np.array(regime, int), outcomes, problem.series.inputs))
        if (reached != reached[0]).any() or len(found) > _MOST:
            raise InputError(
                f"mixture needs the integer parts of the state to take at most {_MOST} values, and to depend only on "
                "their last values and on discrete sites. Keep counts and counters as floats, or use particle."
            )
        for outcome in np.flatnonzero((log_prob > _IMPOSSIBLE).any(axis=0) | (len(outcomes) <= _FEW)):
            if (target := tuple(reached[0, outcome])) not in places:
                places[target] = len(found)
                found.append(target)
            moves.setdefault(places[target], []).append((source, int(outcome)))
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


def _of_chains(matrices: list[np.ndarray], values: np.ndarray) -> Regimes:
    source, probability = np.zeros((1, len(values)), int), np.ones((1, len(values)))
    for matrix, target in zip(matrices, values.T, strict=True):
        origins = np.argsort(matrix == 0, axis=0, kind="stable")[: (matrix > 0).sum(axis=0).max(), target]
        source = (source[:, None] * len(matrix) + origins).reshape(-1, len(values))
        probability = (probability[:, None] * matrix[origins, target]).reshape(source.shape)
    log_prob = np.log(probability, out=np.full(source.shape, NEVER), where=probability > 0)
    outcome = np.broadcast_to(values, (len(source), *values.shape))
    return Regimes(values, values, np.ones(len(values), bool), source, outcome, log_prob)


@jax.jit
def _starts(flat: Flat, model: Any, outcomes: jax.Array) -> tuple[jax.Array, jax.Array]:
    params = flat.params(model, jnp.zeros(flat.parameters))
    return jax.vmap(lambda outcome: flat.pack(sites.call(model.initial, params, draw=Fill(outcome)).value))(outcomes)


@jax.jit
def _moves(flat: Flat, model: Any, regime: jax.Array, outcomes: jax.Array, inputs: PyTree) -> tuple[jax.Array, ...]:
    """From one regime at the initial mean: the regime reached (step, outcome, part), and the log probability."""
    params = flat.params(model, jnp.zeros(flat.parameters))
    state = flat.unpack(flat.pack(sites.call(model.initial, params, draw=Fill()).value)[1], regime)

    def one(today: PyTree, outcome: jax.Array) -> tuple[jax.Array, ...]:
        fill = Fill(outcome)
        return flat.pack(sites.call(model.transition, params, state, today, draw=fill).value)[0], fill.log_prob

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(inputs, outcomes)

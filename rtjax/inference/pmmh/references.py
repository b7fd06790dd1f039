"""The paths about which guides are built: a few found with care, and each proposal's refined from the nearest."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rtjax.inference.parallel import kernel
from rtjax.inference.pmmh import guide as guides
from rtjax.inference.pmmh.guide import Guide, Path
from rtjax.statespace.parameters import constrain
from rtjax.statespace.protocol import Series, StateSpaceModel

BATCH = 16
"""Parameter vectors in one call. They share the cost of each step's many small operations."""

_LINE = np.append(0.6 ** np.arange(BATCH - 1), 0.0)
_BACKTRACK = (1.0, 0.4, 0.15, 0.04)
_MOST_STEPS = 8
_SETTLED, _SURPRISE = 20.0, 300.0  # in the sum of squares: what a next step may still gain, and a first may miss by


class Data(NamedTuple):
    model: StateSpaceModel
    series: Series
    steps: Any


class References(NamedTuple):
    """The most probable path for each of a few parameter vectors."""

    vectors: np.ndarray  # (reference, parameter)
    paths: Path
    squares: np.ndarray  # (reference,)
    scales: np.ndarray  # (parameter,): the units of distance between vectors

    def nearest(self, vectors: np.ndarray) -> np.ndarray:
        return np.argmin(np.sum(((vectors[:, None] - self.vectors) / self.scales) ** 2, axis=2), axis=1)


def extended(known: References | None, data: Data, vector: np.ndarray, scales: np.ndarray) -> References:
    """With one more reference, found by Gauss-Newton steps with a line search, first on a rough fit to the data."""
    vectors = np.tile(vector, (BATCH, 1))
    if known is None:
        nothing, zeros = _repeated(_idle(data, vector))
        path = _best(*_follow(data, vectors, zeros, nothing, _LINE, np.True_))[0]
    else:
        path = _taken(known.paths, known.nearest(vectors)[0])
    for far in (np.True_, np.False_):
        for _ in range(100 if far else 6):
            guide = _build(data, vectors, _repeated(path), far)[0]
            path, squares, gain = _best(*_follow(data, vectors, _repeated(path), guide, _LINE, far))
            if gain < 0.5:
                break
    new = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (vector, path, squares))
    vectors, paths, costs = new if known is None else jax.tree.map(lambda *a: np.concatenate(a), known[:3], new)
    return References(vectors, paths, costs, scales)


def guides_for(references: References, data: Data, vectors: np.ndarray) -> Guide:
    """A guide for each of ``BATCH`` vectors, which does not depend on the others."""
    nearest = references.nearest(vectors)
    paths, hopeless = _taken(references.paths, nearest), 2 * references.squares[nearest] + 50
    guide, expected = _build(data, vectors, paths, np.False_)
    squares, active = np.asarray(expected) + _SURPRISE, np.ones(BATCH, bool)
    for step in range(_MOST_STEPS):
        paths, squares = _backtrack(data, vectors, paths, guide, squares, active)
        guide, expected = _build(data, vectors, paths, np.False_)
        expected = np.asarray(expected)
        active &= np.isfinite(squares) & (squares > expected + _SETTLED) & ((expected < hopeless) | (step < 1))
        if not active.any():
            break
    return guide


def _backtrack(
    data: Data, vectors: np.ndarray, paths: Path, guide: Guide, enough: np.ndarray, active: np.ndarray
) -> tuple[Path, np.ndarray]:
    """Shorten each active step until its sum of squares is below ``enough``, or stops falling."""
    best, moved = np.full(BATCH, np.inf), jax.tree.map(np.array, paths)
    for stride in _BACKTRACK:
        new, squares = jax.device_get(_follow(data, vectors, paths, guide, np.full(BATCH, stride), np.False_))
        better = active & (squares < best)
        for kept, found in zip((*moved, best), (*new, squares), strict=True):
            kept[better] = found[better]
        active = active & (better | np.isinf(best)) & ~(best < enough)
        if not active.any():
            break
    return moved, best


@kernel
def _idle(data: Data, vector: jax.Array) -> tuple[Guide, Path]:
    return guides.idle(data.model, data.series, constrain(data.model.prior, vector).value)


@kernel
def _build(data: Data, vectors: jax.Array, paths: Path, far: Any) -> tuple[Guide, jax.Array]:
    def one(vector: jax.Array, path: Path) -> tuple[Guide, jax.Array]:
        return guides.build(*data, constrain(data.model.prior, vector).value, path, far)

    return jax.vmap(one)(vectors, paths)


@kernel
def _follow(data: Data, vectors: jax.Array, paths: Path, guide: Guide, strides: Any, far: Any) -> tuple[Path, Any]:
    def one(vector: jax.Array, path: Path, guide: Guide, stride: jax.Array) -> tuple[Path, jax.Array]:
        params = constrain(data.model.prior, vector).value
        return guides.follow(data.model, data.series, params, path, guide, stride, far)

    return jax.vmap(one)(vectors, paths, guide, strides)


def _repeated(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], BATCH, axis=0), tree)


def _taken(paths: Path, index: Any) -> Path:
    return Path(*(np.asarray(leaf)[index] for leaf in paths))


def _best(paths: Path, squares: jax.Array) -> tuple[Path, float, float]:
    """The best of a line search, its sum of squares, and what it gains on the last, which is a stride of zero."""
    finite = np.nan_to_num(np.asarray(squares), nan=1e300, posinf=1e300)
    best = int(np.argmin(finite))
    return _taken(paths, best), float(finite[best]), float(finite[-1] - finite[best])

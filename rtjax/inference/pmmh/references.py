"""The paths about which guides are built: a few found with care, and each proposal's refined from the nearest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rtjax.inference.pmmh import guide as guides
from rtjax.inference.pmmh.guide import Guide, Path
from rtjax.statespace.arrays import either
from rtjax.statespace.parameters import constrain
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

_LINE = (*(0.6**power for power in range(15)), 0.0)
_FAR_STEPS, _NEAR_STEPS = 100, 6
_BACKTRACK = (1.0, 0.4, 0.15, 0.04)
_MOST_STEPS = 8
_SETTLED, _SURPRISE = 20.0, 300.0  # in the sum of squares: what a next step may still gain, and a first may miss by


class Data(NamedTuple):
    model: StateSpaceModel
    series: Series
    steps: Any


class References(NamedTuple):
    """The most probable path for each of a few parameter vectors. The first ``count`` are known."""

    vectors: Float[Array, "reference parameter"]
    paths: Path
    squares: Float[Array, " reference"]
    scales: Float[Array, " parameter"]
    """The units of distance between vectors."""
    count: Int[Array, ""]  # type: ignore[assignment]

    def nearest(self, vector: jax.Array) -> tuple[Path, jax.Array]:
        """Its path and its sum of squares."""
        distances = jnp.sum(((vector - self.vectors) / self.scales) ** 2, axis=1)
        index = jnp.argmin(jnp.where(jnp.arange(len(distances)) < self.count, distances, jnp.inf))
        return jax.tree.map(lambda leaf: leaf[index], (self.paths, self.squares))


def room_for(most: int, data: Data, vector: jax.Array) -> References:
    """None is known yet."""
    path = guides.idle(data.model, data.series, constrain(data.model.prior, vector).value)[1]
    vectors, paths, squares = jax.tree.map(lambda leaf: jnp.zeros((most, *leaf.shape)), (vector, path, jnp.zeros(())))
    return References(vectors, paths, squares, jnp.ones(len(vector)), jnp.int32(0))


def extended(known: References, data: Data, vector: jax.Array) -> References:
    """With one more reference, found by Gauss-Newton steps with a line search, first on a rough fit to the data."""
    params = constrain(data.model.prior, vector).value
    nothing = guides.idle(data.model, data.series, params)[0]

    def improve(carry: tuple) -> tuple:
        path, _, step, far, _ = carry
        guide = either(step < 0, nothing, guides.build(*data, params, path, far)[0])
        paths, squares = jax.vmap(lambda stride: guides.follow(*data, params, path, guide, stride, far))(
            jnp.array(_LINE)
        )
        squares = jnp.where(jnp.isfinite(squares), squares, jnp.finfo(squares.dtype).max / 4)
        best, most = jnp.argmin(squares), jnp.where(far, _FAR_STEPS, _NEAR_STEPS)
        ended = (step >= 0) & ((squares[-1] - squares[best] < 0.5) | (step + 1 >= most))
        path = jax.tree.map(lambda leaf: leaf[best], paths)
        return path, squares[best], jnp.where(ended, 0, step + 1), far & ~ended, far | ~ended

    # The very first path comes from a step before the others: the model's own run without noise.
    start = *known.nearest(vector), jnp.where(known.count == 0, -1, 0), True, True
    path, squares = jax.lax.while_loop(lambda carry: carry[-1], improve, start)[:2]
    rows = jax.tree.map(lambda past, new: past.at[known.count].set(new), known[:3], (vector, path, squares))
    return References._make((*rows, known.scales, known.count + 1))


def guide_for(references: References, data: Data, vector: jax.Array) -> Guide:
    """By Gauss-Newton steps from the nearest reference."""
    params, (path, least) = constrain(data.model.prior, vector).value, references.nearest(vector)

    def refine(carry: tuple) -> tuple:
        path, guide, squares, step, active = carry
        path, squares = _backtrack(data, params, path, guide, squares, active & (step >= 0))
        guide, expected = guides.build(*data, params, path, False)
        hopeful = (expected < 2 * least + 50) | (step < 1)
        active = jnp.isfinite(squares) & (squares > expected + _SETTLED) & hopeful & (step + 1 < _MOST_STEPS)
        return path, guide, jnp.where(step < 0, expected + _SURPRISE, squares), step + 1, active | (step < 0)

    # Step -1 only builds the first guide. It is in the loop so that one copy of that code is compiled.
    start = path, guides.idle(data.model, data.series, params)[0], least, -1, True
    return jax.lax.while_loop(lambda carry: carry[-1], refine, start)[1]


def _backtrack(
    data: Data, params: PyTree, path: Path, guide: Guide, enough: jax.Array, wanted: jax.Array
) -> tuple[Path, jax.Array]:
    """Shorten the step until its sum of squares is below ``enough``, or stops falling."""

    def shorten(carry: tuple) -> tuple:
        moved, best, turn, _ = carry
        new, squares = guides.follow(*data, params, path, guide, jnp.asarray(_BACKTRACK)[turn], False)
        moved, best = either(better := squares < best, (new, squares), (moved, best))
        return moved, best, turn + 1, (better | jnp.isinf(best)) & ~(best < enough) & (turn + 1 < len(_BACKTRACK))

    return jax.lax.while_loop(lambda carry: carry[-1], shorten, (path, jnp.full_like(enough, jnp.inf), 0, wanted))[:2]

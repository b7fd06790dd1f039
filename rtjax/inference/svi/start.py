"""Where the ascent begins: the Gaussian at the mode of the model with each discrete site at its mean.

The score function is too noisy to find the scale of a hundred correlated directions from nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rtjax.inference.pace import Pace
from rtjax.inference.parallel import stepping
from rtjax.inference.stretches import Loop
from rtjax.inference.svi.trajectory import Target, trajectory

_BLOCK = 32
_STRIDES = np.append(0.7 ** np.arange(_BLOCK - 1), 0.0)
_FLATTEST = 1e-3
_MOST_ITERATIONS = 60
_STRETCH = 4096  # gradients, in a call


class Gaussian(NamedTuple):
    mean: Float[Array, " size"]
    root: Float[Array, "size size"]
    """Lower triangular."""


class Search(NamedTuple):
    done: Int[Array, ""]
    total: Int[Array, ""]
    point: Float[Array, " size"]
    covariance: Float[Array, "size size"]

    def gaussian(self, target: Target) -> Gaussian:
        unit = jnp.eye(target.size)
        root = jnp.linalg.cholesky(self.covariance + 1e-12 * unit)
        return Gaussian(self.point, jnp.where(target.in_use()[:, None] & jnp.isfinite(root).all(), root, unit))


def searched(target: Target, pace: Pace) -> Search:
    """By Newton's method with a line search; the standard normal if the model cannot run on means."""
    first = Search(np.int32(0), np.int32(_MOST_ITERATIONS), np.zeros(target.size), np.eye(target.size))  # type: ignore[arg-type]
    return pace.loop(_NEWTON, target, first)


@jax.jit
def first_guess(target: Target) -> Gaussian:
    return searched(target, Pace()).gaussian(target)


@stepping
def _stretch(target: Target, search: Search) -> Search:
    try:
        jax.eval_shape(_at_means, target, jnp.zeros((_BLOCK, target.size)))
    except (TypeError, IndexError, NotImplementedError):  # a discrete site is used as an index, or has no mean
        return search._replace(done=search.total)
    end = jnp.minimum(search.done + max(_STRETCH // target.size, 1), search.total)
    return jax.lax.while_loop(lambda search: search.done < end, lambda search: _iteration(target, search), search)


_NEWTON: Loop[Search] = Loop("First guess", _stretch, lambda search: (search.done, search.total))


def _iteration(target: Target, search: Search) -> Search:
    """Blocks of nudged points give the Hessian, and a last block is the line search. One loop compiles them once."""
    size, in_use = target.size, target.in_use()
    nudge, blocks = 1e-6 if search.point.dtype == np.float64 else 1e-3, size // _BLOCK + 1

    def nudged(block: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
        places = block * _BLOCK + jnp.arange(_BLOCK) - 1
        return search.point + nudge * (places[:, None] == jnp.arange(size)), search.covariance

    def along_newtons_step(block: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes = jax.lax.collapse(slopes, 0, 2)
        hessian = jnp.where(in_use & in_use[:, None], (slopes[1 : size + 1] - slopes[0]) / nudge, -jnp.eye(size))
        curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
        covariance = axes / jnp.maximum(jnp.abs(curvatures), _FLATTEST) @ axes.T
        return search.point + _STRIDES[:, None] * jnp.where(in_use, covariance @ slopes[0], 0.0), covariance

    def evaluate(carry: tuple[jax.Array, ...], block: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
        vectors, covariance = jax.lax.cond(block < blocks, nudged, along_newtons_step, block, carry[0])
        heights, slopes = _at_means(target, vectors)
        heights = jnp.where(jnp.isfinite(heights + slopes.sum(axis=1)), heights, -jnp.inf)
        return (carry[0].at[block].set(slopes, mode="drop"), vectors, covariance), heights

    first: tuple[jax.Array, ...] = jnp.zeros((blocks, _BLOCK, size)), jnp.zeros((_BLOCK, size)), search.covariance
    (_, candidates, covariance), heights = jax.lax.scan(evaluate, first, jnp.arange(blocks + 1))
    sound, heights = jnp.isfinite(heights[:-1]).all(), heights[-1]
    goes_on = sound & (heights.max() - heights[-1] >= 0.01)
    return search._replace(
        done=jnp.where(goes_on, search.done + 1, search.total),
        point=jnp.where(sound, candidates[heights.argmax()], search.point),
        covariance=jnp.where(sound, covariance, search.covariance),
    )


@jax.jit
def _at_means(target: Target, vectors: jax.Array) -> tuple[jax.Array, ...]:
    def log_joint(vector: jax.Array) -> jax.Array:
        path = trajectory(target, vector, None)
        return path.rewards.sum() + path.log_noise

    return jax.vmap(jax.value_and_grad(log_joint))(vectors)

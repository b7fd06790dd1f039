"""Draws from the fitted Gaussian, through the forecast, each with its weight against the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rtjax.inference.outcomes import Draw
from rtjax.inference.pace import Pace
from rtjax.inference.parallel import stepping
from rtjax.inference.svi.start import Gaussian
from rtjax.inference.svi.trajectory import Target, trajectory
from rtjax.statespace.randomness import branch, branches, uniforms

_BLOCK, _BLOCKS = 50, 5  # draws in memory together, and blocks in a call
_CANDIDATES = 16


class Weighed(NamedTuple):
    draw: Draw
    gap: Float[Array, " draw"]
    """What Jensen's inequality loses on the runs of a vector."""
    log_ratio: Float[Array, " draw"]
    """Of their estimate of the joint density to the Gaussian's, but for a constant."""


def drawn(target: Target, gaussian: Gaussian, key: jax.Array, count: int, pace: Pace) -> Weighed:
    """The noise of the steps that ``gaussian`` does not cover keeps its prior."""
    parts = pace.parts("Drawing", _part, (target, gaussian, key), -(-count // (_BLOCK * _BLOCKS)))
    return jax.tree.map(lambda leaf: leaf[:count], parts)


@stepping
def _part(given: tuple[Target, Gaussian, jax.Array], part: jax.Array) -> Weighed:
    target, (mean, root), key = given

    def block(number: jax.Array) -> Weighed:
        own = branch(branch(key, 1), number)
        white = target.white(branch(own, 0), _BLOCK)
        vectors = white.at[:, : len(mean)].set(mean + white[:, : len(mean)] @ root.T)
        keys = branches(branch(own, 1), (_BLOCK,))
        draw, gap, log_joint = jax.vmap(_chosen_run, (None, 0, 0))(target, vectors, keys)
        return Weighed(draw, gap, log_joint + 0.5 * jnp.sum(white**2, axis=1))

    blocks = jax.lax.map(block, part * _BLOCKS + jnp.arange(_BLOCKS))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), blocks)


def _chosen_run(target: Target, vector: jax.Array, key: jax.Array) -> tuple[Draw, jax.Array, jax.Array]:
    """One of several runs, chosen by its likelihood; their gap; and their estimate of the log joint density."""
    count = _CANDIDATES if target.layout.discrete else 1
    paths = jax.vmap(lambda number: trajectory(target, vector, branch(key, 1 + number)))(jnp.arange(count))
    heights = jnp.maximum(jnp.nan_to_num(paths.rewards.sum(axis=1), nan=-jnp.inf), -1e12)
    chosen = jnp.argmax(heights - jnp.log(-jnp.log(uniforms(branch(key, 0), (count,)))))  # Gumbel's trick
    draw = jax.tree.map(lambda leaf: leaf[chosen], Draw(paths.parameters, paths.outputs, paths.observed))
    gap = jax.nn.logsumexp(heights - heights.mean(), b=1 / count)
    return draw, gap, jax.nn.logsumexp(heights, b=1 / count) + paths.log_noise[0]

"""Whole paths from the filter's steps.

Both answers are Gauss-Markov chains. The smoother's runs backward, with the Rauch-Tung-Striebel gain. The filter's
runs forward: it is the estimate plus the filter's own error, which is correlated from step to step, so that a mean
over several steps gets the right spread. The links of a day's steps are joined into one, and days are then sampled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rtjax.inference.gaussian.kalman import Gaussian
from rtjax.inference.gaussian.roots import root, scales
from rtjax.inference.gaussian.system import Records
from rtjax.statespace.arrays import Either
from rtjax.statespace.randomness import branch, normals


class Link(NamedTuple):
    """next = matrix @ last + offset + Normal(0, noise)."""

    matrix: Float[Array, "*batch next last"]
    offset: Float[Array, "*batch next"]
    noise: Float[Array, "*batch next next"]


def daily_links(before: Any, beliefs: Any, predicted: Any, jacobian: Any, substeps: int, smooth: bool) -> Records:
    """Each day's link, from the Gaussians of its steps (step, ...). With substeps, it also gives the day's mean."""
    mean, covariance = (jnp.concatenate([first[None], rest[:-1]]) for first, rest in zip(before, beliefs, strict=True))
    scale = scales(predicted.covariance)[..., None]
    correlation = predicted.covariance / scale / scale.mT + 1e-11 * jnp.eye(mean.shape[1])
    pulled = jnp.linalg.solve(correlation, jacobian / scale) / scale  # the predicted covariance's inverse, times F
    if smooth:
        gain = covariance @ pulled.mT
        link = Link(gain, mean - _apply(gain, predicted.mean), covariance - gain @ jacobian @ covariance)
    else:
        gain = beliefs.covariance @ pulled  # (I - K H) F
        link = Link(gain, beliefs.mean - _apply(gain, mean), beliefs.covariance - gain @ covariance @ gain.mT)
    ends = slice(substeps - 1, None, substeps)
    spread = scales(covariance[::substeps] if smooth else beliefs.covariance[ends])
    if substeps > 1:
        days = Link(*(part.reshape(-1, substeps, *part.shape[1:]) for part in link))
        link, spread = jax.vmap(lambda steps: _joined(steps, smooth))(days), jnp.tile(spread, 2)
    return {
        "matrix": link.matrix,
        "offset": link.offset,
        "root": root(link.noise, spread),
        "mean": beliefs.mean[ends],
        "covariance": beliefs.covariance[ends],
    }


def sample(
    start: Gaussian | None, records: Records, days: Either, count: int, key: jax.Array | None
) -> Float[Array, "day count size"]:
    """Forward from ``start``; or without it, backward from the last of ``days``.

    Draws come in mirrored pairs, so that their mean and median are the estimate.
    """

    def noise(number: Either | int, factor: jax.Array) -> jax.Array:
        if key is None:
            return jnp.zeros((count, len(factor)))
        half = normals(branch(key, number), (-(-count // 2), len(factor))) @ factor.T
        return jnp.concatenate([half, -half])[:count]

    def day(state: jax.Array, today: tuple[jax.Array, Records]) -> tuple[jax.Array, jax.Array]:
        number, record = today
        points = state @ record["matrix"].T + record["offset"] + noise(1 + number, record["root"])
        reached = jnp.where(number < days, points[:, :size], state)
        # A backward link reaches the end of the day before.
        return reached, points.at[:, :size].set(state) if smooth else points

    (length, size), smooth = records["mean"].shape, start is None
    mean, covariance = start or (records["mean"][days - 1], records["covariance"][days - 1])
    return jax.lax.scan(day, mean + noise(0, root(covariance)), (jnp.arange(length), records), reverse=smooth)[1]


def _apply(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _joined(steps: Link, backward: bool) -> Link:
    """A day's links (step, ...) as one, to the last value and the mean of all values."""
    count, size = steps.offset.shape
    spread = jnp.vstack([jnp.eye(size), jnp.eye(size) / count])

    def join(link: Link, step: Link) -> tuple[Link, None]:
        matrix = jnp.hstack([spread @ step.matrix, jnp.eye(2 * size, size, -size)])
        offset = _apply(matrix, link.offset) + spread @ step.offset
        return Link(matrix @ link.matrix, offset, matrix @ link.noise @ matrix.T + spread @ step.noise @ spread.T), None

    first = Link(jnp.eye(2 * size, size), jnp.zeros(2 * size), jnp.zeros((2 * size, 2 * size)))
    return jax.lax.scan(join, first, steps, reverse=backward)[0]

"""Whole paths from the filter's steps, on the host.

Both answers are Gauss-Markov chains. The smoother's runs backward, with the Rauch-Tung-Striebel gain. The filter's
runs forward: it is the estimate plus the filter's own error, which is correlated from step to step, so that a mean
over several steps gets the right spread. The links of a day's steps are joined into one, and days are then sampled.
"""

from typing import Any, NamedTuple

import numpy as np

from rtjax.inference.gaussian.roots import root, scales
from rtjax.inference.gaussian.system import Arrays


class Link(NamedTuple):
    """next = matrix @ last + offset + Normal(0, noise), stacked along leading axes."""

    matrix: np.ndarray
    offset: np.ndarray
    noise: np.ndarray


def daily_links(before: Any, beliefs: Any, predicted: Any, jacobian: Any, substeps: int, smooth: bool) -> Arrays:
    """Each day's link, from the Gaussians of its steps (step, ...). With substeps, it also gives the day's mean."""
    mean, covariance = (np.concatenate([first[None], rest[:-1]]) for first, rest in zip(before, beliefs, strict=True))
    scale = scales(predicted.covariance)[..., None]
    correlation = predicted.covariance / scale / scale.mT + 1e-11 * np.eye(mean.shape[1])
    pulled = np.linalg.solve(correlation, jacobian / scale) / scale  # the predicted covariance's inverse, times F
    if smooth:
        gain = covariance @ pulled.mT
        link = Link(gain, mean - _apply(gain, predicted.mean), covariance - gain @ jacobian @ covariance)
    else:
        gain = beliefs.covariance @ pulled  # (I - K H) F
        link = Link(gain, beliefs.mean - _apply(gain, mean), beliefs.covariance - gain @ covariance @ gain.mT)
    ends = slice(substeps - 1, None, substeps)
    spread = scales(covariance[::substeps] if smooth else beliefs.covariance[ends])
    if substeps > 1:
        days = [part.reshape(-1, substeps, *part.shape[1:])[:, :: -1 if smooth else 1] for part in link]
        link, spread = _joined(Link(*days)), np.tile(spread, 2)
    return {
        "matrix": link.matrix,
        "offset": link.offset,
        "root": root(link.noise, spread),
        "mean": beliefs.mean[ends],
        "covariance": beliefs.covariance[ends],
    }


def sample(start: Any, records: Arrays, count: int, rng: np.random.Generator | None, smooth: bool) -> np.ndarray:
    """Points (count, day, size). Draws come in mirrored pairs, so that their mean and median are the estimate."""

    def noise(factor: np.ndarray) -> np.ndarray:
        if rng is None:
            return np.zeros((count, len(factor)))
        half = rng.standard_normal((-(-count // 2), len(factor))) @ factor.T
        return np.concatenate([half, -half])[:count]

    mean, covariance = (records["mean"][-1], records["covariance"][-1]) if smooth else start
    days, size = records["mean"].shape
    points = np.empty((count, days, records["offset"].shape[1]))
    state = mean + noise(root(covariance))
    for day in reversed(range(days)) if smooth else range(days):
        points[:, day] = state @ records["matrix"][day].T + records["offset"][day] + noise(records["root"][day])
        reached = points[:, day, :size].copy()
        if smooth:
            points[:, day, :size] = state  # a backward link reaches the end of the day before
        state = reached
    return points


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _joined(steps: Link) -> Link:
    """Links (day, step, ...) as one for each day, to the last value and the mean of all values."""
    days, count, size = steps.offset.shape
    spread = np.vstack([np.eye(size), np.eye(size) / count])
    matrices = np.zeros((days, count, 2 * size, 2 * size))
    matrices[..., :size], matrices[..., size:, size:] = spread @ steps.matrix, np.eye(size)
    offsets, noises = steps.offset @ spread.T, spread @ steps.noise @ spread.T
    link = Link(matrices[:, 0, :, :size], offsets[:, 0], noises[:, 0])
    for step in range(1, count):
        matrix = matrices[:, step]
        offset = _apply(matrix, link.offset) + offsets[:, step]
        link = Link(matrix @ link.matrix, offset, matrix @ link.noise @ matrix.mT + noises[:, step])
    return link

"""The shared path and the hyperparameters given the regions' messages, by Metropolis within Gibbs.

The paths are integrated out exactly. That takes one small matrix for each region, so a step is linear in their number.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from rtjax.pooling.hierarchy import OWN, SHARED, TAILS, Hierarchy
from rtjax.pooling.messages import Message
from rtjax.pooling.regions import Coefficients

_ACCEPTANCE = 0.4
_SNAPSHOTS = 24  # states of the chain over which a region's prior is averaged
_SPREAD = len(SHARED) + OWN.index("deviation_spread")
_AMPLITUDE = len(SHARED) + OWN.index("deviation_amplitude")


class Shared(NamedTuple):
    """Draws along the first axis, then what each region needs for its own fit."""

    coefficients: np.ndarray
    scores: np.ndarray
    amplitudes: np.ndarray  # (draw, region)
    priors: list[Coefficients]
    """Of each region's coefficients, given the other regions' data."""
    deviations: np.ndarray
    """(region, coefficient, coefficient): the mean covariance of each one's deviation."""


class _Seen(NamedTuple):
    """The messages with the deviations integrated out: each is now about the shared coefficients."""

    rows: np.ndarray  # (region, row, coefficient)
    values: np.ndarray
    log_volumes: np.ndarray

    def log_likelihoods(self, shared: np.ndarray) -> np.ndarray:
        return -0.5 * np.sum((self.values - self.rows @ shared) ** 2, axis=1) - self.log_volumes

    def summed(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The precision, the pull and the constant of their joint log likelihood."""
        rows, values = self.rows.reshape(-1, self.rows.shape[2]), self.values.ravel()
        return rows.T @ rows, rows.T @ values, -0.5 * values @ values - self.log_volumes.sum()


class Gibbs:
    """It keeps its place when the messages are replaced by better ones."""

    def __init__(self, hierarchy: Hierarchy, regions: int, rng: np.random.Generator) -> None:
        self.hierarchy, self.rng = hierarchy, rng
        self.scores, self.own = np.zeros(len(hierarchy.names)), np.zeros(regions)
        self.strides = np.ones(len(self.scores))
        self.turns = cycle([index for index in range(len(SHARED), len(self.scores)) if index != _SPREAD])

    def first_prior(self) -> Coefficients:
        """A wide one, under which a region's own data decide."""
        values = self.hierarchy.values(np.isin(self.hierarchy.names, ("shared_amplitude", "shared_roughness")) * 0.7)
        covariance = self.hierarchy.shared(values) + self.hierarchy.deviations(values, np.zeros(1))[0]
        return Coefficients(np.zeros(self.hierarchy.size), np.linalg.cholesky(covariance))

    def run(self, messages: Sequence[Message | None], warmup: int, steps: int, draws: int) -> Shared:
        """A region without a message informs nothing, and gets a prior all the same."""
        most = max((len(message.values) for message in messages if message), default=1)
        self.rows, self.values = np.zeros((len(messages), most, self.hierarchy.size)), np.zeros((len(messages), most))
        for index, message in enumerate(messages):
            if message:
                self.rows[index, : len(message.rows)], self.values[index, : len(message.rows)] = message[:2]
        self.seen = self._seen(self.scores, self.own)
        kept, moments = [], np.zeros((3, *self.rows.shape[::2], self.hierarchy.size))
        means = np.zeros(self.rows.shape[::2])
        snapshots = np.linspace(0, steps - 1, _SNAPSHOTS).astype(int)
        for step in range(-warmup, steps):
            mean, root, *hyperparameters = self._step(adapting=step < 0)
            if step >= 0:
                for _ in range((step + 1) * draws // steps - step * draws // steps):
                    kept.append((mean + root @ self.rng.standard_normal(len(mean)), *hyperparameters))
            if step in snapshots:
                centres, covariances = self._without_each()
                means += centres / _SNAPSHOTS
                parts = covariances, centres[:, :, None] * centres[:, None], self._deviations(self.scores, self.own)
                moments += np.array(parts) / _SNAPSHOTS
        roots = np.linalg.cholesky(moments.sum(axis=0) - means[:, :, None] * means[:, None])
        coefficients, scores, amplitudes = (np.array(part) for part in zip(*kept, strict=True))
        return Shared(coefficients, scores, amplitudes, list(map(Coefficients, means, roots)), moments[2])

    def _step(self, *, adapting: bool) -> tuple[np.ndarray, ...]:
        """Gives the shared coefficients' mean and a root of their covariance; then the scores and amplitudes."""
        height, mean, root = self._marginal(self.scores, summed := self.seen.summed())
        for index in (next(self.turns), *range(len(SHARED))):
            scores = self.scores.copy()
            scores[index] += self.strides[index] * self.rng.standard_normal()
            seen = self.seen if index < len(SHARED) else self._seen(scores, self.own)
            tried = self._marginal(scores, own := summed if seen is self.seen else seen.summed())
            if accepted := np.log(self.rng.random()) < tried[0] - height:
                self.scores, self.seen, summed, (height, mean, root) = scores, seen, own, tried
            if adapting:
                self.strides[index] *= np.exp(0.3 * (accepted - _ACCEPTANCE))
        shared = mean + root @ self.rng.standard_normal(len(mean))
        kept = mean, root, self.scores, self.hierarchy.amplitudes(self.hierarchy.values(self.scores), self.own)
        self._move_regions(shared)
        self._move_centre()
        return kept

    def _move_regions(self, shared: np.ndarray) -> None:
        """Given the shared coefficients the regions are independent, so each takes or refuses its own step."""
        tried = self.own + self.rng.standard_normal(len(self.own)) * np.exp(self.rng.uniform(-1.2, 0.8, len(self.own)))
        seen = self._seen(self.scores, tried)
        gain = seen.log_likelihoods(shared) - self.seen.log_likelihoods(shared) + _log_t(tried) - _log_t(self.own)
        accepted = np.log(self.rng.random(len(gain))) < gain
        self.own = np.where(accepted, tried, self.own)
        for old, new in zip(self.seen, seen, strict=True):
            old[accepted] = new[accepted]

    def _move_centre(self) -> None:
        """Move the amplitudes' centre and spread, and the regions' scores so that every amplitude stays as it is."""
        for index in (_AMPLITUDE, _SPREAD) * 2:
            scores = self.scores.copy()
            scores[index] += self.rng.normal(0, 1.5 / np.sqrt(len(self.own) + 2))
            old, new = self.hierarchy.values(self.scores), self.hierarchy.values(scores)
            stretch = old["deviation_spread"] / new["deviation_spread"]
            shift = np.log(old["deviation_amplitude"] / new["deviation_amplitude"]) / new["deviation_spread"]
            own = stretch * self.own + shift
            gain = np.sum(_log_t(own) - _log_t(self.own) + np.log(stretch))
            if np.log(self.rng.random()) < gain - 0.5 * (scores[index] ** 2 - self.scores[index] ** 2):
                self.scores, self.own = scores, own

    def _deviations(self, scores: np.ndarray, own: np.ndarray) -> np.ndarray:
        values = self.hierarchy.values(scores)
        return np.asarray(self.hierarchy.deviations(values, self.hierarchy.amplitudes(values, own)))

    def _seen(self, scores: np.ndarray, own: np.ndarray) -> _Seen:
        covariances = self.rows @ self._deviations(scores, own) @ self.rows.mT + np.eye(self.rows.shape[1])
        roots = np.linalg.cholesky(covariances)
        solved = np.concatenate([self.rows, self.values[..., None]], axis=2)
        for row in range(roots.shape[1]):  # forward substitution, for all regions at once
            solved[:, row] -= (roots[:, row, None, :row] @ solved[:, :row])[:, 0]
            solved[:, row] /= roots[:, row, row, None]
        return _Seen(solved[..., :-1], solved[..., -1], np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1))

    def _root(self, scores: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(self.hierarchy.shared(self.hierarchy.values(scores)))

    def _marginal(
        self, scores: np.ndarray, summed: tuple[np.ndarray, np.ndarray, float]
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior density of the scores, and the mean and a root of the shared coefficients given them."""
        (precision, pull, constant), prior = summed, self._root(scores)
        factor = np.linalg.cholesky(np.eye(len(prior)) + prior.T @ precision @ prior)
        root = blas.dtrsm(1.0, factor, prior.T, lower=True).T
        white = root.T @ pull
        height = constant + 0.5 * white @ white - np.log(np.diag(factor)).sum() - 0.5 * scores @ scores
        return height, root @ white, root

    def _without_each(self) -> tuple[np.ndarray, np.ndarray]:
        """For each region: the mean and covariance of the shared coefficients, given the others' messages."""
        (precision, pull, _), prior, rows = self.seen.summed(), self._root(self.scores), self.seen.rows
        others = np.eye(len(prior)) + prior.T @ (precision - rows.mT @ rows) @ prior
        covariances = prior @ np.linalg.solve(others, prior.T)
        return (covariances @ (pull[:, None] - rows.mT @ self.seen.values[..., None]))[..., 0], covariances


def _log_t(scores: np.ndarray) -> np.ndarray:
    return -(TAILS + 1) / 2 * np.log1p(scores**2 / TAILS)

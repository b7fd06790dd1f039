"""Distributions from which the outer parameters are proposed. Each turns uniform points into parameter vectors."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rtjax.inference.weights import tempering

_DEGREES = 6.0
_SMOOTHING = 0.06  # of a searched coordinate's weights, as a share of its proposal's mass
_TRUST = 12.0  # the last proposal counts as this many points


class Histogram(NamedTuple):
    """The density of a searched coordinate, constant between neighbouring ``edges``."""

    edges: np.ndarray
    mass: np.ndarray
    prior: np.ndarray

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return np.interp(probability, np.append(0.0, np.cumsum(self.mass)), self.edges)

    def density(self, x: np.ndarray) -> np.ndarray:
        return np.pad(self.mass / np.diff(self.edges), 1)[np.searchsorted(self.edges, x)]

    def peakiness(self, x: np.ndarray) -> np.ndarray:
        """From 0, where the data speak against a value, to 1 on a peak."""
        return np.pad(self.mass / (self.mass + 2 * self.prior), 1)[np.searchsorted(self.edges, x)]

    def mixed(self, other: np.ndarray, share: float) -> "Histogram":
        return self._replace(mass=(1 - share) * self.mass + share * other)

    def refitted(self, x: np.ndarray, weights: np.ndarray, share: float) -> "Histogram":
        """Moved by ``share`` towards weighted points. They are smoothed by rank, so a narrow peak stays narrow."""
        cumulative = np.append(0.0, np.cumsum(self.mass))
        cells, points = cumulative[1:] - self.mass / 2, np.interp(x, self.edges, cumulative)
        spread = np.exp(-0.5 * ((points[:, None] - cells) / _SMOOTHING) ** 2) * self.mass + 1e-300
        return self.mixed(weights @ (spread / spread.sum(axis=1, keepdims=True)), share)


class Proposal(NamedTuple):
    """Searched coordinates are independent. The others are Student-t, about a mean that depends on their peakiness.

    That dependence matters: with a sharp change on the right date, for example, the rest of Rt can be smoother.
    """

    searched: np.ndarray
    histograms: tuple[Histogram, ...]
    coefficients: np.ndarray  # (1 + searched, smooth)
    factor: np.ndarray  # (smooth, smooth)

    @classmethod
    def of(cls, searched: np.ndarray, histograms: list[Histogram], means: np.ndarray, sds: np.ndarray) -> "Proposal":
        return cls(searched, tuple(histograms), np.pad(means[None], ((0, len(histograms)), (0, 0))), np.diag(sds))

    def _features(self, points: np.ndarray) -> np.ndarray:
        found = [one.peakiness(x) for one, x in zip(self.histograms, points[:, self.searched].T, strict=True)]
        return np.column_stack([np.ones(len(points)), *found])

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        points = np.empty_like(uniform)
        for one, index in zip(self.histograms, np.flatnonzero(self.searched), strict=True):
            points[:, index] = one.quantile(uniform[:, index])
        scores = special.stdtrit(_DEGREES, uniform[:, ~self.searched])
        points[:, ~self.searched] = self._features(points) @ self.coefficients + scores @ self.factor.T
        return points

    def density(self, points: np.ndarray) -> np.ndarray:
        residuals = points[:, ~self.searched] - self._features(points) @ self.coefficients
        scores = residuals @ np.linalg.inv(self.factor).T
        student = (1 + scores**2 / _DEGREES) ** (-(_DEGREES + 1) / 2)
        student /= np.sqrt(_DEGREES) * special.beta(0.5, _DEGREES / 2)
        others = [one.density(x) for one, x in zip(self.histograms, points[:, self.searched].T, strict=True)]
        return student.prod(axis=1) / np.prod(np.diag(self.factor)) * np.prod(others, axis=0)

    def refitted(self, points: np.ndarray, log_weights: np.ndarray) -> "Proposal":
        """Fitted to weighted points. Where few of them carry weight, the weights are flattened first."""
        weights = special.softmax(tempering(log_weights, _TRUST) * log_weights)
        effective = 1 / np.sum(weights**2)
        share = effective / (effective + _TRUST)
        columns = points[:, self.searched].T
        histograms = [one.refitted(x, weights, share) for one, x in zip(self.histograms, columns, strict=True)]
        new = self._replace(histograms=tuple(histograms))
        features, smooth = new._features(points), points[:, ~self.searched]
        ridge = np.diag(np.append(0.0, np.full(len(histograms), 0.3 / effective)))
        coefficients = np.linalg.solve(features.T * weights @ features + ridge, features.T * weights @ smooth)
        residuals = smooth - features @ coefficients
        covariance = share * (residuals.T * weights @ residuals) + (1 - share) * self.factor @ self.factor.T
        return new._replace(coefficients=coefficients, factor=np.linalg.cholesky(covariance))

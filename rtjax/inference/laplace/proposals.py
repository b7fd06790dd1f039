"""Distributions from which the outer parameters are proposed. Each turns uniform points into parameter vectors."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

_FLATTEN = 0.7  # a slice is narrower than the marginal that it stands for
_DEGREES = 6.0


class Slice(NamedTuple):
    """A density of one coordinate, constant between neighbouring ``edges``."""

    edges: np.ndarray
    cumulative: np.ndarray
    peak: float

    @classmethod
    def explore(cls, log_density: Callable[[float], float], first: Iterable[float], *, searched: bool) -> "Slice":
        """Evaluate at ``first``, then outwards until the density has fallen, and between points where it is steep."""
        found = {float(x): log_density(x) for x in first}
        for _ in range(14):
            x = np.array(sorted(found))
            drop = max(found.values()) - np.array([found[point] for point in x])
            gaps, nearer = np.diff(x), np.minimum(drop[:-1], drop[1:])
            steep = (nearer < 1.5) & (np.abs(np.diff(drop)) > (2.5 if searched else 6.0))
            if not searched and min(drop[0], drop[-1]) < 1.0:
                point = x[0] - 1.5 * gaps[0] if drop[0] < drop[-1] else x[-1] + 1.5 * gaps[-1]
            elif steep.any():
                widest = np.argmax(gaps * steep)
                point = x[widest] + gaps[widest] / 2
            else:
                break
            found[float(point)] = log_density(point)
        x = np.array(sorted(found))
        return cls._through(x, np.array([found[point] for point in x]), searched)

    @classmethod
    def between(cls, quantiles: np.ndarray) -> "Slice":
        """The distribution that has these evenly spaced quantiles."""
        ends = quantiles[[0, -1]] + 2 * (quantiles[[0, -1]] - quantiles[[1, -2]])
        shares = (np.arange(len(quantiles)) + 0.5) / len(quantiles)
        return cls(np.r_[ends[0], quantiles, ends[1]], np.r_[0.0, shares, 1.0], float(np.median(quantiles)))

    @classmethod
    def _through(cls, x: np.ndarray, heights: np.ndarray, searched: bool) -> "Slice":
        heights = np.maximum(heights - heights.max(), -1e3)
        curve = (interpolate.PchipInterpolator if searched else interpolate.Akima1DInterpolator)(x, heights)
        reach = 3.0 * np.array([x[1] - x[0], x[-1] - x[-2]])
        knots = np.concatenate([[x[0] - reach[0]], x, [x[-1] + reach[1]]])
        edges = np.interp(np.linspace(0, len(knots) - 1, 16 * len(knots)), np.arange(len(knots)), knots)
        middles = (edges[1:] + edges[:-1]) / 2
        beyond = np.maximum((x[0] - middles) / reach[0], 0) + np.maximum((middles - x[-1]) / reach[1], 0)
        heights = curve(np.clip(middles, x[0], x[-1])) - 8.0 * beyond
        mass = np.maximum(np.exp(_FLATTEN * (heights - heights.max())), 1e-9) * np.diff(edges)
        return cls(edges, np.append(0.0, np.cumsum(mass)) / mass.sum(), float(middles[np.argmax(heights)]))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return np.interp(probability, self.cumulative, self.edges)

    def density(self, x: np.ndarray) -> np.ndarray:
        return np.pad(np.diff(self.cumulative) / np.diff(self.edges), 1)[np.searchsorted(self.edges, x)]


class Product(NamedTuple):
    """Independent coordinates."""

    slices: list[Slice]

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return np.column_stack([one.quantile(u) for one, u in zip(self.slices, uniform.T[1:], strict=True)])

    def density(self, points: np.ndarray) -> np.ndarray:
        return np.prod([one.density(x) for one, x in zip(self.slices, points.T, strict=True)], axis=0)


class Kernels(NamedTuple):
    """Student-t kernels on weighted points, which pick up the correlations that slices miss."""

    centres: np.ndarray
    weights: np.ndarray
    factor: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, weights: np.ndarray, searched: np.ndarray) -> "Kernels":
        while 1 / np.sum(weights**2) < min(2 * points.shape[1] + 2, np.count_nonzero(weights) / 2):
            weights = weights**0.8 / np.sum(weights**0.8)  # too few points carry weight to give a covariance
        mean = weights @ points
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)) + 1e-12 * np.eye(len(mean))
        # One-peaked coordinates get wide kernels, pulled to the mean to keep the spread. Searched ones stay local.
        width = np.where(searched, np.minimum(0.4, 0.25 / np.sqrt(np.diag(covariance))), 0.75)
        centres = mean + (points - mean) * np.where(searched, 1.0, 0.65)
        order = np.argsort(points[:, np.argmax(searched)])  # so that evenly spread draws cover every peak
        return cls(centres[order], weights[order], width[:, None] * np.linalg.cholesky(covariance))

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], uniform[:, 0])
        return self.centres[chosen] + special.stdtrit(_DEGREES, uniform[:, 1:]) @ self.factor.T

    def density(self, points: np.ndarray) -> np.ndarray:
        scores = (points[:, None] - self.centres) @ np.linalg.inv(self.factor).T
        student = (
            (1 + scores**2 / _DEGREES) ** (-(_DEGREES + 1) / 2) / np.sqrt(_DEGREES) / special.beta(0.5, _DEGREES / 2)
        )
        return student.prod(axis=-1) @ self.weights / np.prod(np.diag(self.factor))

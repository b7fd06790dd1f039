"""The distribution from which parameters are proposed afresh: Student-t components fitted to weighted points."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rtjax.inference.weights import effective, tempering

_DEGREES = 8.0
_WIDE_DEGREES, _WIDE_SHARE = 3.0, 0.08
_TWIN_SCALE, _TWIN_SHARE = 2.0, 0.25
_MOST_COMPONENTS = 6


class Mixture(NamedTuple):
    """The first component is wide and covers all the points, so that no importance weight can be huge."""

    shares: np.ndarray  # (component,)
    centres: np.ndarray  # (component, parameter)
    factors: np.ndarray  # (component, parameter, parameter), lower triangular
    degrees: np.ndarray  # (component,)

    @classmethod
    def fit(cls, points: np.ndarray, weights: np.ndarray, before: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """``weights`` sum to the number of independent points that they are worth.

        ``before`` is an earlier covariance, which stands in for a few points and so keeps the fit from collapsing.
        """
        size = points.shape[1]
        centre, covariance = _moments(points, weights, before / 4)
        count = int(np.clip(weights.sum() / (12 * (size + 2)), 1, _MOST_COMPONENTS)) if size else 1
        centres = points[rng.choice(len(points), count, p=weights / weights.sum())]
        shares, factors = np.full(count, 1 / count), np.repeat(np.linalg.cholesky(covariance)[None], count, axis=0)
        for _ in range(25 if count > 1 else 1):  # expectation-maximisation
            narrow = cls(shares, centres, factors, np.full(count, 100.0))
            owned = weights * special.softmax(narrow._by_component(points), axis=0) + 1e-12
            centres, covariances = map(
                np.array, zip(*(_moments(points, own, covariance) for own in owned), strict=True)
            )
            shares, factors = owned.sum(axis=1) / owned.sum(), np.linalg.cholesky(covariances)
        return cls(
            np.append(_WIDE_SHARE, (1 - _WIDE_SHARE) * shares),
            np.vstack([centre, centres]),
            np.concatenate([np.linalg.cholesky(covariance)[None], factors]),
            np.append(_WIDE_DEGREES, np.full(count, _DEGREES)),
        )

    def with_tails(self) -> "Mixture":
        """With a wide twin for each narrow component, to reach the ends of a ridge that bends."""
        count = len(self.shares) - 1
        twins = np.full(count, _TWIN_SHARE * self.shares[1:].sum() / count)
        return Mixture(
            np.concatenate([self.shares[:1], (1 - _TWIN_SHARE) * self.shares[1:], twins]),
            np.vstack([self.centres, self.centres[1:]]),
            np.concatenate([self.factors, _TWIN_SCALE * self.factors[1:]]),
            np.append(self.degrees, np.full(count, _WIDE_DEGREES)),
        )

    @property
    def covariance(self) -> np.ndarray:
        """Of the points to which it was fitted."""
        return self.factors[0] @ self.factors[0].T

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        degrees = self.degrees[chosen]
        scores = rng.normal(size=(count, self.centres.shape[1])) * np.sqrt(degrees / rng.chisquare(degrees))[:, None]
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.factors[chosen], scores)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._by_component(points), axis=0)

    def _by_component(self, points: np.ndarray) -> np.ndarray:
        """The log of share times density: (component, point)."""
        size, degrees = points.shape[1], self.degrees
        scores = np.linalg.inv(self.factors) @ (points - self.centres[:, None]).transpose(0, 2, 1)
        constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2) + np.log(self.shares)
        constant -= size / 2 * np.log(np.pi * degrees) + np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        tails = np.log1p(np.sum(scores**2, axis=1) / degrees[:, None])
        return constant[:, None] - (degrees[:, None] + size) / 2 * tails


def flattened(log_weights: np.ndarray, wanted: float) -> tuple[np.ndarray, float]:
    """The weights to the highest power, up to 1, that leaves ``wanted`` points effective; and that power.

    They sum to their effective number. At least one log weight must be finite.
    """
    power = tempering(log_weights, min(wanted, 0.7 * np.isfinite(log_weights).sum()))
    logs = np.where(np.isfinite(log_weights), power * log_weights, -np.inf)
    return special.softmax(logs) * effective(logs), power


def _moments(points: np.ndarray, weights: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean, and the covariance with ``guess`` counted as one point more than there are dimensions."""
    mean, extra = weights @ points / weights.sum(), points.shape[1] + 1
    scatter = (weights[:, None] * (points - mean)).T @ (points - mean)
    return mean, (scatter + extra * guess) / (weights.sum() + extra)

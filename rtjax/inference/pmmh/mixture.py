"""The distribution from which parameters are proposed afresh: Student-t components fitted to weighted points."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp, softmax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from rtjax.inference import student_t
from rtjax.inference.importance import LogWeights, effective, or_impossible, tempering
from rtjax.inference.particle.resampling import multinomial
from rtjax.statespace import randomness
from rtjax.statespace.arrays import either

Points = Float[Array, "point parameter"]

_DEGREES = 8
_WIDE_DEGREES, _WIDE_SHARE = 3, 0.08
_TWIN_SCALE, _TWIN_SHARE = 2.0, 0.25
_MOST_COMPONENTS = 6
_EM_STEPS = 25


class Mixture(NamedTuple):
    """The first component is wide and covers all the points, so that no importance weight can be huge.

    Components that are not needed have a share of zero.
    """

    shares: Float[Array, " component"]
    centres: Float[Array, "component parameter"]
    factors: Float[Array, "component parameter parameter"]
    """Lower triangular."""
    degrees: Float[Array, " component"]
    """To be drawn from, they must be whole numbers up to 8."""

    @classmethod
    def around(cls, centre: jax.Array, sd: jax.Array) -> "Mixture":
        """Only the wide component."""
        first = jnp.arange(1 + _MOST_COMPONENTS) == 0
        centres, factors = jnp.tile(centre, (len(first), 1)), jnp.tile(jnp.diag(sd), (len(first), 1, 1))
        return cls(first.astype(float), centres, factors, jnp.where(first, _WIDE_DEGREES, _DEGREES).astype(float))

    def refitted(self, key: jax.Array, points: Points, weights: Float[Array, " point"]) -> "Mixture":
        """By expectation-maximisation. ``weights`` sum to the number of independent points that they are worth.

        The present covariance stands in for a few points, and so keeps the fit from collapsing.
        """
        if not (size := points.shape[1]):
            return self
        points = jnp.where(weights[:, None] > 0, points, self.centres[0])
        centre, covariance = _moments(points, weights, self.covariance / 4)
        count = jnp.clip(jnp.floor(weights.sum() / (12 * (size + 2))), 1, _MOST_COMPONENTS)
        used, factor = jnp.arange(_MOST_COMPONENTS) < count, jnp.linalg.cholesky(covariance)

        def improve(_: jax.Array, narrow: Mixture) -> Mixture:
            owned = weights * softmax(narrow._by_component()(points), axis=0) + 1e-12
            centres, covariances = jax.vmap(_moments, (None, 0, None))(points, owned, covariance)
            totals = used * owned.sum(axis=1)
            return Mixture(totals / totals.sum(), centres, jnp.linalg.cholesky(covariances), narrow.degrees)

        centres, factors = points[multinomial(key, weights, len(used))], jnp.tile(factor, (len(used), 1, 1))
        narrow = Mixture(used / count, centres, factors, jnp.full(len(used), 100, float))
        narrow = jax.lax.fori_loop(0, jnp.where(count > 1, _EM_STEPS, 1), improve, narrow)
        fitted = Mixture(
            jnp.append(_WIDE_SHARE, (1 - _WIDE_SHARE) * narrow.shares),
            jnp.vstack([centre, narrow.centres]),
            jnp.concatenate([factor[None], narrow.factors]),
            self.degrees,
        )
        exists = jnp.isfinite(sum(leaf.sum() for leaf in fitted))
        return either(exists, fitted, self)

    def with_tails(self, wanted: jax.Array) -> "Mixture":
        """With a wide twin for each narrow component, to reach the ends of a ridge that bends."""
        used, share = self.shares[1:] > 0, wanted * _TWIN_SHARE
        twins = used * share * self.shares[1:].sum() / jnp.maximum(used.sum(), 1)
        return Mixture(
            jnp.concatenate([self.shares[:1], (1 - share) * self.shares[1:], twins]),
            jnp.vstack([self.centres, self.centres[1:]]),
            jnp.concatenate([self.factors, _TWIN_SCALE * self.factors[1:]]),
            jnp.append(self.degrees, jnp.full(len(used), _WIDE_DEGREES)),
        )

    @property
    def covariance(self) -> jax.Array:
        """Of the points to which it was fitted."""
        return self.factors[0] @ self.factors[0].T

    def draw(self, key: jax.Array, count: int) -> Points:
        (for_choice, for_noise), size = randomness.branches(key, (2,)), self.centres.shape[1]
        chosen = multinomial(for_choice, self.shares, count)
        scores = student_t.scores(for_noise, self.degrees[chosen], size, _DEGREES)
        return self.centres[chosen] + jnp.sum(self.factors[chosen] * scores[:, None], axis=2)

    @property
    def log_density(self) -> Callable[[Points], Float[Array, " point"]]:
        """A function. What does not depend on the points is worked out now, so get it outside a loop."""
        by_component = self._by_component()
        return lambda points: logsumexp(by_component(points), axis=0)

    def _by_component(self) -> Callable[[Points], Float[Array, "component point"]]:
        """The log of share times density."""
        size, degrees, inverses = self.centres.shape[1], self.degrees, jnp.asarray(self.factors)
        if size:
            inverses = solve_triangular(inverses, jnp.broadcast_to(jnp.eye(size), inverses.shape), lower=True)
        constant = student_t.log_constant(degrees, size) + jnp.log(self.shares)
        constant += jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)).sum(axis=1)

        def at(points: Points) -> jax.Array:
            scores = inverses @ (points.T - self.centres[:, :, None])
            return constant[:, None] + student_t.log_kernel(jnp.sum(scores**2, axis=1), degrees[:, None], size)

        return at


def flattened(log_weights: LogWeights, wanted: jax.Array | float) -> tuple[Float[Array, " draw"], jax.Array]:
    """The weights to the highest power, up to 1, that leaves ``wanted`` points effective; and that power.

    They sum to their effective number, which is zero if no log weight is finite.
    """
    finite = jnp.isfinite(logs := or_impossible(log_weights))
    logs = jnp.where(finite, logs - logs.max(), -jnp.inf)
    power = tempering(logs, jnp.minimum(wanted, 0.7 * finite.sum()))
    return jnp.where(finite, softmax(power * logs) * effective(power * logs), 0.0), power


def _moments(points: Points, weights: jax.Array, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean, and the covariance with ``guess`` counted as one point more than there are dimensions."""
    (mean, scatter), extra = student_t.scatter(points, weights), points.shape[1] + 1
    return mean, (scatter + extra * guess) / (weights.sum() + extra)

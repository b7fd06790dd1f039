"""Distributions from which the outer parameters are proposed. Each turns uniform points into parameter vectors."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softmax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from numpyro.distributions import Distribution, biject_to
from scipy import special

from rtjax.errors import InputError
from rtjax.inference.importance import tempering
from rtjax.inference.laplace.form import Form
from rtjax.inference.laplace.nodes import Target
from rtjax.statespace import randomness, sites
from rtjax.statespace.noise import from_normal
from rtjax.statespace.parameters import unconstrain

SCORES = np.linspace(-4.5, 4.5, 145)
"""The normal scores at which the priors' quantiles are tabulated."""
CELLS = 192

_WIDE, _WIDE_SHARE = 2.0, 0.125  # a part of the points reaches further, so that no weight is huge
_SMOOTHING = 0.06  # of a searched coordinate's weights, as a share of its proposal's mass
_TRUST = 12.0  # the last proposal counts as this many points


class Space(NamedTuple):
    """The prior of the outer parameters. Those marked ``SEARCH`` are cut into cells; the others are *smooth*."""

    form: Form
    quantiles: Float[Array, "score outer"]
    edges: Float[Array, "searched cell+1"]

    @classmethod
    def of(cls, target: Target) -> tuple["Space", Float[Array, " inner"]]:
        """Also the inner parameters in the middle of their prior."""
        outer, inner = jax.vmap(lambda score: _at_score(target, score))(SCORES)
        lower, part = np.divmod(np.interp(edge_scores(target.form), SCORES, np.arange(len(SCORES)) * (1 - 1e-12)), 1)
        lower, column = lower.astype(int), np.flatnonzero(target.form.searched)[:, None]
        edges = (1 - part) * outer[lower, column] + part * outer[lower + 1, column]
        return cls(target.form, outer, edges), inner[len(SCORES) // 2]

    @property
    def smooth(self) -> np.ndarray:
        return np.flatnonzero(~self.form.searched)

    @property
    def searched(self) -> np.ndarray:
        return np.flatnonzero(self.form.searched)

    @property
    def centre(self) -> Float[Array, " outer"]:
        return self.quantiles[len(SCORES) // 2]

    @property
    def sds(self) -> Float[Array, " smooth"]:
        return jnp.abs(self.quantiles[np.searchsorted(SCORES, 1.0)] - self.centre)[self.smooth]

    @property
    def prior(self) -> Float[np.ndarray, "searched cell"]:
        """The mass of each cell."""
        mass = np.diff(special.ndtr(edge_scores(self.form)), axis=1)
        return mass / mass.sum(axis=1, keepdims=True)

    @property
    def orders(self) -> Int[np.ndarray, "order searched"]:
        """Those of the searched coordinates that make no difference."""
        alike = np.searchsorted(self.searched, self.form.interchangeable)
        every = list(itertools.permutations(alike))
        orders = np.tile(np.arange(len(self.searched)), (len(every), 1))
        orders[:, alike] = every
        return orders

    def cells(self, points: Float[Array, "point outer"]) -> Int[Array, "point searched"]:
        return jnp.sum(points[:, self.searched, None] >= self.edges[:, 1:-1], axis=2, dtype=np.int32)

    def joined(self, smooth: jax.Array, searched: jax.Array) -> Float[Array, "*point outer"]:
        return jnp.concatenate([smooth, searched], axis=-1)[..., np.argsort(np.append(self.smooth, self.searched))]


def scan_scores(levels: tuple[float, ...]) -> np.ndarray:
    return np.unique(np.clip(special.ndtri(levels), SCORES[1], SCORES[-2]))


def edge_scores(form: Form) -> Float[np.ndarray, "searched cell+1"]:
    """The cells are finest where the scan is."""
    knots = [np.concatenate([SCORES[:1], scan_scores(levels), SCORES[-1:]]) for levels in form.scans if levels]
    edges = [np.interp(np.linspace(0, len(own) - 1, CELLS + 1), np.arange(len(own)), own) for own in knots]
    return np.reshape(edges, (len(knots), CELLS + 1))


def _at_score(target: Target, score: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outer and inner vectors with every site at this score of its prior."""

    def draw(name: str, distribution: Distribution) -> jax.Array:
        try:
            return from_normal(name, distribution, jnp.full(distribution.shape(), score))
        except InputError:  # no quantile function: match the moments instead
            transform = biject_to(distribution.support)
            centre, spread = jax.jvp(transform.inv, (distribution.mean,), (jnp.sqrt(distribution.variance),))
            return transform(centre + score * spread)

    def only(call: sites.Call, effects: bool) -> jax.Array:
        chosen = {name: site for name, site in call.sites.items() if (name in target.form.effect_names) == effects}
        return unconstrain(call._replace(sites=chosen))

    prior = sites.call(target.model.prior, draw=draw)
    initial = sites.call(target.model.initial, prior.value, draw=draw)
    return only(prior, False), jnp.concatenate([only(prior, True), unconstrain(initial)])


class Proposal(NamedTuple):
    """Searched coordinates are independent, with a histogram each. The smooth ones are a mixture of two normals, about
    a mean that depends on whether the searched ones stand on peaks.

    That dependence matters: with a sharp change on the right date, for example, the rest of Rt can be smoother.
    """

    mass: Float[Array, "searched cell"]
    coefficients: Float[Array, "1+searched smooth"]
    factor: Float[Array, "smooth smooth"]
    whitener: Float[Array, "smooth smooth"]  # its inverse

    @classmethod
    def of(cls, mass: jax.Array, means: jax.Array, sds: jax.Array) -> "Proposal":
        return cls(mass, jnp.pad(means[None], ((0, len(mass)), (0, 0))), jnp.diag(sds), jnp.diag(1 / sds))

    def _features(self, space: Space, cells: jax.Array) -> Float[Array, "point 1+searched"]:
        """A 1, and each peakiness: from 0, where the data speak against a value, to 1 on a peak."""
        peakiness = _in_cells(self.mass / (self.mass + 2 * space.prior), cells)
        return jnp.pad(peakiness, ((0, 0), (1, 0)), constant_values=1.0)

    def draw(self, space: Space, uniform: Float[Array, "point 1+outer"]) -> Float[Array, "point outer"]:
        levels, running = uniform[:, 1 + space.searched], jnp.cumsum(self.mass, axis=1)
        cells = jnp.sum(levels[..., None] >= running[:, :-1], axis=2, dtype=np.int32)
        below = jnp.clip((_in_cells(running, cells) - levels) / _in_cells(self.mass, cells), 1e-9, 1 - 1e-9)
        searched = _in_cells(space.edges[:, 1:], cells) - below * _in_cells(jnp.diff(space.edges), cells)
        scores = randomness.normal_quantile(uniform[:, 1 + space.smooth])
        scores *= jnp.where(uniform[:, :1] < _WIDE_SHARE, _WIDE, 1.0)
        return space.joined(self._features(space, cells) @ self.coefficients + scores @ self.factor.T, searched)

    def log_density(self, space: Space, points: jax.Array, cells: jax.Array) -> Float[Array, " point"]:
        """Orders of interchangeable coordinates count as one, so a proposal need find only one."""
        orders, size = space.orders, len(space.smooth)
        cells = cells[:, orders].reshape(len(points) * len(orders), len(space.searched))
        centres = (self._features(space, cells) @ self.coefficients @ self.whitener.T).reshape(
            len(points), len(orders), size
        )
        squares = jnp.sum(((points[:, space.smooth] @ self.whitener.T)[:, None] - centres) ** 2, axis=2)
        narrow = (1 - _WIDE_SHARE) * jnp.exp(-squares / 2 * (1 - _WIDE**-2))
        smooth = (narrow + _WIDE_SHARE * _WIDE**-size) * jnp.exp(-jnp.minimum(squares / 2 / _WIDE**2, 500))
        searched = jnp.prod(_in_cells(self.mass / jnp.diff(space.edges), cells), axis=1).reshape(squares.shape)
        constant = jnp.log(jnp.diag(self.whitener)).sum() - size / 2 * np.log(2 * np.pi)
        return jnp.log(jnp.mean(smooth * searched, axis=1)) + constant

    def refitted(self, space: Space, points: jax.Array, log_weights: jax.Array) -> "Proposal":
        """Fitted to weighted points. Where few of them carry weight, the weights are flattened first."""
        weights, cells = softmax(tempering(log_weights, _TRUST) * log_weights), space.cells(points)
        effective = 1 / jnp.sum(weights**2)
        share = effective / (effective + _TRUST)
        new = self._replace(
            mass=(1 - share) * self.mass + share * jax.vmap(_smoothed, (0, 1, None))(self.mass, cells, weights)
        )
        features, smooth = new._features(space, cells), points[:, space.smooth]
        # One Cholesky factor of the second moments holds both the regression and the covariance of what it leaves.
        both, count = jnp.hstack([features, smooth]), features.shape[1]
        ridge = np.diag(np.append(0.0, np.ones(count - 1))) * 0.3 / effective
        earlier = jax.scipy.linalg.block_diag(ridge, self.factor @ self.factor.T * _TRUST / effective)
        root = jnp.linalg.cholesky(both.T * weights @ both + earlier)
        inverse = solve_triangular(root, jnp.eye(len(root)), lower=True)
        factor, whitener = jnp.sqrt(share) * root[count:, count:], inverse[count:, count:] / jnp.sqrt(share)
        new = Proposal(new.mass, (root[count:, :count] @ inverse[:count, :count]).T, factor, whitener)
        return jax.tree.map(lambda own, old: jnp.where(jnp.isfinite(inverse.sum()), own, old), new, self)


def log_mixture(space: Space, proposals: Proposal, used: jax.Array, points: jax.Array) -> Float[Array, " point"]:
    """The log density of an equal mixture of those of these stacked proposals that were ``used``."""
    each = jax.vmap(lambda one: one.log_density(space, points, space.cells(points)))(proposals)
    return logsumexp(jnp.where(used[:, None], each, -jnp.inf), axis=0) - jnp.log(used.sum())


def _in_cells(table: Float[Array, "searched cell"], cells: Int[Array, "point searched"]) -> jax.Array:
    return jnp.ravel(table).at[cells + table.shape[1] * np.arange(len(table), dtype=np.int32)].get(mode="clip")


def _smoothed(mass: jax.Array, cells: jax.Array, weights: jax.Array) -> jax.Array:
    """A histogram of weighted points. They are smoothed by their rank under ``mass``, so a narrow peak stays narrow."""
    ranks = jnp.cumsum(mass) - mass / 2
    spread = jnp.exp(-0.5 * ((ranks[:, None] - ranks) / _SMOOTHING) ** 2) * mass
    return jnp.zeros_like(mass).at[cells].add(weights) / spread.sum(axis=1) @ spread

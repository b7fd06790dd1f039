"""The shared path and the hyperparameters given the regions' messages: one step of a chain, as a pure function.

It is Metropolis within Gibbs. The paths are integrated out exactly. That takes one small matrix for each region, so a
step is linear in their number.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from rtjax.inference import student_t
from rtjax.pooling.hierarchy import OWN, SHARED, TAILS, Hierarchy
from rtjax.statespace.arrays import Either, either
from rtjax.statespace.randomness import branch, normals, uniforms

_AMPLITUDE, _SPREAD = (len(SHARED) + OWN.index(name) for name in ("deviation_amplitude", "deviation_spread"))
_DEGREES = 6  # of the Student-t distribution that a proposal leaves as it is
_SLOW_PARTS = 2.0  # how much more they show in counts than the part that is made up for
_ACCEPTANCE, _GAIN = 0.3, 0.3
_SHARED_MOVES, _CENTRE_MOVES = 3, 6  # in each step, as they cost next to nothing


class Heard(NamedTuple):
    """The messages, padded with rows of zeros."""

    rows: Float[Either, "region row coefficient"]
    values: Float[Either, "region row"]


class State(NamedTuple):
    scores: Float[Either, " hyperparameter"]
    own: Float[Either, " region"]
    """The scores of the regions' amplitudes."""
    log_strides: Float[Either, " 3"]
    """One for each of ``blocks``."""


class Reference(NamedTuple):
    """A guess at the posterior of the ``straightened`` scores, in which the ``blocks`` are independent."""

    mean: Float[Either, " hyperparameter"]
    root: Float[Either, "hyperparameter hyperparameter"]
    whitener: Float[Either, "hyperparameter hyperparameter"]

    @classmethod
    def of(cls, scores: Float[np.ndarray, "draw hyperparameter"]) -> "Reference":
        member, covariance = blocks(scores.shape[1]), np.cov(scores.T)
        covariance = 0.9 * covariance * (member.T @ member) + np.diag(0.1 * np.diag(covariance) + 1e-6)
        root = np.linalg.cholesky(covariance)
        return cls(scores.mean(axis=0), root, np.linalg.inv(root))


class Draw(NamedTuple):
    shared: Float[Either, "*draw coefficient"]
    scores: Float[Either, "*draw hyperparameter"]
    own: Float[Either, "*draw region"]


class Moments(NamedTuple):
    """Given the hyperparameters."""

    mean: Float[Either, "*state coefficient"]
    """Of the shared coefficients."""
    variance: Float[Either, "*state coefficient coefficient"]
    means_without: Float[Either, "*state region coefficient"]
    """The same without each region's own message."""
    variances_without: Float[Either, "*state region coefficient coefficient"]
    deviations: Float[Either, "*state region coefficient coefficient"]
    """Their prior covariances."""


def blocks(count: int) -> Float[np.ndarray, "3 hyperparameter"]:
    """1 for those that move together: the shared path's; the deviations'; and the spread of their amplitudes."""
    index = np.arange(count)
    return np.array([index < len(SHARED), (index >= len(SHARED)) & (index != _SPREAD), index == _SPREAD], float)


class _Seen(NamedTuple):
    """The messages with the deviations integrated out: each is now about the shared coefficients."""

    rows: Float[Array, "region row coefficient"]
    values: Float[Array, "region row"]
    log_volumes: Float[Array, " region"]

    @classmethod
    def of(cls, hierarchy: Hierarchy, heard: Heard, scores: Either, own: Either) -> "_Seen":
        values, rows = hierarchy.values(scores, jnp), heard.rows
        (path, effects), spline = hierarchy.deviation_parts(values, jnp), rows[..., : hierarchy.knots]
        scaled = hierarchy.amplitudes(values, own, jnp)[:, None, None] ** 2
        covariances = scaled * (spline @ path[: hierarchy.knots, : hierarchy.knots] @ spline.mT) + np.eye(rows.shape[1])
        if (first := hierarchy.knots + hierarchy.weeks) < hierarchy.size:
            covariances += rows[..., first:] * effects[first:] @ rows[..., first:].mT
        roots = jnp.linalg.cholesky(covariances)
        solved = solve_triangular(roots, jnp.concatenate([rows, heard.values[..., None]], axis=2), lower=True)
        return cls(solved[..., :-1], solved[..., -1], jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1))

    def log_likelihoods(self, shared: Array) -> Array:
        return -0.5 * jnp.sum((self.values - self.rows @ shared) ** 2, axis=1) - self.log_volumes

    def summed(self) -> tuple[Array, Array, Array]:
        """The precision, the pull and the constant of their joint log likelihood."""
        rows, values = self.rows.reshape(-1, self.rows.shape[2]), self.values.ravel()
        return rows.T @ rows, values @ rows, -0.5 * values @ values - self.log_volumes.sum()


def _prior_root(hierarchy: Hierarchy, scores: Either) -> Array:
    return jnp.linalg.cholesky(hierarchy.shared(hierarchy.values(scores, jnp), jnp))


def _marginal(hierarchy: Hierarchy, scores: Either, summed: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """The log posterior density of the scores, and the mean and a root of the shared coefficients given them."""
    (precision, pull, constant), prior = summed, _prior_root(hierarchy, scores)
    factor = jnp.linalg.cholesky(np.eye(len(prior)) + prior.T @ precision @ prior)
    root = solve_triangular(factor, prior.T, lower=True).T
    white = pull @ root
    return constant + 0.5 * white @ white - jnp.log(jnp.diag(factor)).sum() - 0.5 * scores @ scores, root @ white, root


def straightened(hierarchy: Hierarchy, scores: Either, sign: int = 1, xp: ModuleType = np) -> Either:
    """With the deviations' whole size in the place of their amplitude, as the data tell that best; or back again."""
    values = hierarchy.values(scores, xp)
    size = xp.log1p(_SLOW_PARTS * (values["deviation_roughness"] ** 2 + values["deviation_lasting"] ** 2)) / 2
    return scores + sign * size[..., None] / hierarchy.priors[1] * (np.arange(scores.shape[-1]) == _AMPLITUDE)


def _proposed(
    key: Array, hierarchy: Hierarchy, state: State, reference: Reference, block: Array | int
) -> tuple[Array, Array]:
    """New scores, and the log of the Hastings ratio, by t-preconditioned Crank-Nicolson (Grumitt et al. 2024).

    A short stride makes a random walk, and the longest a new draw from the reference.
    """
    member = jnp.asarray(blocks(len(state.scores)))[block]
    size, noise = member.sum(), normals(key, (2 * len(member) + _DEGREES,))
    place = straightened(hierarchy, state.scores, 1, jnp)
    white = member * (reference.whitener @ (place - reference.mean))
    stride = jnp.exp(state.log_strides[block]) * jnp.sqrt(uniforms(branch(key, 0), ()))  # short ones leave a tail
    chi_square = noise[len(member) :] ** 2 @ jnp.append(member, np.ones(_DEGREES))
    fresh = member * noise[: len(member)] * jnp.sqrt((_DEGREES + white @ white) / chi_square)
    moved = jnp.sqrt(1 - stride**2) * white + stride * fresh
    old, new = (student_t.log_kernel(each @ each, _DEGREES, size) for each in (white, moved))
    return straightened(hierarchy, place + reference.root @ (moved - white), -1, jnp), old - new


def _accepts(key: Array, gain: Array) -> Array:
    return jnp.log(uniforms(key, gain.shape)) < gain


def _log_t(scores: Either) -> Array:
    return student_t.log_kernel(scores**2, TAILS, 1)


def run(
    hierarchy: Hierarchy, heard: Heard, reference: Reference, state: State, keys: Array, count: Array, adapting: Array
) -> tuple[State, Draw]:
    """One chain, for ``count`` steps. There is a key, and room for a draw, for each of at least so many."""

    def metropolis(key: Array, carry: tuple, block: Array | int) -> tuple:
        state, seen, summed, marginal = carry
        scores, ratio = _proposed(branch(key, 0), hierarchy, state, reference, block)
        if not isinstance(block, int):  # it bears on the deviations
            summed = (seen := _Seen.of(hierarchy, heard, scores, state.own)).summed()
        tried = _marginal(hierarchy, scores, summed)
        accepted = _accepts(branch(key, 1), tried[0] - marginal[0] + ratio)
        state, *others = either(accepted, (state._replace(scores=scores), seen, summed, tried), carry)
        strides = jnp.minimum(state.log_strides.at[block].add(adapting * _GAIN * (accepted - _ACCEPTANCE)), 0.0)
        return state._replace(log_strides=strides), *others

    def step(index: Array, carry: tuple[State, _Seen, Draw]) -> tuple[State, _Seen, Draw]:
        (state, seen, draws), key = carry, keys[index]
        held = state, seen, (summed := seen.summed()), _marginal(hierarchy, state.scores, summed)
        order = jnp.array([1, 1 + index % 2])
        held = jax.lax.fori_loop(0, 2, lambda turn, held: metropolis(branch(key, turn), held, order[turn]), held)
        held = jax.lax.fori_loop(0, _SHARED_MOVES, lambda turn, held: metropolis(branch(key, 10 + turn), held, 0), held)
        state, seen, _, (_, mean, root) = held
        draw = Draw(mean + root @ normals(branch(key, 3), mean.shape), state.scores, state.own)
        state, seen = _regions_moved(branch(key, 4), hierarchy, heard, state, seen, draw.shared)
        state = jax.lax.fori_loop(
            0, _CENTRE_MOVES, lambda turn, state: _centre_moved(branch(key, 20 + turn), hierarchy, state), state
        )
        return state, seen, jax.tree.map(lambda table, new: table.at[index].set(new), draws, draw)

    room = Draw(*(jnp.zeros((len(keys), size)) for size in (hierarchy.size, len(state.scores), len(state.own))))
    state, _, draws = jax.lax.fori_loop(0, count, step, (state, _Seen.of(hierarchy, heard, *state[:2]), room))
    return state, draws


def _regions_moved(
    key: Array, hierarchy: Hierarchy, heard: Heard, state: State, seen: _Seen, shared: Array
) -> tuple[State, _Seen]:
    """Given the shared coefficients the regions are independent, so each takes or refuses its own step."""
    noise = normals(branch(key, 0), (2, len(state.own)))
    tried = state.own + noise[0] * jnp.exp(0.4 + 0.5 * noise[1])
    new = _Seen.of(hierarchy, heard, state.scores, tried)
    gain = new.log_likelihoods(shared) - seen.log_likelihoods(shared) + _log_t(tried) - _log_t(state.own)
    own, seen = jax.vmap(either)(_accepts(branch(key, 1), gain), (tried, new), (state.own, seen))
    return state._replace(own=own), seen


def _centre_moved(key: Array, hierarchy: Hierarchy, state: State) -> State:
    """Move the amplitudes' centre and spread, and the regions' scores so that every amplitude stays as it is."""
    old, noise = hierarchy.values(state.scores, jnp), normals(branch(key, 0), (2,))
    sizes = 1.5 / np.sqrt(len(state.own) + 2) * np.array([0.6, 1.2])
    scores = state.scores.at[np.array([_AMPLITUDE, _SPREAD])].add(sizes * noise)
    new = hierarchy.values(scores, jnp)
    stretch = old["deviation_spread"] / new["deviation_spread"]
    own = (
        stretch * state.own + jnp.log(old["deviation_amplitude"] / new["deviation_amplitude"]) / new["deviation_spread"]
    )
    gain = jnp.sum(_log_t(own) - _log_t(state.own) + jnp.log(stretch)) - 0.5 * jnp.sum(scores**2 - state.scores**2)
    # Beyond the hierarchy's bound on an amplitude, it would not stay as it is.
    alike = jnp.allclose(hierarchy.amplitudes(new, own, jnp), hierarchy.amplitudes(old, state.own, jnp), atol=0.0)
    return either(alike & _accepts(branch(key, 1), gain), state._replace(scores=scores, own=own), state)


def moments(hierarchy: Hierarchy, heard: Heard, scores: Either, own: Either) -> Moments:
    seen, values = _Seen.of(hierarchy, heard, scores, own), hierarchy.values(scores, jnp)
    (precision, pull, _), prior = seen.summed(), _prior_root(hierarchy, scores)
    rows, data = (jnp.concatenate([jnp.zeros_like(each[:1]), each]) for each in seen[:2])  # first, without none
    factors = jnp.linalg.cholesky(np.eye(len(prior)) + prior.T @ (precision - rows.mT @ rows) @ prior)
    roots = solve_triangular(factors, jnp.broadcast_to(prior.T, factors.shape), lower=True)
    variances = roots.mT @ roots
    means = (variances @ (pull[:, None] - rows.mT @ data[..., None]))[..., 0]
    deviations = hierarchy.deviations(values, hierarchy.amplitudes(values, own, jnp), jnp)
    return Moments(means[0], variances[0], means[1:], variances[1:], deviations)

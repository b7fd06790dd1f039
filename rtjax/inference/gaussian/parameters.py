"""Static parameters, by adaptive importance sampling of the filter's likelihood.

Putting them into the state would not do: a Gaussian filter learns nothing there of a parameter that scales noise.

The first batch comes from the prior. Each later proposal is a Student t, fitted to the batch before with its weights
tempered as far as they must be. Once a batch needs no tempering the proposal stays, and fresh batches are pooled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference import importance, student_t
from rtjax.inference.gaussian.flat import Flat
from rtjax.inference.gaussian.system import Task
from rtjax.inference.pace import Pace
from rtjax.inference.parallel import chore, stepping
from rtjax.inference.stretches import Loop
from rtjax.statespace import sites
from rtjax.statespace.arrays import either
from rtjax.statespace.parameters import constrain, unconstrain
from rtjax.statespace.protocol import PyTree
from rtjax.statespace.randomness import branch, branches, uniforms

NODES = 100

_BATCH = 256
_MOST_BATCHES = 24
_WANTED = 200  # effective draws
_DEGREES = 6  # of the Student t proposal


class Integral(NamedTuple):
    nodes: Float[Array, "node parameter"]
    """Equally weighted and unconstrained, in random order."""
    effective: Float[Array, ""]
    log_evidence: Float[Array, ""]
    failed: Bool[Array, ""]
    """Whether the filter broke down in nearly all of a batch."""


class _Proposal(NamedTuple):
    centre: Float[Array, " parameter"]
    root: Float[Array, "parameter parameter"]


class _Sampling(NamedTuple):
    done: Int[Array, ""]
    total: Int[Array, ""]
    proposal: _Proposal
    settled: Bool[Array, ""]
    failed: Bool[Array, ""]
    pooled: Int[Array, ""]
    thetas: Float[Array, "batch draw parameter"]
    log_weights: Float[Array, "batch draw"]


def integrate(task: Task, key: jax.Array, pace: Pace) -> Integral:
    for_batches, for_nodes, first = _begin(task.system.flat, key)
    return _resampled(for_nodes, pace.loop(_SAMPLING, (task, for_batches), first))


def log_likelihood(task: Task, theta: jax.Array) -> jax.Array:
    """The filter's."""
    params, observed = task.params(theta), task.observed_steps()

    def step(number: jax.Array, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        now = jax.tree.map(lambda leaf: leaf[number], task.series)
        belief, details = task.system.step(task.model, params, carry[0], now)
        return belief, carry[1] + jnp.where(observed[number], details.score.log_likelihood, 0.0)

    first = task.system.start(task.model, params), jnp.zeros(())
    return jax.lax.fori_loop(0, task.fitted_days * task.system.substeps, step, first)[1]


@chore
def _begin(flat: Flat, key: jax.Array) -> tuple[jax.Array, jax.Array, _Sampling]:
    size, zero, no = flat.parameters, jnp.zeros((), int), jnp.zeros((), bool)
    pool = jnp.zeros((_MOST_BATCHES, _BATCH, size)), jnp.full((_MOST_BATCHES, _BATCH), -jnp.inf, float)
    for_batches, for_nodes = (branch(branch(key, 0), use) for use in range(2))
    proposal = _Proposal(jnp.zeros(size), jnp.eye(size))
    return for_batches, for_nodes, _Sampling(zero, zero + _MOST_BATCHES, proposal, no, no, zero, *pool)


@stepping
def _batch(given: tuple[Task, jax.Array], state: _Sampling) -> _Sampling:
    task, key = given[0], branch(given[1], state.done)
    prior, first = task.model.prior, state.done == 0
    from_prior = jax.vmap(lambda one: unconstrain(sites.call(prior, draw=sites.seeded(one))))
    thetas, log_proposal = _proposed(key, state.proposal)
    thetas = jnp.where(first, from_prior(branches(key, (_BATCH,))), thetas)
    log_prior = jax.vmap(lambda theta: constrain(prior, theta).log_prior)(thetas)
    likelihoods = jax.vmap(log_likelihood, (None, 0))(task, thetas)
    logs = importance.or_impossible(log_prior + likelihoods - jnp.where(first, log_prior, log_proposal))
    usable = jnp.isfinite(logs)
    thetas, failed = jnp.where(usable[:, None], thetas, 0.0), usable.sum() <= thetas.shape[1] + 1

    pools = state.settled | (state.done == _MOST_BATCHES - 1)
    log_weights = state.log_weights.at[state.pooled].set(jnp.where(pools, logs, -jnp.inf))
    power = importance.tempering(logs, usable.sum() / 4)
    proposal = _fitted(thetas, jax.nn.softmax(power * logs))
    ends = failed | (importance.effective(log_weights.ravel()) >= _WANTED)
    return state._replace(
        done=jnp.where(ends, state.total, state.done + 1),
        proposal=either(pools, state.proposal, proposal),
        settled=state.settled | (power == 1),
        failed=failed,
        pooled=state.pooled + pools,
        thetas=state.thetas.at[state.pooled].set(thetas),
        log_weights=log_weights,
    )


_SAMPLING: Loop[_Sampling] = Loop("Parameters", _batch, lambda state: (state.done, state.total))


@chore
def _resampled(key: jax.Array, state: _Sampling) -> Integral:
    logs, places = state.log_weights.ravel(), uniforms(key, (1 + NODES,))
    chosen = importance.systematic(places[0], jax.nn.softmax(logs), NODES)[jnp.argsort(places[1:])]
    log_evidence = importance.log_mean(logs, state.pooled * _BATCH)[0]
    return Integral(
        jax.lax.collapse(state.thetas, 0, 2)[chosen], importance.effective(logs), log_evidence, state.failed
    )


def _proposed(key: jax.Array, proposal: _Proposal) -> tuple[jax.Array, jax.Array]:
    """A batch of draws, and their log density."""
    size = len(proposal.centre)
    white = student_t.scores(key, jnp.full(_BATCH, _DEGREES), size, _DEGREES)
    log_density = student_t.log_constant(_DEGREES, size) + student_t.log_kernel(jnp.sum(white**2, 1), _DEGREES, size)
    return proposal.centre + white @ proposal.root.T, log_density - jnp.log(jnp.diag(proposal.root)).sum()


def _fitted(thetas: jax.Array, shares: jax.Array) -> _Proposal:
    centre, shape = student_t.scatter(thetas, shares)
    return _Proposal(centre, jnp.linalg.cholesky(shape + jnp.diag(1e-6 * jnp.diag(shape) + 1e-12)))

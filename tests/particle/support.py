"""A discrete model with vector observations and no static parameters, and its exact answers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from rtjax.statespace.protocol import Problem, Series

MOST = 80


@jax.tree_util.register_static
@dataclass(frozen=True)
class Switching:
    """A hidden regime sets the Poisson offspring of a hidden count, which two sources report."""

    def prior(self):
        return None

    def initial(self, _):
        return 0, numpyro.sample("first", dist.Poisson(3.0))

    def transition(self, _, state, inputs):
        regime = numpyro.sample("regime", dist.Bernoulli(jnp.where(state[0], 0.8, 0.2)))
        rt = numpyro.deterministic("rt", jnp.where(regime, 1.1, 0.4))
        return regime, numpyro.sample("count", dist.Poisson(rt * state[1] + 1))

    def observe(self, _, state, inputs):
        numpyro.sample("cases", dist.Poisson(jnp.array([1.0, 0.5]) * state[1] + 0.1))


def problem():
    values = np.array([[3, 1], [2, 2], [5, 3], [8, 0], [9, 5], [4, 1], [2, 2], [1, 1], [0, 0]], float)
    mask = np.ones(values.shape, bool)
    mask[3, 1] = mask[5] = mask[8] = False
    return Problem(Switching(), Series(np.arange(9), {"cases": values}, {"cases": mask}), np.arange(9), 8)


def exact(problem):
    """The log likelihood and the smoothed mean of rt, by the forward-backward recursion over (regime, count)."""
    counts, rts = np.arange(MOST), np.array([0.4, 1.1])
    offspring = stats.poisson.pmf(counts, rts[:, None, None] * counts[:, None] + 1)
    moves = np.einsum("ab,bij->aibj", [[0.8, 0.2], [0.2, 0.8]], offspring).reshape(2 * MOST, -1)
    seen = stats.poisson.pmf(problem.series.observed["cases"][:, None], np.outer(counts, [1, 0.5]) + 0.1)
    fits = np.tile(np.where(problem.series.mask["cases"][:, None], seen, 1).prod(axis=2), 2)
    forward, backward = [np.append(stats.poisson.pmf(counts, 3), np.zeros(MOST))], [np.ones(2 * MOST)]
    for fit, later in zip(fits, fits[::-1], strict=True):
        forward.append(forward[-1] @ moves * fit)
        backward.insert(0, moves @ (later * backward[0]))
    joint = (np.array(forward) * backward)[1:]
    return np.log(forward[-1].sum()), joint @ np.repeat(rts, MOST) / joint.sum(axis=1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Outbreak:
    """Poisson offspring of a hidden count with one import a step, half of which is reported."""

    def prior(self):
        return numpyro.sample("r", dist.Uniform(0.2, 1.0))

    def initial(self, r):
        return 3.0

    def transition(self, r, state, inputs):
        return numpyro.sample("count", dist.Poisson(numpyro.deterministic("rt", r) * state + 1))

    def observe(self, r, state, inputs):
        numpyro.sample("cases", dist.Poisson(0.5 * state + 0.1))


def outbreak(steps, seed):
    cases = np.random.default_rng(seed).poisson(2.0, steps).astype(float)
    series = Series(np.arange(steps), {"cases": cases}, {"cases": np.ones(steps, bool)})
    return Problem(Outbreak(), series, np.arange(steps), steps)


def exact_outbreak(problem):
    """The log evidence and the posterior mean of r, by the forward recursion on a grid of r."""
    counts, grid = np.arange(MOST), 0.2 + 0.8 * (np.arange(80) + 0.5) / 80
    moves = stats.poisson.pmf(counts, grid[:, None, None] * counts[:, None] + 1)
    forward = np.tile(counts == 3, (len(grid), 1))
    for cases in problem.series.observed["cases"]:
        forward = np.einsum("ri,rij->rj", forward, moves) * stats.poisson.pmf(cases, 0.5 * counts + 0.1)
    return np.log(forward.sum(axis=1).mean()), forward.sum(axis=1) @ grid / forward.sum()

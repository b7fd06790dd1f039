"""A linear-Gaussian model and its exact answers, against which every engine is tested."""

from dataclasses import dataclass

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from rtjax.statespace.protocol import Problem, Series

PERSISTENCE, NOISE = 0.8, 0.5
PRIOR = stats.norm(-0.5, 0.5)  # of log(scale)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Autoregression:
    """x[t] = 0.8 x[t-1] + scale * noise from x ~ N(0, 1), seen with noise of sd 0.5. The state is reported as rt."""

    def prior(self):
        return numpyro.sample("scale", dist.LogNormal(-0.5, 0.5))

    def initial(self, scale):
        return numpyro.sample("start", dist.Normal(0.0, 1.0))

    def transition(self, scale, state, inputs):
        return numpyro.deterministic("rt", numpyro.sample("x", dist.Normal(PERSISTENCE * state, scale)))

    def observe(self, scale, state, inputs):
        numpyro.sample("cases", dist.Normal(state, NOISE))


def problem(steps=30, horizon=2, seed=0):
    """Simulated data with scale 0.7, in which steps 3 and 4 are missing."""
    rng = np.random.default_rng(seed)
    total = steps + horizon
    values = rng.multivariate_normal(np.zeros(total), _covariance(0.7, total)) + NOISE * rng.normal(size=total)
    mask = (np.arange(total) < steps) & ~np.isin(np.arange(total), [3, 4])
    series = Series(np.arange(total), {"cases": values}, {"cases": mask})
    return Problem(Autoregression(), series, np.arange(total), steps)


def _covariance(scale, steps):
    lags = np.subtract.outer(np.arange(1, steps + 1), np.arange(steps + 1))
    loadings = np.where(lags >= 0, PERSISTENCE ** np.abs(lags), 0.0) * np.r_[1.0, np.full(steps, scale)]
    return loadings @ loadings.T


def given_scale(problem, scale):
    """The log likelihood, and the smoothed mean and variance of each step's state, by Gaussian conditioning."""
    mask = problem.series.mask["cases"]
    values, prior = problem.series.observed["cases"][mask], _covariance(scale, len(mask))
    seen = prior[np.ix_(mask, mask)] + NOISE**2 * np.eye(mask.sum())
    gain = np.linalg.solve(seen, prior[mask]).T
    return stats.multivariate_normal(cov=seen).logpdf(values), gain @ values, np.diag(prior - gain @ prior[mask])


def exact(problem):
    """The log evidence and the posterior's moments, by quadrature over log(scale)."""
    grid = np.linspace(-3.5, 2.5, 241)
    likelihood, means, variances = map(np.array, zip(*(given_scale(problem, np.exp(g)) for g in grid), strict=True))
    joint = likelihood + PRIOR.logpdf(grid)
    weights = special.softmax(joint)
    return {
        "log_evidence": special.logsumexp(joint) + np.log(grid[1] - grid[0]),
        "log_scale_mean": weights @ grid,
        "log_scale_sd": np.sqrt(weights @ grid**2 - (weights @ grid) ** 2),
        "state_mean": weights @ means,
        "state_sd": np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2),
    }

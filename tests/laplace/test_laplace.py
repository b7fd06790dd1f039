from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from rtjax.contracts.components import Run
from rtjax.errors import InputError
from rtjax.inference.laplace import Laplace
from rtjax.inference.laplace.conditional import BLOCK, Conditional
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.proposals import Kernels, Slice
from rtjax.inference.laplace.rollout import White, rollouts
from rtjax.statespace.protocol import EFFECT, SEARCH, History, Problem, Series
from tests import linear_gaussian


def problem_of(model, values):
    steps = np.arange(len(values))
    series = Series(steps, {"cases": np.asarray(values, float)}, {"cases": np.ones(len(values), bool)})
    return Problem(model, series, steps, len(values))


def test_hyperparameter_states_and_evidence_match_quadrature():
    problem = linear_gaussian.problem()
    exact, posterior = linear_gaussian.exact(problem), Laplace(draws=4000, nodes=100).run(problem, Run(1))
    log_scale, nodes = np.log(posterior.parameters["scale"]), posterior.diagnostics["effective_nodes"]
    assert abs(log_scale.mean() - exact["log_scale_mean"]) < 3 * exact["log_scale_sd"] / nodes**0.5
    assert log_scale.std() == pytest.approx(exact["log_scale_sd"], rel=3 / (2 * nodes) ** 0.5)
    states = posterior.series["rt"][0]
    assert np.all(np.abs(states.mean(axis=0) - exact["state_mean"]) < 4.5 * exact["state_sd"] / 4000**0.5)
    assert states.std(axis=0) == pytest.approx(exact["state_sd"], rel=4.5 / 8000**0.5)
    assert posterior.series["cases"][0, :, -1].var() == pytest.approx(exact["state_sd"][-1] ** 2 + 0.25, rel=0.1)
    assert abs(posterior.evidence.log - exact["log_evidence"]) < 3 * posterior.evidence.se < 0.3
    assert not posterior.notices


def test_the_seed_settles_the_result():
    first, again, other = (Laplace().run(linear_gaussian.problem(), Run(seed)).series["cases"] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@jax.tree_util.register_static
class Lagged:
    """Linear in the logarithms of a history, with an effect: the banded elimination must be exact."""

    def prior(self):
        return numpyro.sample("trend", dist.Normal(0.1, 0.3), infer=EFFECT)

    def initial(self, trend):
        return History(jnp.exp(numpyro.sample("start", dist.Normal(np.zeros(3), 1.0))))

    def transition(self, trend, state, inputs):
        logs = jnp.log(state.values)
        value = numpyro.sample("x", dist.Normal(0.5 * logs[0] - 0.3 * logs[2] + trend, 0.4))
        return state.push(jnp.exp(numpyro.deterministic("rt", value)))

    def observe(self, trend, state, inputs):
        numpyro.sample("cases", dist.Normal(jnp.log(state.values[1] * state.values[2]) - trend, 0.2))


def test_histories_and_effects_give_the_dense_gaussian_answer():
    values = np.random.default_rng(0).normal(size=12)
    basis = np.eye(17)  # a constant, the trend, three starts and twelve noises
    trend, logs = 0.1 * basis[0] + 0.3 * basis[1], [basis[4], basis[3], basis[2]]
    for step in range(12):
        logs.append(0.5 * logs[-1] - 0.3 * logs[-3] + trend + 0.4 * basis[5 + step])
    seen = np.array(logs[2:-1]) + np.array(logs[1:-2]) - trend
    covariance = seen[:, 1:] @ seen[:, 1:].T + 0.04 * np.eye(12)
    gain = np.linalg.solve(covariance, seen[:, 1:] @ trend[1:])

    posterior = Laplace().run(problem_of(Lagged(), values), Run())
    assert posterior.evidence.log == pytest.approx(stats.multivariate_normal(seen[:, 0], covariance).logpdf(values))
    assert posterior.diagnostics["importance_ess"] > 0.999 * 2000
    draws = posterior.parameters["trend"]
    assert abs(draws.mean() - 0.1 - gain @ (values - seen[:, 0])) < 4 * draws.std() / 2000**0.5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Independent:
    """Each step on its own: a Poisson count of a log-normal rate, whose posterior is skewed."""

    def prior(self):
        return None

    def initial(self, params):
        return jnp.zeros(())

    def transition(self, params, state, inputs):
        return numpyro.deterministic("rt", numpyro.sample("x", dist.Normal(0.0, 1.0)))

    def observe(self, params, state, inputs):
        numpyro.sample("cases", dist.Poisson(jnp.exp(state)))


def test_importance_weights_correct_a_skewed_posterior():
    counts, grid = np.array([0, 1, 4]), np.linspace(-8, 5, 2001)
    joint = stats.norm.logpdf(grid) + stats.poisson.logpmf(counts[:, None], np.exp(grid))
    means = special.softmax(joint, axis=1) @ grid
    posterior = Laplace(draws=20_000).run(problem_of(Independent(), counts), Run())
    draws = posterior.series["rt"][0]
    error = 4 * draws.std(axis=0) * (2 / posterior.diagnostics["importance_ess"]) ** 0.5
    assert np.all(np.abs(draws.mean(axis=0) - means) < error)
    assert np.all(np.abs(grid[joint.argmax(axis=1)] - means) > error)  # the mode alone would not do
    exact = special.logsumexp(joint, axis=1).sum() + 3 * np.log(grid[1] - grid[0])
    assert abs(posterior.evidence.log - exact) < 4 * posterior.evidence.se


def test_a_failed_check_is_reported_and_gives_no_evidence():
    posterior = Laplace().run(problem_of(Independent(), np.zeros(400)), Run())
    assert isinstance(posterior.evidence, str)
    (notice,) = posterior.notices
    assert notice.code.startswith("approximation") and "nuts" in notice.message


@jax.tree_util.register_static
class Mirror(Independent):
    """The data fix the square of a parameter, so it has two peaks, at -1 and +1 in the ratio of its prior there."""

    def prior(self):
        return numpyro.sample("root", dist.Normal(0.5, 1.0), infer=SEARCH)

    def observe(self, root, state, inputs):
        numpyro.sample("cases", dist.Normal(root**2 + 0.1 * state, 0.2))


def test_both_peaks_of_a_searched_parameter_get_their_weight():
    posterior = Laplace(nodes=100).run(problem_of(Mirror(), [1.0]), Run())
    grid = np.linspace(-3, 3, 6001)
    density = stats.norm.pdf(grid, 0.5) * stats.norm.pdf(1.0, grid**2, 0.05**0.5)
    share = density[grid < 0].sum() / density.sum()
    assert abs((posterior.parameters["root"] < 0).mean() - share) < 3 * (share * (1 - share) / 100) ** 0.5


def test_discrete_noise_is_refused_by_name():
    @jax.tree_util.register_static
    class Births(Independent):
        def transition(self, params, state, inputs):
            return state + numpyro.sample("births", dist.Poisson(2.0))

    with pytest.raises(InputError, match="births.*pmmh"):
        Laplace().run(problem_of(Births(), [1, 2]), Run())


def test_proposals_draw_from_the_densities_that_they_state():
    rng = np.random.default_rng(0)
    one = Slice.explore(lambda x: -0.5 * ((x - 7) / 0.3) ** 2, [-1, 0, 1], searched=False)
    kernels = Kernels.around(rng.normal(size=(40, 2)) @ [[1, 0.5], [0, 1]], np.full(40, 1 / 40), np.array([1, 0], bool))
    assert one.peak == pytest.approx(7, abs=0.15)
    line, plane = one.quantile(rng.random(20_000)), kernels.draw(rng.random((20_000, 3)))
    # Weighted by the stated density, the draws must integrate a known density to 1.
    for ratios in (
        stats.norm.pdf(line, 7, 0.3) / one.density(line),
        stats.norm.pdf(plane, 0, 0.5).prod(axis=1) / kernels.density(plane),
    ):
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20_000**0.5 < 0.05


def test_kernels_lower_for_cuda_without_host_callbacks():
    with jax.enable_x64(True):
        own = Conditional.of(linear_gaussian.problem())
        outer, inner = (x[0] for x in own.prior_quantiles(np.zeros(22)))
        path = own.first_path(outer, inner)
        guide, white = own.guide(outer, path), White(np.zeros((BLOCK, 1)), np.zeros((BLOCK, *own.noise_shape)))
        fixed = own.form, own.model, own.series
        for kernel in (
            lambda outer: approximate(*fixed, own.steps, outer, path, False).log_marginal,
            lambda outer: rollouts(*fixed, outer, path, guide, white, np.ones(BLOCK)).log_joint,
        ):
            exported = jax.export.export(jax.jit(jax.vmap(kernel)), platforms=["cuda"])(np.stack([outer, outer]))
            assert "gpu_callback" not in exported.mlir_module()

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
from rtjax.inference import arviz_calls
from rtjax.inference.laplace import Laplace, engine, hamiltonian
from rtjax.inference.laplace.conditional import LANES, NODES, Conditional, stacked
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.proposals import Histogram, Proposal
from rtjax.inference.laplace.rollout import density_and_gradient, rollouts
from rtjax.inference.laplace.search import slice_of
from rtjax.statespace.hints import INTERCHANGEABLE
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


def test_hyperparameters_take_many_values_and_their_ess_is_not_inflated():
    fits = [Laplace().run(linear_gaussian.problem(), Run(seed)).parameters["scale"] for seed in range(3)]
    for scale in fits:
        assert arviz_calls.ess(scale) < 1.3 * len(np.unique(scale)) and len(np.unique(scale)) >= 400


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


@jax.tree_util.register_static
class Scaled(Independent):
    """With an unknown scale, which Laplace's method misjudges where most counts are zero."""

    def prior(self):
        return numpyro.sample("scale", dist.LogNormal(0.0, 0.5))

    def transition(self, scale, state, inputs):
        return numpyro.deterministic("rt", numpyro.sample("x", dist.Normal(-1.0, scale)))


def test_where_the_weights_fail_chains_give_the_exact_posterior_and_evidence():
    counts = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(-1, 1.5, 400)))
    grid, logs = np.linspace(-12, 6, 901), np.linspace(-0.5, 1.2, 171)
    values, repeats = np.unique(counts, return_counts=True)
    joint = stats.norm.pdf(grid, -1, np.exp(logs)[:, None, None]) * stats.poisson.pmf(values[:, None], np.exp(grid))
    marginal = stats.norm.logpdf(logs, 0, 0.5) + np.log(joint.sum(axis=2) * 0.02) @ repeats
    weights = special.softmax(marginal)

    posterior = Laplace().run(problem_of(Scaled(), counts), Run())
    assert [(notice.code, notice.level) for notice in posterior.notices] == [("chains-used", "note")]
    assert abs(posterior.evidence.log - special.logsumexp(marginal) - np.log(0.01)) < 3 * posterior.evidence.se < 2
    at_zero = posterior.series["rt"][:, :, counts == 0].mean(axis=2)
    for draws, exact in (
        (np.log(posterior.parameters["scale"]), weights @ logs),
        (at_zero, weights @ (joint[:, 0] @ grid / joint[:, 0].sum(axis=1))),
    ):
        assert abs(draws.mean() - exact) < 4 * arviz_calls.mcse(draws) < draws.std()


def test_chains_that_do_not_move_make_the_fit_unreliable(monkeypatch):
    def stay(target, nodes, positions, *_):
        return hamiltonian.hmc.HMCState(positions, None, np.ones_like(positions)), np.full(len(positions), 0.75)

    monkeypatch.setattr(engine, "_HOPELESS", 0.0)
    monkeypatch.setattr(hamiltonian, "advance", stay)
    posterior = Laplace().run(problem_of(Independent(), [0, 1, 4]), Run())
    assert (posterior.notices[-1].code, posterior.notices[-1].level) == ("approximation-failed", "unreliable")
    assert isinstance(posterior.evidence, str)


def test_the_backward_pass_gives_the_gradient_of_a_rollout():
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        own = Conditional.of(problem_of(Lagged(), rng.normal(size=12))).having(power=0.6)
        outer, inner = (x[72] for x in own.prior_quantiles())
        node, white, way = own.mode(outer, own.first_path(outer, inner)), own.white(rng), own.white(rng)
        value, (_, slopes) = jax.jit(density_and_gradient)(own.setting, node, white)
        lanes = jax.tree.map(lambda x, d: np.stack([[x - 1e-5 * d, x, x + 1e-5 * d, x]] * NODES), white, way)
        below, at, above, _ = np.asarray(own.run(stacked([node] * NODES), lanes).log_joint)[0]
    assert value == pytest.approx(at)
    assert sum(map(np.vdot, slopes, way)) == pytest.approx((above - below) / 2e-5, rel=1e-6)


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


@jax.tree_util.register_static
class Pair(Independent):
    """One of two interchangeable numbers is near 2, and the search finds only one of the two orders."""

    def prior(self):
        return numpyro.sample("pair", dist.Normal(np.zeros(2), 1.0), infer=SEARCH | INTERCHANGEABLE)

    def observe(self, pair, state, inputs):
        numpyro.sample("cases", dist.Normal(jnp.max(pair) + 0.1 * state, 0.1))


def test_the_evidence_counts_every_order_of_interchangeable_parameters():
    evidence, grid = Laplace().run(problem_of(Pair(), [1.8]), Run()).evidence, np.linspace(0, 4, 4001)
    exact = np.sum(2 * stats.norm.pdf(grid) * stats.norm.cdf(grid) * stats.norm.pdf(1.8, grid, 0.02**0.5)) / 1000
    assert abs(evidence.log - np.log(exact)) < 4 * evidence.se < 0.4


def test_a_slice_finds_a_distant_peak():
    peak, mean, sd = slice_of(lambda x: -0.5 * ((x - 7) / 0.3) ** 2, 0.0, 1.0, 20.0)
    assert (peak, mean) == pytest.approx((7, 7), abs=0.15) and 0.3 <= sd < 0.5


def test_a_proposal_draws_from_the_density_that_it_states():
    rng, even = np.random.default_rng(0), np.full(40, 1 / 40)
    first = Proposal.of(np.array([True, False]), [Histogram(np.linspace(-4, 4, 41), even, even)], *np.eye(2)[:, 1:])
    proposal = first.refitted(rng.normal(size=(60, 2)) @ [[1, 0.5], [0, 1]], np.zeros(60))
    points = proposal.draw(rng.random((20_000, 2)))
    # Weighted by the stated density, the draws must integrate a known density to 1.
    ratios = stats.norm.pdf(points, 0, 0.5).prod(axis=1) / proposal.density(points)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20_000**0.5 < 0.06


def test_kernels_lower_for_cuda_without_host_callbacks():
    with jax.enable_x64(True):
        own = Conditional.of(linear_gaussian.problem())
        outer, inner = (x[72] for x in own.prior_quantiles())
        node, white = own.node(outer, own.first_path(outer, inner)), own.white(None, NODES, LANES)

        def draws(outer):
            nodes = stacked([node] * NODES)._replace(outer=jnp.tile(outer, (NODES, 1)))
            return rollouts.__wrapped__(own.setting, nodes, white, np.ones((NODES, LANES)), own.setting.steps).log_joint

        for kernel in (
            lambda outer: approximate.__wrapped__(*own.setting[:4], outer, node.path, False).log_marginal,
            lambda outer: density_and_gradient(own.setting, node._replace(outer=outer), own.white(None))[1],
            draws,
        ):
            exported = jax.export.export(jax.jit(jax.vmap(kernel)), platforms=["cuda"])(np.stack([outer, outer]))
            assert "gpu_callback" not in exported.mlir_module()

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
from rtjax.inference.laplace import Laplace, chains, slices, weighing, workspace
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.gradient import gradient
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.inference.laplace.proposals import Proposal, Space
from rtjax.inference.laplace.rollout import Steering, White, rollout
from rtjax.statespace.hints import INTERCHANGEABLE
from rtjax.statespace.protocol import EFFECT, SEARCH, History, Problem, Series
from tests import linear_gaussian

pytestmark = pytest.mark.slow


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
    """The tails have more nodes than their mass, so the ESS may pass the number of values. Seeds show what it is."""
    problem = linear_gaussian.problem()
    exact, fits = linear_gaussian.exact(problem), [Laplace().run(problem, Run(seed)) for seed in range(20)]
    logs = [np.log(fit.parameters["scale"]) for fit in fits]
    stated, values = np.array([arviz_calls.ess(own) for own in logs]), np.array([len(np.unique(own)) for own in logs])
    real = exact["log_scale_sd"] ** 2 / np.mean([(own.mean() - exact["log_scale_mean"]) ** 2 for own in logs])
    assert stated.max() < real and stated.mean() < 1.3 * values.mean() and values.min() >= 400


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
    begin, weigh = chains.begin, weighing.weigh

    def frozen(*arguments):
        state = begin(*arguments)
        return state._replace(tuning=state.tuning._replace(step_size=0 * state.tuning.step_size))

    monkeypatch.setattr(weighing, "weigh", lambda *arguments: weigh(*arguments[:-1], np.True_))
    monkeypatch.setattr(chains, "begin", frozen)
    posterior = Laplace().run(problem_of(Independent(), [0, 1, 4]), Run())
    assert (posterior.notices[-1].code, posterior.notices[-1].level) == ("approximation-failed", "unreliable")
    assert isinstance(posterior.evidence, str)


@jax.tree_util.register_static
class Bent(Lagged):
    """With an outer parameter, and far from linear."""

    def prior(self):
        return super().prior() * numpyro.sample("scale", dist.LogNormal(0.0, 0.5))

    def transition(self, trend, state, inputs):
        return super().transition(trend + 0.2 * jnp.sin(state.values[1]), state, inputs)


def test_the_backward_pass_gives_the_gradient_of_a_rollout():
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        target = Target.of(problem_of(Bent(), rng.normal(size=21)))  # so that the last block is a part of one
        nodes, zero = Nodes.empty(target, 1), np.zeros(1, int)
        nodes = jax.jit(approximate)(target, nodes, zero, nodes.outer, nodes.path, zero > 0)
        point, way = rng.normal(size=(2, 1 + White.size(target)))

        def at(function, point):
            return function(target, nodes, Steering(0, point[:1], 0.6), White.of(target, point[1:]))

        found = jax.jit(lambda point: at(gradient, point))(point)
        below, middle, above = jax.jit(jax.vmap(lambda step: at(rollout, point + step * way)[0]))(
            np.array([-1e-5, 0, 1e-5])
        )
    slope = np.concatenate([found.of_outer, *map(np.ravel, found.of_white)])
    assert float(found.log_joint) == pytest.approx(float(middle))
    assert slope @ way == pytest.approx((float(above) - float(below)) / 2e-5, rel=1e-6)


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


def test_slices_find_a_distant_peak():
    with jax.enable_x64(True):
        space = Space.of(Target.of(linear_gaussian.problem()))[0]
        outer, sds = jnp.zeros(1), jnp.ones(1)
        for _ in range(12):
            squares = (slices.points(space, outer, sds)[:, 0] - 7) ** 2 - (outer - 7) ** 2
            found = slices.parabolas(space, outer, sds, -0.5 * squares / 0.3**2)
            outer, sds = found.candidates[0], found.sds
    assert (outer.item(), found.means.item()) == pytest.approx((7, 7), abs=0.15) and 0.3 <= sds.item() < 0.5


@jax.tree_util.register_static
class Mixed(Independent):
    def prior(self):
        return numpyro.sample("searched", dist.Normal(), infer=SEARCH), numpyro.sample("smooth", dist.Normal())


def test_a_proposal_draws_from_the_density_that_it_states():
    @jax.jit
    def drawn(fitted, uniform):
        space = Space.of(Target.of(problem_of(Mixed(), [1])))[0]
        first = Proposal.of(jnp.asarray(space.prior), jnp.zeros(1), jnp.ones(1))
        points = (proposal := first.refitted(space, fitted, jnp.zeros(60))).draw(space, uniform)
        return points, proposal.log_density(space, points, space.cells(points))

    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        points, logs = jax.device_get(drawn(rng.normal(size=(60, 2)) @ [[1, 0.5], [0, 1]], rng.random((20_000, 3))))
    # Weighted by the stated density, the draws must integrate a known density to 1.
    ratios = stats.norm.pdf(points, 0, 0.5).prod(axis=1) / np.exp(logs)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20_000**0.5 < 0.06


def test_what_an_earlier_fit_left_in_the_table_changes_nothing():
    problem = linear_gaussian.problem()
    first = Laplace().run(problem, Run(1))
    with jax.enable_x64(True):
        workspace._spare[:] = [(kind, jax.tree.map(lambda x: x * np.nan, nodes)) for kind, nodes in workspace._spare]
    assert workspace._spare
    np.testing.assert_array_equal(Laplace().run(problem, Run(1)).series["rt"], first.series["rt"])

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

from rtjax.contracts.components import Run
from rtjax.errors import InferenceError, InputError
from rtjax.inference.svi import SVI, ascent, checks
from rtjax.statespace.protocol import Problem, Series
from rtjax.statespace.replacing import replacement, with_priors
from tests import linear_gaussian
from tests.svi import tiny

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted():
    return SVI(draws=4000).run(tiny.PROBLEM, Run())


def test_it_reaches_the_optimum_of_its_bound(fitted):
    def gaussian(x):
        return x[:2], np.array([[np.exp(x[2]), 0], [x[3], np.exp(x[4])]])

    best = optimize.minimize(lambda x: -tiny.bound(*gaussian(x)), [0.4, 0.4, -1.5, 0, -1], options={"gtol": 1e-2})
    mean, root = gaussian(best.x)
    sd = np.sqrt(np.sum(root**2, axis=1))
    logs = np.log([fitted.parameters["r"][0], fitted.parameters["imports"][0]])
    assert np.all(np.abs(logs.mean(axis=1) - mean) < 0.2 * sd)
    np.testing.assert_allclose(logs.std(axis=1), sd, rtol=0.15)
    assert fitted.diagnostics["objective"] == pytest.approx(-best.fun, abs=0.2)


def test_it_stops_by_itself_keeps_its_trace_and_claims_no_evidence(fitted):
    assert fitted.diagnostics["converged"]
    assert len(fitted.tables["objective"]) == fitted.diagnostics["steps"] < SVI().max_iterations
    assert 0 < fitted.diagnostics["warm_start_steps"] <= fitted.diagnostics["steps"] - 2 * ascent.WINDOW
    assert "lower bound" in fitted.evidence


def test_a_run_cut_short_is_unreliable_and_follows_its_seed():
    first, again, other = (SVI(max_iterations=100, draws=100).run(tiny.PROBLEM, Run(seed)) for seed in (1, 1, 2))
    assert ("not-converged", "unreliable") in [(notice.code, notice.level) for notice in first.notices]
    np.testing.assert_array_equal(first.series["rt"], again.series["rt"])
    assert not np.array_equal(first.series["rt"], other.series["rt"])


def test_without_a_warm_start_it_converges_where_its_gradient_is_good_enough(fitted):
    cold = SVI(warm_start=False).run(tiny.PROBLEM, Run()).diagnostics
    assert cold["converged"] and not cold["warm_start_steps"]
    assert cold["objective"] == pytest.approx(fitted.diagnostics["objective"], abs=0.2)


def test_without_discrete_sites_it_is_close_to_the_exact_posterior():
    problem = linear_gaussian.problem()
    exact, posterior = linear_gaussian.exact(problem), SVI(draws=4000).run(problem, Run())
    states = posterior.series["rt"][0]
    assert np.all(np.abs(states.mean(axis=0) - exact["state_mean"]) < 0.25 * exact["state_sd"])
    np.testing.assert_allclose(states.std(axis=0), exact["state_sd"], rtol=0.2)
    assert exact["log_evidence"] - 1.5 < posterior.diagnostics["objective"] < exact["log_evidence"] + 0.1


@jax.tree_util.register_static
@dataclass(frozen=True)
class Coin:
    """Each day's state indexes a table, so the model cannot run on means, and only the score reaches the bias."""

    discrete_prior: bool = False

    def prior(self):
        if self.discrete_prior:
            numpyro.sample("kind", dist.Bernoulli(0.5))
        return numpyro.sample("bias", dist.Normal())

    def initial(self, bias):
        return 0

    def transition(self, bias, state, inputs):
        return numpyro.sample("heads", dist.Bernoulli(logits=bias))

    def observe(self, bias, state, inputs):
        numpyro.sample("cases", dist.Poisson(jnp.array([1.0, 2.0])[state]))


def coins(value, model):
    return Problem(
        model, Series(np.arange(8), {"cases": np.full(8, value)}, {"cases": np.ones(8, bool)}), np.arange(8), 8
    )


def test_it_learns_through_discrete_sites_of_other_families():
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)

    def loss(x):
        heads = weights @ (1 / (1 + np.exp(-x[0] - np.exp(x[1]) * nodes))) / weights.sum()
        return (x[0] ** 2 + np.exp(2 * x[1])) / 2 - x[1] - 8 * (3 * np.log(2) - 1) * heads

    bias = SVI().run(coins(3.0, Coin()), Run()).parameters["bias"]
    assert bias.mean() == pytest.approx(optimize.minimize(loss, [0, 0]).x[0], abs=0.15)


def test_what_it_cannot_fit_is_refused():
    with pytest.raises(InputError, match="discrete parameter"):
        SVI().run(coins(3.0, Coin(discrete_prior=True)), Run())
    impossible = tiny.SERIES._replace(observed={"positive": np.array([1.0, np.inf, 1.0])})
    with pytest.raises(InferenceError, match="no probability"):
        SVI().run(replace(tiny.PROBLEM, series=impossible), Run())


def test_a_whole_fit_lowers_for_cuda_and_stays_on_the_device():
    with jax.enable_x64(True):
        whole = jax.jit(lambda key: jax.tree.leaves(SVI().fit(key, tiny.PROBLEM)))
        text = jax.export.export(whole, platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert "while" in text and "callback" not in text


def test_it_does_not_doubt_a_posterior_that_is_gaussian():
    known = with_priors(linear_gaussian.problem(), {"scale": replacement("scale", 0.6)})
    posterior = SVI().run(known, Run())
    assert not posterior.notices and posterior.diagnostics["effective_share"] > 0.8


@pytest.mark.parametrize(("shift", "doubted"), [(0.3, False), (1.0, True)])
def test_it_doubts_a_gaussian_that_is_off_by_one_sd(fitted, shift, doubted):
    draws = np.random.default_rng(0).normal(size=4000)
    pareto_k, share = map(float, jax.jit(checks.weigh)(stats.norm.logpdf(draws, shift) - stats.norm.logpdf(draws)))
    assert share == pytest.approx(np.exp(-(shift**2)), rel=0.2)
    found = checks.Checks(**fitted.diagnostics | {"pareto_k": pareto_k, "effective_share": share})
    assert ("intervals-untrusted" in [notice.code for notice in checks.cautions(found)]) == doubted

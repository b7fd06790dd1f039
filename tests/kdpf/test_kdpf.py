import re
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import rtjax
from rtjax import InferenceError, InputError
from rtjax.contracts.components import Run
from rtjax.inference.kdpf import KDPF, checks, kernel
from tests import linear_gaussian
from tests.linear_gaussian import Autoregression

PROBLEM = linear_gaussian.problem()
ENGINE = KDPF(particles=4000, chains=12, draws=1000, lag=6)


@pytest.fixture(scope="module")
def exact():
    return linear_gaussian.exact(PROBLEM)


@pytest.fixture(scope="module")
def posterior():
    return ENGINE.run(PROBLEM, Run(seed=1))


@pytest.fixture(scope="module")
def until():
    """The exact answers given the data up to each step."""
    masks = [{"cases": PROBLEM.series.mask["cases"] & (np.arange(32) <= last)} for last in range(30)]
    return [linear_gaussian.exact(replace(PROBLEM, series=PROBLEM.series._replace(mask=mask))) for mask in masks]


def with_lag(until, lag, name):
    return np.array([until[min(step + lag, 29)][name][step] for step in range(32)])


def error_of(by_replicate):
    return by_replicate.std(axis=0, ddof=1) / np.sqrt(len(by_replicate))


def assert_exact_parameter(posterior, exact):
    """Normal kernels flatten the posterior's skew, a bias for which 3% of an sd is allowed."""
    logs = np.log(posterior.parameters["scale"])
    for found, name in ((logs.mean(axis=1), "log_scale_mean"), (logs.std(axis=1), "log_scale_sd")):
        assert abs(found.mean() - exact[name]) < 4 * error_of(found) + 0.03 * exact["log_scale_sd"]
        assert error_of(found) < 0.05 * exact["log_scale_sd"]


def test_the_static_parameter_has_its_exact_posterior(posterior, exact):
    assert_exact_parameter(posterior, exact)
    assert not posterior.notices and "pmmh" in posterior.evidence


def test_smoothed_missing_and_forecast_states_are_exact(posterior, until):
    states, exact = posterior.series["rt"], {name: with_lag(until, 6, name) for name in ("state_mean", "state_sd")}
    assert np.all(np.abs(states.mean(axis=(0, 1)) - exact["state_mean"]) < 5 * error_of(states.mean(axis=1)))
    np.testing.assert_allclose(states.std(axis=(0, 1)), exact["state_sd"], rtol=0.05)
    np.testing.assert_allclose(posterior.series["cases"].std(axis=(0, 1)), np.hypot(exact["state_sd"], 0.5), rtol=0.05)


@pytest.mark.parametrize("threshold", [0.3, 1.0])
def test_without_regeneration_the_likelihood_is_the_evidence(exact, threshold):
    found = replace(ENGINE, discount=1.0, ess_threshold=threshold).run(PROBLEM, Run(seed=2)).diagnostics
    assert found["log_likelihood_sd"] < 0.3
    assert abs(found["log_likelihood"] - exact["log_evidence"]) < 4 * found["log_likelihood_sd"] / np.sqrt(12)


@pytest.mark.heavy
def test_the_blind_filter_is_exact_too_and_the_papers_look_ahead_is_noisier(posterior, exact):
    blind = replace(ENGINE, look_ahead="none", resampling="multinomial").run(PROBLEM, Run(seed=3))
    assert_exact_parameter(blind, exact)
    paper = replace(ENGINE, look_ahead="draw").run(PROBLEM, Run(seed=3))
    assert paper.diagnostics["least_ess"] < posterior.diagnostics["least_ess"] / 10
    assert np.corrcoef(paper.series["rt"].mean(axis=(0, 1)), exact["state_mean"])[0, 1] > 0.9


def test_a_lag_of_zero_filters(until):
    filtered = replace(ENGINE, lag=0).run(PROBLEM, Run(seed=4))
    means = filtered.series["rt"].mean(axis=1)
    assert np.all(np.abs(means.mean(axis=0) - with_lag(until, 0, "state_mean")) < 5 * error_of(means))
    steps = filtered.tables["filter_steps"]
    np.testing.assert_allclose(steps["effective_ancestors"], steps["ess"], atol=0.11)


def test_the_error_from_replicates_is_borne_out_and_the_papers_is_not(posterior, until):
    row = posterior.tables["monte_carlo_error"].set_index("variable").loc["rt"]
    actual = np.sqrt(np.mean((posterior.series["rt"].mean(axis=(0, 1)) - with_lag(until, 6, "state_mean"))[:30] ** 2))
    assert 0.6 < row["mcse"] / actual < 1.6
    assert row["mcse_paper"] < actual / 2


def test_regeneration_keeps_the_mean_and_covariance():
    rng = np.random.default_rng(0)
    free, weights = rng.normal(size=(500, 2)) @ [[1, 0.8], [0, 0.3]], rng.dirichlet(np.ones(500))
    centres, root = map(np.asarray, kernel.shrink(free, weights, 0.9))
    np.testing.assert_allclose(weights @ centres, weights @ free, atol=1e-6)
    spread = np.cov(centres.T, aweights=weights, bias=True) + root @ root.T
    np.testing.assert_allclose(spread, np.cov(free.T, aweights=weights, bias=True), atol=1e-5)
    assert np.trace(root @ root.T) == pytest.approx((1 - (1.7 / 1.8) ** 2) * np.trace(spread), rel=1e-4)


def with_value(value):
    observed = {"cases": np.where(np.arange(32) == 12, value, PROBLEM.series.observed["cases"])}
    return replace(PROBLEM, series=PROBLEM.series._replace(observed=observed))


def test_degeneracy_is_reported_with_its_date():
    found = replace(ENGINE, chains=2).run(with_value(40.0), Run())
    notice = next(notice for notice in found.notices if notice.code == "few-paths")
    assert notice.level == "unreliable" and "1970-01-07 to 1970-01-1" in notice.message
    assert found.tables["filter_steps"]["ess"].idxmin() == 12


@pytest.mark.parametrize(
    ("apart", "logs", "topic"),
    [(0, 0.0, None), (20, 0.0, "about rt,"), (1, 0.0, "about the latest rt,"), (0, 5.0, "about the log likelihood")],
)
def test_replicates_that_disagree_are_reported(apart, logs, topic):
    draws = np.random.default_rng(0).normal(size=(4, 50, 20))
    draws[:, :, 20 - apart :] += 2 * np.arange(4)[:, None, None]
    errors, latest = (checks.monte_carlo_errors({"rt": own}, 100) for own in (draws, draws[:, :, -1:]))
    found = checks.disagreement(errors, latest, logs * np.arange(4))
    assert [topic in notice.message for notice in found] == [True] * (topic is not None)


def test_impossible_data_are_an_error_with_their_date():
    with pytest.raises(InferenceError, match="1970-01-13"):
        replace(ENGINE, chains=1).run(with_value(1e200), Run())


def test_a_seed_gives_the_same_draws():
    first, again, other = (replace(ENGINE, chains=2).run(PROBLEM, Run(seed)).series["rt"] for seed in (5, 5, 6))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_too_many_particles_are_refused():
    with pytest.raises(InputError, match="GB of memory"):
        KDPF(particles=10**12).run(PROBLEM, Run())


class Regimes:
    """No static parameter, a discrete state, and an observed distribution without moments."""

    def prior(self):
        return None

    def initial(self, params):
        return 0

    def transition(self, params, state, day):
        return numpyro.sample("regime", dist.Categorical(jnp.array([[0.9, 0.1], [0.1, 0.9]])[state]))

    def observe(self, params, state, day):
        numpyro.deterministic("rt", jnp.array([0.5, 2.0])[state])
        numpyro.sample("cases", dist.Cauchy(jnp.array([10.0, 50.0])[state], 1.0))


def test_a_users_model_is_fitted():
    data = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=20), "cases": [10] * 10 + [50] * 10})
    fit = rtjax.fit(data, Regimes(), engine=KDPF(particles=1000), horizon=0)
    assert fit.estimates().query("variable == 'rt'")["median"].tolist() == [0.5] * 10 + [2.0] * 10


def test_a_discrete_static_parameter_is_refused():
    @jax.tree_util.register_static
    @dataclass(frozen=True)
    class Discrete(Autoregression):
        def prior(self):
            return 1.0 + numpyro.sample("kind", dist.Bernoulli(0.5))

    with pytest.raises(InputError, match="discrete parameter 'kind'"):
        ENGINE.run(replace(PROBLEM, dynamics=Discrete()), Run())


def test_the_kernel_lowers_for_cuda_without_callbacks():
    now, method = jax.tree.map(lambda leaf: leaf[0], PROBLEM.series), kernel.Method(0.99, 0.8, 64, "systematic", "mean")

    def one_step(key):
        return kernel.step(PROBLEM.dynamics, kernel.init(PROBLEM.dynamics, now, key, method), now, key, method)[
            1
        ].weights

    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(one_step), platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert "stablehlo.case" in text and not re.search(r"custom_call @\w*callback", text)

"""The engine ekf against exact Gaussian answers, and on a user's own model of counts."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import rtjax
from rtjax.contracts.components import Run
from rtjax.inference.ekf import EKF, paths
from rtjax.inference.gaussian.kalman import Gaussian
from tests import linear_gaussian
from tests.filters import support

SCALE, DRAWS = 0.7, 20_000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Known(linear_gaussian.Autoregression):
    def prior(self):
        return SCALE


PROBLEM = replace(linear_gaussian.problem(), dynamics=Known())


def up_to(step):
    mask = PROBLEM.series.mask["cases"] & (np.arange(len(PROBLEM.days)) <= step)
    return replace(PROBLEM, series=PROBLEM.series._replace(mask={"cases": mask}))


@pytest.mark.parametrize("smooth", [False, True])
def test_equals_the_kalman_filter_and_smoother_on_a_linear_model(smooth):
    posterior = EKF(draws=DRAWS, smooth=smooth).run(PROBLEM, Run())
    likelihood, mean, variance = linear_gaussian.given_scale(PROBLEM, SCALE)
    if not smooth:
        so_far = [linear_gaussian.given_scale(up_to(step), SCALE) for step in PROBLEM.days]
        mean, variance = (np.diag([answer[part] for answer in so_far]) for part in (1, 2))
    draws, fitted = posterior.series["rt"][0], PROBLEM.fitted_steps
    assert posterior.diagnostics["approximate_log_evidence"] == pytest.approx(likelihood, abs=1e-9)
    np.testing.assert_allclose(draws.mean(axis=0)[:fitted], mean[:fitted], atol=1e-8)
    np.testing.assert_allclose(draws.mean(axis=0)[fitted:], mean[fitted:], atol=4 / DRAWS**0.5)
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=4 * (4 / DRAWS) ** 0.5)
    np.testing.assert_allclose(posterior.series["cases"][0].var(axis=0), variance + 0.25, rtol=4 * (4 / DRAWS) ** 0.5)


@pytest.mark.heavy
@pytest.mark.agreement
def test_static_parameters_and_the_evidence_agree_with_quadrature():
    problem = linear_gaussian.problem()
    posterior, exact = EKF().run(problem, Run()), linear_gaussian.exact(problem)
    log_scale = np.log(posterior.parameters["scale"])
    error = 4 * (1 / 100 + 1 / posterior.diagnostics["importance_ess"]) ** 0.5
    assert log_scale.mean() == pytest.approx(exact["log_scale_mean"], abs=error * exact["log_scale_sd"])
    assert log_scale.std() == pytest.approx(exact["log_scale_sd"], rel=error)
    assert posterior.diagnostics["approximate_log_evidence"] == pytest.approx(exact["log_evidence"], abs=0.1)
    np.testing.assert_allclose(posterior.series["rt"][0].mean(axis=0), exact["state_mean"], atol=0.08)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_mean_over_a_day_has_the_spread_that_brute_force_gives(smooth):
    """A random walk from N(0, 1), with noise of variance 1 in steps and data: all errors are linear in 25 normals."""
    steps, each = 12, 4
    truth = np.hstack([np.tril(np.ones((steps + 1, steps + 1))), np.zeros((steps + 1, steps))])
    data = truth[1:] + np.eye(2 * steps + 1)[steps + 1 :]

    def errors(seen):
        return truth - truth @ np.linalg.pinv(data[:seen]) @ data[:seen]

    online = np.array([errors(step)[step] for step in range(1, steps + 1)])
    variance, zeros = np.sum(online**2, axis=1)[:, None, None], np.zeros((steps, 1))
    start, predicted = Gaussian(np.zeros(1), np.eye(1)), Gaussian(zeros, np.r_[[[[1.0]]], variance[:-1]] + 1)

    @jax.jit
    def sample():
        links = paths.daily_links(start, Gaussian(zeros, variance), predicted, np.ones((steps, 1, 1)), each, smooth)
        return paths.sample(None if smooth else start, links, steps // each, 200_000, jax.random.key(0))

    with jax.enable_x64(True):
        points = np.asarray(sample())
    days = (errors(steps)[:-1] if smooth else online).reshape(-1, each, 2 * steps + 1).mean(axis=1)
    np.testing.assert_allclose(np.cov(points[..., 1]), days @ days.T, atol=0.005)


class Growth:
    """A user's model: static parameters with priors, a vague start, and overdispersed counts."""

    def prior(self):
        return numpyro.sample("step", dist.HalfNormal(0.1)), numpyro.sample("size", dist.LogNormal(3.0, 1.5))

    def initial(self, params):
        return numpyro.sample("first_rt", dist.Normal(0.0, 0.5)), numpyro.sample("seeds", dist.LogNormal(2.0, 3.0))

    def transition(self, params, state, inputs):
        log_rt = numpyro.sample("log_rt", dist.Normal(state[0], params[0]))
        rt = numpyro.deterministic("rt", jnp.exp(log_rt))
        return log_rt, state[1] * jnp.exp((rt - 1) / 5)

    def observe(self, params, state, inputs):
        numpyro.sample("cases", dist.NegativeBinomial2(state[1], params[1]))


def test_fits_a_users_model_of_counts():
    rng = np.random.default_rng(1)
    rt = np.exp(0.4 * np.cos(np.arange(60) / 10))
    cases = rng.poisson(500 * np.exp(np.cumsum(rt - 1) / 5) * rng.gamma(50, 1 / 50, 60))
    data = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=60), "cases": cases})
    fit = rtjax.fit(data, Growth(), engine="ekf", horizon=4)
    rows, size = support.rows_of(fit)[:60], fit.parameters().set_index("parameter").loc["size"]
    assert fit.reliable
    assert np.abs(rows["median"] - rt).mean() < 0.07
    assert ((rows["lower_90"] < rt) & (rt < rows["upper_90"])).mean() > 0.8
    assert size["lower_95"] < 50 < size["upper_95"] < 150
    assert (support.rows_of(fit, "cases")["kind"] == "forecast").sum() == 4


def test_refuses_a_discrete_site_by_name():
    class Switch(Growth):
        def transition(self, params, state, inputs):
            return state[0] + numpyro.sample("jump", dist.Bernoulli(0.1)), state[1]

    data = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=20), "cases": np.arange(20) % 3 + 5})
    with pytest.raises(rtjax.InputError, match="'jump'.*mixture"):
        rtjax.fit(data, Switch(), engine="ekf")


def test_data_that_the_model_cannot_follow_are_unreliable():
    wild = {"cases": 100 * PROBLEM.series.observed["cases"]}
    posterior = EKF(draws=DRAWS).run(replace(PROBLEM, series=PROBLEM.series._replace(observed=wild)), Run())
    assert [(notice.code, notice.level) for notice in posterior.notices] == [("lost-track", "unreliable")]


def test_lowers_for_cuda_without_callbacks():
    assert "gpu_callback" not in support.cuda_program(EKF(), linear_gaussian.problem())

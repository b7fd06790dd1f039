import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from rtjax.models import branching
from rtjax.models.counts import NegativeBinomial
from rtjax.statespace import generative, sites
from rtjax.statespace.noise import from_normal
from rtjax.statespace.predictive import predict
from tests import linear_gaussian


def test_the_generative_program_has_the_models_joint_density():
    problem = linear_gaussian.problem()
    x, values, mask = np.linspace(-1, 1, 32), problem.series.observed["cases"], problem.series.mask["cases"]
    found, _ = log_density(
        generative.program,
        (problem.dynamics, problem.series),
        {},
        {"scale": 0.7, "start": 0.2, "x": jax.numpy.asarray(x)},
    )
    expected = stats.lognorm(0.5, scale=np.exp(-0.5)).logpdf(0.7) + stats.norm.logpdf(0.2)
    expected += stats.norm.logpdf(x, 0.8 * np.append(0.2, x[:-1]), 0.7).sum()
    assert found == pytest.approx(expected + stats.norm.logpdf(values, x, 0.5)[mask].sum(), rel=1e-5)


def test_simulation_has_the_stationary_variance():
    drawn = generative.simulate(linear_gaussian.Autoregression(), np.arange(20_000), jax.random.key(0), {"scale": 0.6})
    assert np.var(drawn["cases"]) == pytest.approx(1.25, abs=4 * 1.25 * (2 * 4.6 / 20_000) ** 0.5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.LogNormal(0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
        (dist.Uniform(2.0, 5.0), stats.uniform(2, 3)),
        (dist.Normal(1.0, 2.0).expand([3]), stats.norm(1, 2)),
    ],
)
def test_noise_maps_to_the_same_quantile(ours, theirs):
    noise = np.array([-1.5, 0.0, 2.0])
    assert np.asarray(from_normal("x", ours, noise)) == pytest.approx(theirs.ppf(stats.norm.cdf(noise)), rel=1e-5)


def test_negative_binomial_density_and_draws():
    with jax.enable_x64(True):
        counts, exact = np.array([0.0, 3.0, 40.0]), stats.nbinom(4, 4 / 14)
        assert np.asarray(NegativeBinomial(10.0, 4.0).log_prob(counts)) == pytest.approx(exact.logpmf(counts))
        assert np.isfinite(jax.grad(lambda mean: NegativeBinomial(mean, 4.0).log_prob(0.0))(0.0))
        draws = predict(NegativeBinomial(np.full(40_000, 10.0), 4.0), np.random.default_rng(0))
    assert np.abs((draws[:, None] <= np.arange(40)).mean(axis=0) - exact.cdf(np.arange(40))).max() < 2 / 40_000**0.5


def test_matern_process_has_unit_variance_and_the_kernels_correlation():
    def step(state, noise):
        decay, push, change = branching.matern_steps(20.0)
        units = jax.numpy.stack([1.0, change])
        return branching.matern_move(state * units, decay, push * noise) / units

    with jax.enable_x64(True):
        moves, loading = (np.asarray(x) for x in jax.jacfwd(step, (0, 1))(np.zeros(2), 0.0))
    covariance = np.eye(2)
    for _ in range(400):
        covariance = moves @ covariance @ moves.T + np.outer(loading, loading)
    assert np.diag(covariance) == pytest.approx([1, 1])
    scaled = 3**0.5 * 15 / 20
    lagged = (np.linalg.matrix_power(moves, 15) @ covariance)[0, 0]
    assert lagged == pytest.approx((1 + scaled) * np.exp(-scaled), abs=0.005)


@pytest.mark.parametrize("mean", [30.0, 3000.0])
def test_offspring_have_the_moments_of_a_count(mean):
    noise, weights = np.polynomial.hermite_e.hermegauss(40)
    values = np.asarray(sites.call(branching.offspring, "x", mean, 0.5, draw=lambda *_: noise).value)
    assert values.min() > 0
    assert np.average(values, weights=weights) == pytest.approx(mean, rel=1e-3)
    assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(0.5 * mean, rel=2.1 / mean + 1e-3)


@pytest.mark.parametrize("mean", [0.01, 0.3, 1.0, 5.0, 300.0])
def test_clustered_offspring_keep_the_moments_however_few_are_expected(mean):
    noise, weights = np.polynomial.hermite_e.hermegauss(80)
    with jax.enable_x64(True):
        values = np.asarray(sites.call(branching.clustered_offspring, "x", mean, 1.0, draw=lambda *_: noise).value)
    assert values.min() > 0
    assert np.average(values, weights=weights) == pytest.approx(mean, rel=0.02)
    assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(mean, rel=0.25 if mean < 10 else 0.01)

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from rtjax.models.counts import Binomial, NegativeBinomial, RangedReports, Reports, chance_stray, log_gamma


def test_densities_are_scipys():
    assert NegativeBinomial(6.0, 2.0).log_prob(4.0) == pytest.approx(stats.nbinom.logpmf(4, 2, 0.25), abs=1e-5)
    assert Binomial(0.25, 10).log_prob(4) == pytest.approx(stats.binom.logpmf(4, 10, 0.25), abs=1e-5)


@pytest.mark.parametrize("distribution", [NegativeBinomial(6.0, 2.0), Binomial(0.25, 10)])
def test_parameters_leave_a_kernel_in_one_order_whatever_numpyros_is(distribution, monkeypatch):
    before, gather = jax.tree.leaves(distribution), dist.Distribution.gather_pytree_data_fields.__func__
    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", classmethod(lambda cls: gather(cls)[::-1]))
    assert jax.tree.leaves(distribution) == before


def test_log_gamma_is_scipys():
    x = np.array([1e-6, 0.3, 1.0, 7.5, 1e3, 1e9])
    with jax.enable_x64(True):
        assert np.asarray(log_gamma(x)) == pytest.approx(special.gammaln(x), rel=1e-12, abs=1e-9)


def test_reports_with_strays_are_a_distribution_that_is_sampled_as_stated():
    values = np.arange(200_000.0)
    with jax.enable_x64(True):
        reports = Reports(6.0, 4.0, 0.1)
        chances, stray = np.exp(reports.log_prob(values)), np.asarray(reports.chance_stray(values[:99]))
        draws = np.asarray(jax.jit(lambda key: reports.sample(key, (20_000,)))(jax.random.key(0)))
        assert np.exp(reports.log_prob_on_host(values)) == pytest.approx(chances)
    assert chances.sum() == pytest.approx(1, abs=1e-6)
    assert chances[:99] * (1 - stray) == pytest.approx(0.9 * stats.nbinom.pmf(values[:99], 4, 0.4), abs=1e-9)
    assert chance_stray(values[:99], 6.0, 4.0, 0.1) == pytest.approx(stray)
    assert np.abs((draws[:, None] <= values[:99]).mean(axis=0) - chances.cumsum()[:99]).max() < 2 / 20_000**0.5


def test_a_suppressed_count_has_the_probability_of_its_range():
    with jax.enable_x64(True):
        ranged = RangedReports(6.0, 4.0, 0.0, np.array([-1.0, 0, 1, 2, 0]), np.array([1.0, 1, 1, 1, 0]))
        assert np.exp(ranged.log_prob(2.0)) == pytest.approx(stats.nbinom.pmf([1, 2, 3, 4], 4, 0.4).sum())
        assert ranged.log_prob_on_host(np.array(2.0)) == pytest.approx(ranged.log_prob(2.0))

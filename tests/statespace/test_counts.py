import jax
import numpyro.distributions as dist
import pytest
from scipy import stats

from rtjax.models.counts import Binomial, NegativeBinomial


def test_densities_are_scipys():
    assert NegativeBinomial(6.0, 2.0).log_prob(4.0) == pytest.approx(stats.nbinom.logpmf(4, 2, 0.25), abs=1e-5)
    assert Binomial(0.25, 10).log_prob(4) == pytest.approx(stats.binom.logpmf(4, 10, 0.25), abs=1e-5)


@pytest.mark.parametrize("distribution", [NegativeBinomial(6.0, 2.0), Binomial(0.25, 10)])
def test_parameters_leave_a_kernel_in_one_order_whatever_numpyros_is(distribution, monkeypatch):
    before, gather = jax.tree.leaves(distribution), dist.Distribution.gather_pytree_data_fields.__func__
    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", classmethod(lambda cls: gather(cls)[::-1]))
    assert jax.tree.leaves(distribution) == before

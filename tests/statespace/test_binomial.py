import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from rtjax.inference.particle.propagation import sample_all
from rtjax.statespace import EulerMultinomial, binomial, randomness

SIZE = 60_000


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def drawn(n, p, u):
    """Always in one shape, so that it compiles once."""
    count = np.broadcast(n, p, u).size
    return np.asarray(binomial.from_uniform(*(np.resize(x, SIZE) for x in np.broadcast_arrays(n, p, u))))[:count]


@pytest.mark.parametrize("kind", [float, int])
def test_each_draw_is_the_exact_quantile_from_no_trials_to_a_billion(kind):
    rng = np.random.default_rng(0)
    n = np.floor(10 ** rng.uniform(-0.3, 9, SIZE)).astype(kind)
    rare = np.minimum(10 ** rng.uniform(-4, 9, SIZE) / np.maximum(n, 1), rng.uniform(0, 0.5, SIZE))
    flipped, u = rng.random(SIZE) < 0.5, rng.random(SIZE)
    p = np.where(flipped, 1 - rare, rare)
    counts = drawn(n, p, u)
    assert counts.dtype == n.dtype
    rarer, rare = np.where(flipped, n - counts, counts), np.where(flipped, 1 - p, p)
    slack = 1e-11 + 1e-15 * n  # SciPy's own error
    assert np.all(stats.binom.cdf(rarer - 1, n, rare) <= u + slack)
    assert np.all(stats.binom.cdf(rarer, n, rare) > u - slack)


def test_the_count_changes_within_a_billionth_of_each_exact_jump():
    means, shares = np.meshgrid([0.3, 9.99, 10, 13, 40, 599, 601, 3000], [0.5, 0.3, 0.01], indexing="ij")
    n = np.ceil(means / shares).reshape(-1, 1)
    k, p = (
        np.floor(means.reshape(-1, 1) + np.linspace(-6, 9, 200) * means.reshape(-1, 1) ** 0.5),
        means.reshape(-1, 1) / n,
    )
    n, p, k = (
        x[(stats.binom.pmf(k, n, p) > 3e-9) & (stats.binom.pmf(k + 1, n, p) > 3e-9)]
        for x in np.broadcast_arrays(n, p, k)
    )
    jump = stats.binom.cdf(k, n, p)
    np.testing.assert_array_equal(drawn(n, p, jump - 1e-9), k)
    np.testing.assert_array_equal(drawn(n, p, jump + 1e-9), k + 1)


def test_extreme_arguments_stay_in_range():
    n, p, u = (
        x.ravel() for x in np.meshgrid([0.0, 1, 20, 1e3, 1e9], [0, 1e-300, 0.5, 1 - 1e-16, 1], [0, 0.5, 1 - 2**-52])
    )
    counts = drawn(n, p, u)
    assert np.all((counts >= 0) & (counts <= n))
    np.testing.assert_array_equal(counts[p % 1 == 0], (n * p)[p % 1 == 0])
    odd = drawn(np.array([5.0, np.nan, 0.0, -2.0, 5.0, 5.7]), np.array([np.nan, 0.5, np.nan, 0.5, 1.2, 1.0]), 0.5)
    np.testing.assert_array_equal(odd, [np.nan, np.nan, 0, 0, 5, 5])


@pytest.mark.heavy
def test_float32_is_right_to_its_own_rounding():
    rng = np.random.default_rng(1)
    n, p, u = np.floor(10 ** rng.uniform(0, 6, 5000)), *rng.random((2, 5000), np.float32)
    with jax.enable_x64(False):
        counts = np.asarray(binomial.from_uniform(n.astype(np.int32), p / 2, u))
    exact = stats.binom(n, p.astype(float) / 2)
    assert np.all((exact.cdf(counts - 1) < u + 1e-4) & (exact.cdf(counts) > u - 1e-4))


def test_the_normal_quantile_is_exact_to_rounding():
    u = np.append(np.geomspace(2e-16, 0.5, 500), 1 - np.geomspace(2e-16, 0.5, 500))
    np.testing.assert_allclose(jax.jit(randomness.normal_quantile)(u), special.ndtri(u), atol=1e-13)


def test_plain_sites_have_their_exact_joint_probabilities():
    probs, rates = np.array([0.2, 0.0, 0.5, 0.3]), np.array([1.0, 3.0])
    leaving = np.append(rates / 4 * -np.expm1(-1.0), np.exp(-1.0))

    def function():
        numpyro.sample("multinomial", dist.Multinomial(numpyro.sample("total", dist.Binomial(4, logits=30.0)), probs))
        numpyro.sample("euler", EulerMultinomial(4.0, list(rates), 0.25))

    found = jax.device_get(jax.jit(lambda key: sample_all(function, key, 20_000).sites)(jax.random.key(0)))
    assert (found["multinomial"].dtype.kind, found["euler"].dtype.kind) == ("i", "f")
    everyone = np.column_stack([found["euler"], 4 - found["euler"].sum(axis=1)])
    for draws, exact in ((found["multinomial"], probs), (everyone, leaving)):
        outcomes, counts = np.unique(draws, axis=0, return_counts=True)
        assert stats.chisquare(counts, 20_000 * stats.multinomial.pmf(outcomes, 4, exact)).pvalue > 1e-3
    assert abs(np.corrcoef(found["multinomial"][:, 0], found["euler"][:, 0])[0, 1]) < 4 / 20_000**0.5

    logs = jax.jit(lambda rates: EulerMultinomial(4, rates, 0.25).log_prob(jnp.array([[1, 2], [0, 0], [4, 1]])))
    np.testing.assert_allclose(logs(rates)[:2], stats.multinomial.logpmf([[1, 2, 1], [0, 0, 4]], 4, leaving))
    np.testing.assert_array_equal(logs(np.zeros(2)), [-np.inf, 0, -np.inf])

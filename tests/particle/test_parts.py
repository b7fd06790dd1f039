import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from rtjax.inference.particle import resampling
from rtjax.inference.particle.propagation import sample_all
from rtjax.statespace import randomness


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_normals_are_normal_and_independent_within_and_between_keys():
    draw = jax.jit(lambda seed: randomness.normals(jax.random.key(seed), (1_000_000,)))
    first, second = np.asarray(draw(0)), np.asarray(draw(1))
    assert stats.kstest(first, "norm").pvalue > 1e-3
    assert stats.binomtest(int(np.sum(np.abs(first) > 3.5)), len(first), 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    for a, b in [(first[1:], first[:-1]), (first[1:] ** 2, first[:-1] ** 2), (first, second), (first**2, second**2)]:
        assert abs(np.corrcoef(a, b)[0, 1]) < 4e-3


def test_the_logarithm_is_exact_to_rounding():
    x = np.append(np.geomspace(1e-300, 1e300, 5000), 1 + np.linspace(-0.4, 0.5, 5000))
    np.testing.assert_allclose(jax.jit(randomness.log)(x), np.log(x), rtol=1e-14)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_resampling_is_unbiased_and_never_picks_a_dead_particle(scheme):
    weights, keys = np.array([0, 0.07, 0.5, 0, 0.13, 0.3, 0]), jax.random.split(jax.random.key(0), 20_000)
    chosen = np.asarray(jax.jit(jax.vmap(lambda key: resampling.SCHEMES[scheme](key, weights, 7)))(keys))
    copies = (chosen[:, :, None] == np.arange(7)).sum(axis=1)
    assert np.all(np.abs(copies.mean(axis=0) - 7 * weights) <= 4 * copies.std(axis=0) / len(keys) ** 0.5)
    assert np.all(np.abs(copies - 7 * weights) < 1) == (scheme == "systematic")


def test_lineages_follow_the_ancestors_back():
    ancestors = np.array([[1, 1, 2], [0, 1, 2], [2, 2, 0]])
    assert resampling.lineages(ancestors, np.array([0, 2])).tolist() == [[2, 1], [2, 0], [2, 0]]


def test_every_kind_of_site_has_its_own_distribution():
    def function():
        numpyro.sample("normal", dist.Normal(1.0, 2.0).expand([2]))
        numpyro.sample("uniform", dist.Uniform(2.0, 3.0))
        numpyro.sample("gamma", dist.Gamma(2.0, 4.0))
        numpyro.sample("category", dist.Categorical(np.array([0.2, 0.5, 0.3])))
        numpyro.sample("coin", dist.Bernoulli(0.5))

    drawn = jax.jit(lambda key: sample_all(function, key, 20_000).sites)(jax.random.key(0))
    assert stats.kstest(np.ravel(drawn["normal"]), stats.norm(1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(drawn["uniform"], stats.uniform(2, 1).cdf).pvalue > 1e-3
    assert stats.kstest(drawn["gamma"], stats.gamma(2, scale=0.25).cdf).pvalue > 1e-3
    assert stats.chisquare(np.bincount(drawn["category"]), [4000, 10_000, 6000]).pvalue > 1e-3
    correlations = np.corrcoef(np.column_stack(list(drawn.values())).T)
    assert np.abs(correlations - np.eye(6)).max() < 4 / 20_000**0.5

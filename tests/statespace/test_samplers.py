import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from rtjax.statespace import samplers

DRAWS = 100_000
RATES = np.array([1e-3, 0.03, 0.5, 2.0, 7.99, 8.0, 8.7, 15.0, 100.0, 3333.3, 1e5, 5e6, 1e8])
SHAPES = np.array([1e-3, 0.05, 0.5, 1.0, 3.0, 25.0, 1e3, 1e5, 1e8])
GAP = np.sqrt(np.log(2 / 1e-4) / (2 * DRAWS))  # by the DKW inequality, exceeded once in 10,000 times


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def repeated(values, dtype):
    return np.broadcast_to(values.astype(dtype)[:, None], (len(values), DRAWS))


def test_poisson_draws_have_the_right_distribution(dtype):
    draws = jax.jit(samplers.poisson)(jax.random.key(0), repeated(RATES, dtype))
    assert draws.dtype == dtype
    for rate, own in zip(RATES, np.asarray(draws, float), strict=True):
        values, counts = np.unique(own, return_counts=True)
        assert np.all(values == np.round(values))
        assert np.abs(counts.cumsum() / DRAWS - stats.poisson.cdf(values, rate)).max() < GAP
        assert abs(own.mean() - rate) < 4 * np.sqrt(rate / DRAWS)
        assert abs(own.var() - rate) < 4 * np.sqrt((rate + 2 * rate**2) / DRAWS)


def test_poisson_quantiles_are_exact_to_the_stated_error(dtype):
    z = np.linspace(-6, 6, DRAWS).astype(dtype)
    counts = np.asarray(samplers.poisson_from_normal(repeated(RATES, dtype), z), float)[:, ::23]
    level, rates = special.ndtr(z.astype(float))[::23], RATES.astype(dtype).astype(float)[:, None]
    spacing = np.maximum(np.spacing(counts.astype(dtype)), 1)  # float32 has no odd numbers near 1e8
    assert np.all(special.pdtr(counts + spacing - 1, rates) > level - 3e-5)
    assert np.all(stats.poisson.cdf(counts - spacing, rates) < level + 3e-5)
    assert np.all(np.diff(counts) >= 0)


def test_extreme_noise_gives_no_outlier(dtype):
    rates = np.geomspace(1e-6, 8, 5000).astype(dtype)
    counts = samplers.poisson_from_normal(rates, np.full_like(rates, 6))
    assert np.all(counts <= stats.poisson.isf(1e-11, rates.astype(float)))


def test_poisson_passes_on_what_it_cannot_draw(dtype):
    drawn = samplers.poisson_from_normal(np.array([0, np.nan, np.inf], dtype), np.full(3, 5, dtype))
    np.testing.assert_array_equal(drawn, [0, np.nan, np.inf])


def test_gamma_draws_have_the_right_distribution(dtype):
    draws = jax.jit(samplers.gamma)(jax.random.key(1), repeated(SHAPES, dtype))
    assert draws.dtype == dtype
    for shape, own in zip(SHAPES, np.sort(np.asarray(draws, float)), strict=True):
        assert own[0] > 0
        apart = np.abs(np.arange(1, DRAWS + 1) / DRAWS - special.gammainc(shape, own))
        assert apart[own > 1e-30].max() < GAP
        assert abs(own.mean() - shape) < 4 * np.sqrt(shape / DRAWS)
        assert abs(own.var() - shape) < 4 * np.sqrt((2 * shape**2 + 6 * shape) / DRAWS)


def test_gamma_series_is_exact_to_the_stated_error():
    z = np.linspace(-6, 6, 1001)
    noise = np.vstack([z, np.zeros((6, len(z)))])[:, None]  # zeros leave the draw for shape + 3
    with jax.enable_x64(True):
        draws = np.asarray(samplers.gamma_from_normal(SHAPES[:-1, None], noise))
    assert np.abs(special.gammainc(SHAPES[:-1, None] + 3, draws) - special.ndtr(z)).max() < 3e-5


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda: dist.Poisson(3), stats.poisson(3)),
        (lambda: dist.Gamma(2.5, 4.0), stats.gamma(2.5, scale=0.25)),
        (lambda: dist.NegativeBinomial2(40.0, 5.0), stats.nbinom(5, 5 / 45)),
        (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    ],
)
def test_sample_takes_any_distribution(make, exact):
    draws = jax.jit(lambda key: samplers.sample(make().expand([DRAWS]).to_event(1), key))(jax.random.key(2))
    values, counts = np.unique(draws, return_counts=True)
    assert draws.shape == (DRAWS,)
    assert np.abs(counts.cumsum() / DRAWS - exact.cdf(values)).max() < GAP


def test_inversion_has_no_loop():
    noise = jnp.zeros((8, 3))
    assert "while" not in str(jax.make_jaxpr(samplers.from_normals)(dist.GammaPoisson(jnp.ones(3), 2.0), noise))

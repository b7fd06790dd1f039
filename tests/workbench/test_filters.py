"""Filters at given parameters: step by step, in blocks, and with what ports from pomp need."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import rtjax
from examples.cholera import Cholera, seasons
from examples.measles import Measles, log_density
from inference.coupled_places import Ring, kalman_steps
from rtjax.statespace import Density, substeps
from tests.workbench.gaussian import DATA, NOISE, TRUE, Level, kalman

pytestmark = pytest.mark.slow


def test_each_rows_likelihood_is_the_kalman_filters_and_an_outlier_shows():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 20, DATA["y"][19] + 2.5))[:24]
    found = rtjax.particle_filter(data, Level(), TRUE)
    exact = np.diff([0, *(kalman(TRUE, data["y"].to_numpy()[:rows]) for rows in (1, 2, 20, 21, 24))])
    steps = found.steps.set_index("date")
    ours = np.add.reduceat(steps["log_likelihood"].to_numpy(), [0, 1, 2, 20, 21])
    np.testing.assert_allclose(ours, exact, atol=4 * found.se)
    assert found.log_likelihood == pytest.approx(ours.sum()) and 0 < found.se < 0.05
    assert steps["ess"].idxmin() == 2000 and steps["ess"].max() < 10_000
    np.testing.assert_array_equal(found.plot().axes[1].lines[0].get_ydata(), steps["ess"])


class ByDensity(Level):
    def __init__(self, sampled):
        self.sampled = sampled

    def observe(self, params, level, step):
        def draw(key, mean):
            return mean + NOISE * jax.random.normal(key, mean.shape)

        density = Density(lambda y, mean: norm.logpdf(y, mean, NOISE), level, sampler=draw if self.sampled else None)
        numpyro.sample("y", density)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_plain_density_is_fitted_and_is_predicted_only_with_a_sampler(sampled):
    engine = rtjax.inference.Particle(parameters=TRUE, particles=2000, chains=4)
    fit = rtjax.fit(DATA, ByDensity(sampled), engine=engine, horizon=2)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(float(kalman(TRUE)), abs=0.4)  # one filter's sd is 0.2
    assert fit.tables["likelihood_steps"]["log_likelihood"].sum() == pytest.approx(fit.diagnostics["log_likelihood"])
    series = fit.posterior.series
    exact = stats.norm.logpdf(DATA["y"], series["level"][..., :40], NOISE)
    np.testing.assert_allclose(fit.posterior.scored["y"].log_density, exact, rtol=1e-6)
    if sampled:
        assert np.std(series["y"] - series["level"]) == pytest.approx(NOISE, rel=0.02)
    else:
        assert "y" not in series
        with pytest.raises(rtjax.InputError, match="Give it sampler"):
            rtjax.simulate(ByDensity(False), like=DATA)


def test_a_density_says_what_it_cannot_do():
    class Closed(Level):
        def observe(self, params, level, step):
            numpyro.sample("y", Density(lambda y, sd: norm.logpdf(y, level, sd), NOISE))

    with pytest.raises(rtjax.InputError, match="as arguments"):
        rtjax.log_likelihood(DATA, Closed(), TRUE)
    with pytest.raises(rtjax.InputError, match="Use pmmh"):
        rtjax.fit(DATA, ByDensity(True), engine="laplace")


class Integrals:
    time_unit = 0.5
    covariates, interpolated = ("rain", "held"), ("rain",)

    def prior(self):
        return None

    def initial(self, _):
        return jnp.zeros(3)

    def transition(self, _, sums, day):
        def step(sums, now):
            return sums + now.dt * jnp.array([now.time, now.covariates["rain"], now.covariates["held"]])

        sums = substeps(step, jnp.zeros(3), 5, day)
        for name, value in zip(("of_time", "of_rain", "of_held"), sums, strict=True):
            numpyro.deterministic(name, value)
        numpyro.deterministic("at_end", day.covariates["rain"])
        return sums

    def observe(self, _, sums, day):
        numpyro.sample("y", dist.Normal(sums[0], 10.0))


def test_short_steps_get_their_own_time_and_covariates_between_the_rows():
    table = pd.DataFrame({"time": [1.0, 2, 3, 4], "y": 0.5, "rain": [2.0, 4, np.nan, -2], "held": [1.0, 2, 3, 4]})
    engine = rtjax.inference.Particle(particles=10, chains=1, draws=2)
    fit = rtjax.fit(table, Integrals(), engine=engine, horizon=0)
    found = fit.estimates().pivot(index="date", columns="variable", values="median")
    starts = found.index.to_numpy()[:, None] - 0.5 + 0.1 * np.arange(5)
    np.testing.assert_allclose(found["of_time"], 0.1 * starts.sum(axis=1))
    np.testing.assert_allclose(found["of_rain"], 0.1 * np.interp(starts, [0, 2, 4], [0, 4, -2]).sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(found["at_end"], np.interp(found.index, [0, 2, 4], [0, 4, -2]), atol=1e-9)
    np.testing.assert_allclose(found["of_held"], 0.5 * np.ceil(found.index))
    with pytest.raises(rtjax.InputError, match="The forecast needs rain"):
        rtjax.fit(table, Integrals(), engine=engine, horizon=1)


@pytest.mark.parametrize(("coupling", "size"), [(0.0, 1), (0.6, 1), (0.6, 2)])
def test_the_block_filter_tends_to_a_kalman_filter_that_forgets_what_blocks_share(coupling, size):
    data, values = Ring(6).simulated(coupling, 20, 0), {"coupling": coupling}
    found = rtjax.particle_filter(data, Ring(6), values, blocks=size, particles=4000)
    exact, limit = (kalman_steps(data, coupling, own).sum() for own in (6, size))
    assert found.log_likelihood == pytest.approx(limit, abs=4 * found.se) and found.se < 0.15
    assert limit == pytest.approx(exact) if not coupling else abs(limit - exact) > 0.1
    assert "block-bias" in {notice.code for notice in found.notices}


def test_the_block_kernel_takes_named_blocks_and_refuses_what_it_cannot_divide():
    problem = rtjax.bind(data := Ring(6).simulated(0.0, 20, 0), Ring(6))
    kernel = rtjax.kernels.block_filter(problem, 4000, blocks=[["1", "4"], ["2"], ["3"], ["5", "6"]])
    keys = jax.random.split(jax.random.key(0), 21)
    last, info = jax.lax.scan(
        lambda state, key: kernel.step(key, state), kernel.init(keys[0], {"coupling": 0.0}), keys[1:]
    )
    assert info.ess.shape == (20, 4) and last.log_likelihood == pytest.approx(kalman_steps(data, 0.0, 6).sum(), abs=1.5)

    class Clocked(Ring):
        def initial(self, coupling):
            return super().initial(coupling), 0.0

        def transition(self, coupling, state, day):
            return super().transition(coupling, state[0], day), state[1] + 1

        def observe(self, coupling, state, day):
            super().observe(coupling, state[0], day)

    for model, blocks, message in ((Clocked(6), 1, "one axis of the 6 places"), (Ring(6), [["1"]], "stands once")):
        with pytest.raises(rtjax.InputError, match=message):
            rtjax.particle_filter(data, model, {"coupling": 0.1}, blocks=blocks)


def test_the_measles_and_cholera_examples_explain_their_own_simulations():
    with jax.enable_x64(True):
        assert np.exp(log_density(np.arange(200), 3.0, 4.0)).sum() == pytest.approx(1)
        np.testing.assert_allclose(seasons(1891.0), np.array([23, 1, 0, 0, 1, 23]) / 48, atol=1e-9)
    weeks = pd.DataFrame({"date": pd.date_range("1950-01-06", periods=30, freq="7D"), "cases": 0})
    measles = {"R0": 35, "sigma": 50, "gamma": 100, "iota": 0.2, "sigmaSE": 0.06, "psi": 0.2, "S_0": 0.035, "E_0": 1e-4}
    measles |= {"I_0": 1e-4, "rho": 0.6, "amplitude": 0.3, "cohort": 0.3, "alpha": 1.0}
    months = pd.DataFrame({"time": 1891 + np.arange(1, 25) / 12, "deaths": 1.0, "pop": 2.4e6, "growth": 2e4})
    cholera = {"recovery": 20, "waning": 20, "fatality": 0.06, "noise": 3, "error": 0.2, "trend": 0.0}
    cholera |= {"log_contacts": np.full(6, 3.6), "log_reservoir": np.full(6, -3), "shares": [0.7, 0.1, 0.1, 0.05, 0.05]}
    cases = (Measles(), weeks.assign(pop=5e5, births=8e3), measles, "rho"), (Cholera(), months, cholera, "fatality")
    for model, like, true, halved in cases:
        data = rtjax.simulate(model, like=like, parameters=true)
        right, wrong = (
            rtjax.log_likelihood(data, model, values, 500, cumulative=False)
            for values in (true, true | {halved: true[halved] / 4})
        )
        assert right > wrong + 10

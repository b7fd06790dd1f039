import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import rtjax
from rtjax.statespace import substeps
from tests.workbench.gaussian import DATA, TRUE, Level, kalman, surface

pytestmark = pytest.mark.slow

SHIFT = {"by": 0.0}


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def test_the_estimate_is_unbiased_for_the_kalman_filters_and_compiles_once():
    rtjax.log_likelihood(DATA, Level(), TRUE, particles=2000)
    compiled = []
    listener = lambda name, *_, **__: compiled.append(name)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        logs = [rtjax.log_likelihood(DATA.copy(), Level(), TRUE, particles=2000, seed=seed) for seed in range(30)]
        other = rtjax.log_likelihood(DATA.assign(y=-DATA["y"]), Level(), TRUE | {"scale": 2}, particles=2000)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not [name for name in compiled if "compile" in name]
    ratios = np.exp(np.array(logs) - float(kalman(TRUE)))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 30**0.5
    assert other == pytest.approx(float(kalman(TRUE | {"scale": 2.0})), abs=1.5)


class Constant:
    """Its likelihood has no Monte Carlo error."""

    sd = 1.0

    def __init__(self):
        self.mean = np.zeros(1)

    def prior(self):
        return None

    def initial(self, _):
        return 0.0

    def transition(self, _, state, step):
        return state

    def observe(self, _, state, step):
        numpyro.sample("y", dist.Normal(self.mean[0] + SHIFT["by"], self.sd))


def test_an_edited_model_or_table_is_never_answered_from_memory(monkeypatch):
    model, data = Constant(), DATA.copy()

    def check():
        exact = stats.norm.logpdf(data["y"], model.mean[0] + SHIFT["by"], model.sd).sum()
        assert rtjax.log_likelihood(data, model, {}, particles=2) == pytest.approx(exact)

    check()
    model.mean[0] = 1.0
    check()
    monkeypatch.setattr(Constant, "sd", 2.0)
    check()
    monkeypatch.setitem(SHIFT, "by", 3.0)
    check()
    data.loc[3, "y"] = 9.0
    check()


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"scale": 1.0}, "no value for persistence"),
        (TRUE | {"skale": 1.0}, "Did you mean 'scale'"),
        (TRUE | {"scale": -1.0}, "scale = -1.0 is outside"),
        (TRUE | {"scale": np.nan}, "scale = nan is outside"),
        (TRUE | {"scale": [1.0, 2.0]}, "needs the shape"),
        (TRUE | {"scale": "wide"}, "Give numbers"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(rtjax.InputError, match=message):
        rtjax.log_likelihood(DATA, Level(), parameters, particles=2000)


def mean_gradient(data, model, parameters, particles, repeats):
    slope = jax.grad(lambda values, key: rtjax.log_likelihood(data, model, values, particles, key))
    found = jax.jit(lambda keys: jax.lax.map(lambda key: slope(parameters, key), keys))
    slopes = pd.DataFrame(jax.device_get(found(jax.random.split(jax.random.key(0), repeats))))
    return slopes.mean(), slopes.sem()


def test_the_gradient_is_the_kalman_filters_score(float64):
    at = {"persistence": 0.3, "scale": 0.6}
    mean, error = mean_gradient(DATA, Level(), at, 5000, 40)
    exact = pd.Series(jax.grad(kalman)(at), dtype=float)
    assert np.all(np.abs(mean - exact) < 4 * error) and np.all(error < 0.03 * np.abs(exact))


class Deaths:
    """Of 12 people, some die in each of three short steps. Many particles reach zero."""

    def prior(self):
        return numpyro.sample("rate", dist.LogNormal()), numpyro.sample("seen", dist.Uniform())

    def initial(self, params):
        return 12

    def transition(self, params, alive, step):
        def short(alive, dt):
            return numpyro.sample("alive", dist.Binomial(alive, jnp.exp(-params[0] * dt)))

        return substeps(short, alive, 3)

    def observe(self, params, alive, step):
        numpyro.sample("y", dist.Poisson(params[1] * alive))


def test_counts_within_substeps_have_the_exact_likelihood_and_score(float64):
    data, at = pd.DataFrame({"time": range(1, 8), "y": [7, 3, 4, 1, 0, 1, 0]}), {"rate": 0.8, "seen": 0.5}

    def exact(rate, seen):
        alive, forward = np.arange(13), np.eye(13)[12]
        for value in data["y"]:
            forward = (
                forward @ stats.binom.pmf(alive, alive[:, None], np.exp(-rate)) * stats.poisson.pmf(value, seen * alive)
            )
        return np.log(forward.sum())

    mean, error = mean_gradient(data, Deaths(), at, 2000, 30)
    for name in at:
        slope = (exact(**at | {name: at[name] + 1e-6}) - exact(**at)) / 1e-6
        assert abs(mean[name] - slope) < 4 * error[name] < 0.1 * abs(slope)


def test_iterated_filtering_finds_the_exact_maximum_and_profile():
    persistence, scale, logs = surface()
    found = rtjax.maximum_likelihood(DATA, Level(), starts=4, iterations=30, particles=500)
    assert found.reliable and float(kalman(found.parameters)) > logs.max() - 0.15
    assert found.log_likelihood == pytest.approx(float(kalman(found.parameters)), abs=4 * found.se)
    assert len(found.plot().axes) == 4

    values = np.linspace(0.2, 0.98, 9)
    profile = rtjax.profile_likelihood(DATA, Level(), "persistence", values, starts=1, iterations=16, particles=500)
    inside = persistence[logs.max(axis=1) > logs.max() - stats.chi2.ppf(0.95, 1) / 2, 0]
    assert profile.reliable and profile.interval == pytest.approx(inside[[0, -1]], abs=0.04)
    assert profile.plot().axes[0].get_xlabel() == "persistence"

    short = rtjax.profile_likelihood(DATA, Level(), "persistence", values[:5], starts=1, iterations=8, particles=500)
    assert short.interval[1] == np.inf and "open-interval" in [notice.code for notice in short.notices]


def test_a_search_that_is_cut_short_says_so():
    data = DATA.assign(y=6 * DATA["y"])
    assert not rtjax.maximum_likelihood(data, Level(), starts=4, iterations=1, particles=500).reliable


@pytest.mark.heavy
def test_the_kernels_work_under_jit_and_vmap(float64):
    problem, keys = rtjax.bind(DATA, Level()), jax.random.split(jax.random.key(0), 16)
    exact = float(kalman(TRUE))

    def run(kernel, steps, key):
        first, *later = jax.random.split(key, 2)
        return jax.lax.scan(
            lambda s, k: (kernel.step(k, s)[0],) * 2, kernel.init(first, TRUE), jax.random.split(later[0], steps)
        )

    particles = rtjax.kernels.particle_filter(problem, 2000)
    logs = jax.jit(jax.vmap(lambda key: run(particles, 43, key)[0].log_likelihood))(keys)  # three steps too many
    assert special.logsumexp(logs, b=1 / 16) == pytest.approx(exact, abs=4 * stats.sem(logs))

    mixture = rtjax.kernels.mixture_filter(problem, 1)
    assert jax.jit(lambda key: run(mixture, 40, key)[0].log_likelihood)(keys[0]) == pytest.approx(exact)

    persistence, scale, logs = surface()
    weights = special.softmax(logs + stats.norm.logpdf(np.log(scale), -0.5, 0.7))
    chain = rtjax.kernels.pmmh(problem, 200, scale=np.array([0.6, 0.25]))
    draws = jax.jit(jax.vmap(lambda key: run(chain, 200, key)[1].parameters))(keys)
    for name, grid in (("persistence", persistence), ("scale", scale)):
        means = np.mean(draws[name][:, 30:], axis=1)
        assert means.mean() == pytest.approx(np.sum(weights * grid), abs=4 * stats.sem(means))


@pytest.mark.heavy
def test_the_svi_kernel_and_the_program_have_the_exact_gaussian_answers(float64):
    problem = rtjax.bind(DATA[:8], Level(), priors=TRUE)
    exact, keys = float(kalman(TRUE, DATA["y"][:8].to_numpy())), jax.random.split(jax.random.key(0), 200)
    kernel = rtjax.kernels.svi(problem)
    state, info = jax.lax.scan(lambda state, key: kernel.step(key, state, 0.05), kernel.init(), keys)
    assert info.bound[100:].mean() == pytest.approx(exact, abs=0.05)
    assert jax.jit(jax.vmap(kernel.sample, (0, None)))(keys, state)["level"].shape == (200, 8)

    path = np.linspace(-1, 1, 8)
    moves = stats.norm.logpdf(path, TRUE["persistence"] * np.append(0, path[:-1]), TRUE["scale"])
    density = numpyro.infer.util.log_density(rtjax.kernels.program(problem), (), {}, {"x": jnp.asarray(path)})[0]
    assert density == pytest.approx(np.sum(moves + stats.norm.logpdf(DATA["y"][:8], path, 0.5)))


def test_a_built_in_model_is_bound_without_padding():
    model = rtjax.models.SIR(population=1e6)
    problem = rtjax.bind(pd.DataFrame({"day": np.arange(1, 36), "cases": np.arange(35) % 5 + 20}), model, horizon=2)
    assert {len(leaf) for leaf in jax.tree.leaves(problem.series)} == {37}

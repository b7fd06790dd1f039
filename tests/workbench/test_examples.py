"""The models in ``examples/``, against published figures and against filters in plain NumPy."""

import ast
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import rtjax
from examples.boarding_school import BoardingSchool
from examples.consett import Consett
from examples.ricker import Ricker
from examples.weather import Weather
from rtjax.statespace import substeps
from tests.workbench.gaussian import DATA, TRUE, Level, kalman

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
PUBLISHED, PUBLISHED_SE = -104.27, 0.04
MAXIMUM = {"beta": 3.788052948, "rho": 0.0578516364, "eta": 0.58846154}


def log_mean(logs):
    """With its standard error."""
    mean = special.logsumexp(logs, b=1 / len(logs))
    return mean, stats.sem(np.exp(np.array(logs) - mean))


def test_the_examples_are_short_and_import_only_public_names():
    assert len((EXAMPLES / "consett.py").read_text().splitlines()) <= 25
    for file in EXAMPLES.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rtjax"):
                assert node.module == "rtjax.statespace" and {n.name for n in node.names} <= set(
                    rtjax.statespace.__all__
                )


def test_consett_has_the_published_likelihood(shared):
    file = shared / "data/pomp/consett.csv"
    mean, se = log_mean([rtjax.log_likelihood(file, Consett(), MAXIMUM, 5000, seed, end=42 * 7) for seed in range(12)])
    assert mean == pytest.approx(PUBLISHED, abs=3.5 * np.hypot(se, PUBLISHED_SE)) and se < 0.1


@pytest.mark.heavy
def test_ricker_has_the_likelihood_of_a_numpy_filter(shared):
    data, rng, at = (
        pd.read_csv(shared / "data/pomp/ricker.csv"),
        np.random.default_rng(0),
        {"log_r": 3.8, "sigma": 0.3, "phi": 10},
    )

    def by_hand():
        size, total = np.full(5000, 7.0), 0.0
        for value in data["y"]:
            weights = stats.poisson.pmf(value, 10 * size)
            total, size = total + np.log(weights.mean()), rng.choice(size, 5000, p=weights / weights.sum())
            size = size * np.exp(3.8 - size + rng.normal(0, 0.3, 5000))
        return total

    ours, se = log_mean([rtjax.log_likelihood(data, Ricker(), at, 20_000, seed) for seed in range(8)])
    theirs, their_se = log_mean([by_hand() for _ in range(8)])
    assert ours == pytest.approx(theirs, abs=4 * np.hypot(se, their_se))


@pytest.mark.heavy
def test_the_boarding_school_has_the_likelihood_of_a_numpy_filter(shared):
    data, rng = pd.read_csv(shared / "data/pomp/bsflu.csv"), np.random.default_rng(0)
    rates = {"contact": 3.0, "to_bed": 1.0, "unnoticed": 0.1, "out_of_bed": 0.5, "to_class": 0.6}

    def by_hand():
        state, total = np.repeat([[762], [1], [0], [0]], 3000, axis=1), 0.0
        for seen in data[["B", "C"]].to_numpy():
            for _ in range(12):
                hazards = np.stack(np.broadcast_arrays(3.0 * state[1] / 763, 1.1, 0.5, 0.6))
                leaving = rng.binomial(state, 1 - np.exp(-hazards / 12))
                state = state - leaving + [0 * leaving[0], leaving[0], rng.binomial(leaving[1], 1 / 1.1), leaving[2]]
            sizes = np.array([[10.0], [2.0]])
            weights = stats.nbinom.pmf(seen[:, None], sizes, sizes / (sizes + state[2:] + 0.1)).prod(axis=0)
            total, state = total + np.log(weights.mean()), state[:, rng.choice(3000, 3000, p=weights / weights.sum())]
        return total

    ours, se = log_mean([rtjax.log_likelihood(data, BoardingSchool(), rates, 3000, seed) for seed in range(8)])
    theirs, their_se = log_mean([by_hand() for _ in range(8)])
    assert ours == pytest.approx(theirs, abs=4 * np.hypot(se, their_se)) and se < 0.1


def test_substeps_are_not_unrolled():
    def size(steps):
        problem = rtjax.bind(pd.DataFrame({"day": [1, 2], "B": 1, "C": 0}), BoardingSchool(steps=steps))
        program = numpyro.handlers.seed(rtjax.kernels.program(problem), 0)
        return str(jax.make_jaxpr(lambda: numpyro.handlers.trace(program).get_trace()["rt"]["value"])()).count("\n")

    assert size(200) < 1.1 * size(2)


class Diffusing(Level):
    """The same model, with its noise in four parts."""

    def transition(self, params, level, step):
        def short(level, dt):
            return numpyro.sample("x", dist.Normal(level, params[1] * dt**0.5))

        return numpyro.deterministic("level", substeps(short, params[0] * level, 4))


@pytest.mark.heavy
def test_a_gaussian_engine_follows_substeps_exactly():
    fit = rtjax.fit(DATA, Diffusing(), engine="ekf", priors=TRUE, horizon=0)
    assert fit.diagnostics["approximate_log_evidence"] == pytest.approx(float(kalman(TRUE)), rel=1e-5)


@pytest.mark.heavy
def test_a_covariates_effect_is_recovered_from_a_later_start():
    days = np.arange(110)
    weather = pd.DataFrame({"date": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"), "cases": 1})
    weather["temperature"] = 10 + 8 * np.sin(days / 9)
    data = rtjax.simulate(Weather(), like=weather, parameters={"rt_at_10": 1.0, "per_degree": -0.04})
    fit = rtjax.fit(data, Weather(), engine="laplace", start="2024-01-21", end="2024-04-05")
    rt = fit.estimates().query("variable == 'rt'").merge(data, on="date")
    assert fit.reliable and len(rt) == 90 and np.all(np.abs(rt["median"] - rt["true_rt"]) < 4 * rt["sd"])


@pytest.mark.heavy
def test_iterated_filtering_and_pmmh_on_consett(shared):
    data = pd.read_csv(shared / "data/pomp/consett.csv")[:42]
    assert rtjax.maximum_likelihood(data, Consett()).log_likelihood > PUBLISHED - 0.5
    fit = rtjax.fit(data, Consett(), horizon=0)
    assert fit.reliable and fit.diagnostics["rhat"] < 1.05 and fit.tables["convergence"]["ess_bulk"].min() >= 400

"""Kernels, tests' curves, and the checks of settings and rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtjax
from rtjax.core.settings import build, to_plain
from rtjax.errors import InputError
from rtjax.models.screening import Screening
from rtjax.models.screening.binding import LEAD_DAYS
from rtjax.models.screening.process import Process
from tests.screening.programmes import PCR, SEROLOGY, model, observations

KERNELS = {
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "squared-exponential": lambda r: np.exp(-(r**2) / 2),
}


@pytest.mark.parametrize("length", [10, 35, 365])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_process_is_stationary_with_its_kernel(kernel, length):
    carry, push = Process.of(kernel, length)
    np.testing.assert_allclose(carry @ carry.T + np.outer(push, push), np.eye(len(push)), atol=1e-7)
    lags = np.arange(0, 4 * length, length // 5)
    found = [np.linalg.matrix_power(carry, lag)[0, 0] for lag in lags]
    np.testing.assert_allclose(found, KERNELS[kernel](lags / length), atol=0.005)


def test_positivity_is_that_of_people_with_random_times():
    rng, people = np.random.default_rng(0), 200_000
    onset, lasts = (
        np.floor(rng.random(people) + rng.gamma((m / s) ** 2, s**2 / m, people)) for m, s in [(4, 1.5), (14, 5)]
    )
    for within in (np.inf, 7):
        shares = [np.mean((onset <= age) & (age < onset + np.minimum(lasts, within))) for age in range(60)]
        np.testing.assert_allclose(model(**PCR).assay.positive(within)[:60], 0.9 * np.array(shares), atol=0.005)


def test_without_a_duration_nobody_reverts_and_presets_can_be_overridden():
    assert model(test_onset="gamma:17,5").assay.positive()[-1] == pytest.approx(1)
    assert model(test="serology", sensitivity=0.8).assay.positive()[-1] == pytest.approx(0.8)
    assert model(test="serology", test_duration="gamma:60,20").assay.positive()[-1] == 0
    assert model(test="pcr", test_onset="fixed:2").assay.positive()[[1, 2, -1]] == pytest.approx([0, 0.79, 0], abs=1e-3)


@pytest.mark.parametrize(("curve", "after"), [([0, 0.6, 0.3, 0.7, 0.2], 0), ([0, 0.2, 0.8, 0.78], 0.78)])
def test_a_curve_from_a_file_is_kept_as_it_is(tmp_path, curve, after):
    pd.DataFrame({"day": range(len(curve)), "probability": curve}).to_csv(tmp_path / "curve.csv", index=False)
    settings = model(positivity=str(tmp_path / "curve.csv"))
    np.testing.assert_allclose(settings.assay.positive()[: len(curve) + 2], [*curve, after, after], atol=1e-12)
    assert build(Screening, to_plain(settings)) == settings


def test_presets_follow_the_published_curves(shared):
    folder = shared / "data" / "test_sensitivity"
    for test, name in (("pcr", "PCR"), ("antigen", "LFT")):
        published = model(positivity=str(folder / f"hellewell_{name}_curve_summary.csv")).positivity
        np.testing.assert_allclose(model(test=test).assay.positive()[:31], published, atol=0.04)
    fits = pd.read_csv(folder / "iyer_CDFbootstraps.csv").query("isotype == 'IgG'")
    ages = np.array([14, 21, 28, 42, 60])
    published = stats.lognorm(np.exp(fits["log_s"]), scale=np.exp(fits["mu"])).cdf(ages[:, None] + 0.5 - 5).mean(axis=1)
    np.testing.assert_allclose(model(test="serology").assay.positive()[ages], published, atol=0.04)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"population": None}, "needs the setting population"),
        ({"design": "uniform"}, "needs the setting tested_fraction"),
        ({"design": "longitudinal"}, "needs the setting retest_days"),
        ({"positivity": [0, 0.5], "test": "pcr"}, "by itself"),
        ({"positivity": [0, 50]}, "from 0 to 1"),
        ({"positivity": [0, 0]}, "zero on every day"),
        ({"test_duration": "fixed:0"}, "nobody ever tests positive"),
        ({"kernel": "rbf"}, "squared-exponential"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        model(**settings)


@pytest.mark.parametrize(
    ("tested", "positive"), [("5", "6"), ("0", "1"), ("50", "-1"), ("", "2"), ("50", "0.04"), ("30000", "1")]
)
def test_a_bad_row_is_named(tmp_path, tested, positive):
    lines = [f"2024-01-{day:02},50,1" for day in range(1, 21)]
    lines[10] = f"2024-01-11,{tested},{positive}"
    (tmp_path / "tests.csv").write_text("\n".join(["date,tested,positive", *lines]))
    with pytest.raises(InputError, match=r"tests\.csv.* 12\b"):
        rtjax.fit(tmp_path / "tests.csv", model(**PCR))


def test_days_without_tests_are_not_scored_and_the_forecast_repeats_the_week():
    week = [40, 50, 60, 0, 30, 0, 0]
    problem = model(**PCR).bind(observations(week * 3, np.sign(week * 3)), 7)
    np.testing.assert_array_equal(problem.series.mask["positive"][LEAD_DAYS:][:28], np.sign(week * 3 + [0] * 7))
    np.testing.assert_array_equal(problem.series.inputs.tested[LEAD_DAYS + 21 :][[0, 1, 2, 4]], [40, 50, 60, 30])


def test_no_array_grows_with_the_population():
    def shapes(population):
        problem = model(population=population, **SEROLOGY).bind(observations([50] * 30, [1] * 30), 0)
        return jax.tree.map(np.shape, jax.tree.leaves((problem.dynamics, problem.series)))

    assert shapes(100) == shapes(1e9)


@pytest.mark.parametrize("scenario", Screening.scenarios)
def test_simulated_infections_follow_the_stated_rt(scenario):
    settings = model(population=1e7, imports=1, **PCR)
    weights, excess, variance = settings.generation_time.pmf(first_day=1), 0.0, 0.0
    for seed in range(20):
        table = rtjax.simulate(settings, scenario=scenario, seed=seed)
        mean = (table["true_rt"] * np.convolve(table["true_infections"], weights)[:100] + 1)[len(weights) :]
        excess, variance = excess + (table["true_infections"] - mean).sum(), variance + mean.sum() + len(mean) ** 2 / 4
    assert abs(excess) < 4 * np.sqrt(variance)


def test_react_keeps_unknown_results_unknown(shared):
    table = rtjax.datasets.load("react1", shared / "data", where={"region": "England"})
    assert (table["tested"].sum(), table["positive"].sum()) == (2_494_572, 25_284)
    assert table["positive"].isna().sum() == 36

"""The paper's form of sird: its filter against the paper's equations, its second stage, and its estimates."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.inference.ekf import EKF
from rtjax.models.sird import SIRD
from rtjax.models.sird.checks import rrmse
from tests.filters import oracles, outbreaks, support

MODEL = SIRD(population=1e6)
DATA = outbreaks.sird(outbreaks.lockdown(90), seed=0)
by_filter = partial(rtjax.fit, engine="ekf")


@pytest.fixture(scope="module")
def fit():
    return by_filter(DATA, MODEL)


def test_equals_the_papers_equations_in_numpy():
    problem = support.bound(MODEL, DATA[:17])
    beliefs, _ = support.filtered(EKF(), problem)
    means, covariances = oracles.ekf(problem)
    np.testing.assert_allclose(beliefs.mean, means, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(beliefs.covariance, covariances, rtol=1e-6, atol=1e-7)
    assert "gpu_callback" not in support.cuda_program(EKF(), problem)


def test_rt_is_the_trailing_mean_over_all_steps_of_three_days(fit):
    means, _ = oracles.ekf(support.bound(MODEL, DATA[:14]))
    expected = pd.Series(means[:, 5] * means[:, 0] / 1e6).rolling(300, min_periods=1).mean()[99::100]
    np.testing.assert_allclose(support.rows_of(fit)["median"][:10], expected[:10], rtol=1e-4)


def test_follows_the_true_rt_and_says_that_its_intervals_are_tuned(fit):
    rows = support.rows_of(fit).query("kind == 'estimate'")
    truth = DATA.set_index("date")["true_rt"].rolling(3, min_periods=1).mean()[rows.index]
    assert np.abs(rows["median"] - truth).mean() < 0.06
    assert "tuned-intervals" in support.messages(fit)


def test_the_smoother_is_calibrated_on_exact_reports():
    """One outbreak's coverage has an sd of 0.03. The filter alone covers 99.8%, and would fail."""
    found = []
    for seed in range(4):
        data = outbreaks.sird(outbreaks.lockdown(90), seed)
        rows = support.rows_of(
            by_filter(data, SIRD(population=1e6, sensitivity_periods=()), engine=EKF(smooth=True), horizon=0)
        )
        truth = data.set_index("date")["true_rt"].rolling(3, min_periods=1).mean()[rows.index]
        found.append(truth.between(rows["lower_90"], rows["upper_90"]).mean())
    assert 0.85 < np.mean(found) < 0.98


def test_the_sensitivity_band_is_the_estimate_under_other_periods(fit):
    others = [
        by_filter(DATA, SIRD(population=1e6, infectious_period=days, sensitivity_periods=())) for days in (7.04, 10.96)
    ]
    curves = np.array([support.rows_of(one)["median"][:89] for one in (fit, *others)])
    band = fit.tables["sensitivity_band"]
    np.testing.assert_allclose([band["lower"], band["upper"]], [curves.min(axis=0), curves.max(axis=0)], atol=1e-4)
    assert "sensitivity_band" not in others[0].tables


def test_causal_mode_uses_no_later_data_and_the_default_does(fit):
    data = DATA.drop(index=[20, 21])
    short, whole = (
        support.rows_of(by_filter(data, SIRD(population=1e6, causal=True), horizon=0, end=end))
        for end in ("2024-03-10", None)
    )
    np.testing.assert_allclose(short.iloc[:, 3:], whole.loc[short.index].iloc[:, 3:], rtol=1e-9)
    assert pd.Timestamp("2024-01-21") not in whole.index
    cut = support.rows_of(by_filter(DATA, MODEL, horizon=0, end="2024-03-10"))["median"]
    assert abs(cut.iloc[-1] - support.rows_of(fit)["median"][cut.index[-1]]) > 1e-6


def test_causal_mode_refuses_what_looks_ahead():
    with pytest.raises(rtjax.InputError, match="later data"):
        SIRD(population=1e6, causal=True, interpolation="akima")
    with pytest.raises(rtjax.InputError, match="later data"):
        by_filter(DATA, SIRD(population=1e6, causal=True), engine=EKF(smooth=True))


def test_the_forecast_holds_what_came_next():
    truth = DATA.set_index("date")["active"]
    rows = support.rows_of(by_filter(DATA, MODEL, end="2024-03-18", horizon=10), "active").query("kind == 'forecast'")
    assert ((rows["lower_90"] < truth[rows.index]) & (truth[rows.index] < rows["upper_90"])).all()
    assert np.abs(rows["median"] / truth[rows.index] - 1).max() < 0.15


def test_rrmse_is_equation_33(fit):
    assert rrmse(np.array([0.0, 10, 20, 4]), np.array([3.0, 11, 16, 4])) == pytest.approx((0.01 + 0.04) / 4)
    errors = fit.tables["rrmse"].set_index("variable")["rrmse"]
    assert errors["active"] < 1e-5
    assert errors["total"] == pytest.approx(errors[:-1].sum())


def test_days_without_cases_have_no_rt():
    quiet = np.zeros(6, int)
    data = support.frame(*(np.r_[quiet, DATA[name][:70]] for name in ("active", "recovered", "deaths")))
    assert support.rows_of(by_filter(data, MODEL)).index[0] == pd.Timestamp("2024-01-07")


def test_warns_when_the_data_contradict_the_period(fit):
    assert "period-mismatch" not in support.messages(fit)
    wrong = by_filter(DATA, SIRD(population=1e6, infectious_period=3))
    assert "about 9 days" in support.messages(wrong)["period-mismatch"]

"""The Cori and Wallinga-Teunis baselines."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtjax
from rtjax.contracts.posterior import STATISTICS
from rtjax.errors import InputError

BOTH = ["cori", "wallinga-teunis"]
WEIGHTS = [0, 0.5, 0.3, 0.2]
CASES = [3, 5, 4, 8, 9, 12, 10, 15, 21, 18, 25, 30, 28, 24, 20, 22, 15, 12, 9, 10, 6]


def frame(**columns):
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(next(iter(columns.values()))))} | columns)


def fit(data, model, horizon=0, **settings):
    return rtjax.fit(data, model, settings={"generation_time": WEIGHTS} | settings, horizon=horizon)


def rows(fitted, variable="rt"):
    return fitted.estimates().query("variable == @variable").set_index("date")


def flu(shared, model):
    folder = shared / "data" / "epiestim"
    data, weights = folder / "Flu2009_incidence.csv", folder / "Flu2009_si_distr.csv"
    found = rows(rtjax.fit(data, model, generation_time=str(weights), columns={"cases": "I"}))
    reference = pd.read_csv(shared / "reference" / f"epiestim_flu2009_{model.replace('-', '_')}.csv")
    assert ((found.index - pd.Timestamp("2009-04-26")).days == reference["t_end"]).all()
    return found, reference


def test_cori_matches_epiestim(shared):
    found, reference = flu(shared, "cori")
    np.testing.assert_allclose(found[list(STATISTICS)], reference.iloc[:, 2:], atol=1e-9, rtol=0)


def test_wallinga_teunis_matches_epiestim(shared):
    found, reference = flu(shared, "wallinga-teunis")
    np.testing.assert_allclose(found["mean"], reference["mean"], atol=1e-9, rtol=0)


def test_imports_infect_but_are_not_offspring():
    data = frame(cases=[0] + [6] * 19, imported=[4] * 20)
    last = rows(fit(data, "cori")).iloc[-1]
    posterior = stats.gamma(1 + 7 * 6, scale=1 / (0.2 + 7 * 10))
    assert (last["mean"], last["upper_95"]) == pytest.approx((posterior.mean(), posterior.ppf(0.975)))
    assert rows(fit(data, "wallinga-teunis")).loc["2024-01-14", "mean"] == pytest.approx(0.6)


def test_wallinga_teunis_spread_is_that_of_random_trees():
    # Each of three days' ten cases picks an infector from one given day with chance 0.5, 0.3 and 0.2.
    middle = rows(fit(frame(cases=[10] * 20), "wallinga-teunis", window=1, draws=4000)).loc["2024-01-10"]
    assert middle["sd"] == pytest.approx(np.sqrt(10 * (0.25 + 0.21 + 0.16)) / 10, rel=4 / np.sqrt(2 * 4000))


@pytest.mark.parametrize("model", BOTH)
def test_a_delay_moves_rt_back_by_its_mean(model):
    plain, moved = rows(fit(frame(cases=CASES), model)), rows(fit(frame(cases=CASES), model, delay="gamma:4.2,2"))
    assert (moved.index == plain.index - pd.Timedelta(days=4)).all()
    np.testing.assert_allclose(moved["mean"], plain["mean"])


def test_cori_forecasts_from_its_last_window():
    fitted = fit(frame(cases=CASES), "cori", horizon=3, draws=4000)
    ahead = rows(fitted, "cases").query("kind == 'forecast'")
    expected = rows(fitted)["mean"].iloc[-1] * (0.5 * 6 + 0.3 * 10 + 0.2 * 9)
    assert len(ahead) == 3
    assert ahead["mean"].iloc[0] == pytest.approx(expected, abs=4 * ahead["sd"].iloc[0] / np.sqrt(4000))


def test_a_missing_day_is_not_a_zero():
    fitted = fit(frame(cases=[100.0] * 15 + [np.nan] + [100.0] * 5), "cori")
    assert rows(fitted)["mean"].iloc[-1] == pytest.approx(601 / 600.2)
    assert "interpolated" in [notice.code for notice in fitted.notices]


def test_weekly_rows_are_forecast_as_weeks():
    weekly = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=8, freq="7D"), "cases": 700})
    ahead = rows(fit(weekly, "cori", horizon=14), "cases").query("kind == 'forecast'")
    assert list(ahead.index) == list(pd.to_datetime(["2024-03-03", "2024-03-10"]))
    np.testing.assert_allclose(ahead["median"], 700, rtol=0.03)


@pytest.mark.parametrize("model", BOTH)
def test_positives_serve_as_cases_and_corrections_are_cleaned(model):
    expected = rows(fit(frame(cases=CASES), model))["mean"]
    np.testing.assert_allclose(rows(fit(frame(tested=[50] * 21, positive=CASES), model))["mean"], expected)
    assert rows(fit(frame(cases=[*CASES[:10], -4, *CASES[11:]]), model))["lower_95"].min() >= 0


@pytest.mark.parametrize("model", BOTH)
def test_a_window_longer_than_the_data_is_refused(model):
    with pytest.raises(InputError, match="shorter window"):
        fit(frame(cases=CASES), model, window=21)


def test_they_do_not_import_jax():
    code = "import sys, rtjax.baselines.cori, rtjax.baselines.wallinga_teunis; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_latest_wallinga_teunis_rt_is_not_one_that_the_datas_end_has_lowered():
    fit = rtjax.fit(frame(cases=[1000] * 60), "wallinga-teunis", generation_time="gamma:4.7,2.9")
    assert fit.latest()["rt"].item() == pytest.approx(1, abs=0.03)

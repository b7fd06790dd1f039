import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.data.reading import read
from rtjax.models import Renewal
from rtjax.models.renewal.simulation import outbreak

pytestmark = pytest.mark.slow

TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:4,2"}
MODEL = Renewal(**TIMES, covariates=["term"])
TERM = 1.0 * (np.arange(64) % 20 < 10)


@pytest.fixture(scope="module")
def data():
    """Terms multiply Rt by 1.5. The last 14 rows have no counts."""
    rng = np.random.default_rng(0)
    rt = np.append(np.ones(30), 0.8 * 1.5**TERM)
    infections, _ = outbreak(rt, MODEL.generation_time.pmf(first_day=1), 500, rng)
    cases = rng.poisson(np.convolve(infections, MODEL.delay.pmf())[30:94]).astype(float)
    cases[50:] = np.nan
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=64), "cases": cases, "term": TERM})


def rt_of(fit):
    return fit.estimates().query("variable == 'rt'")["median"].to_numpy()


def test_an_effect_is_recovered_and_the_forecast_follows_the_stated_values(data):
    fit = rtjax.fit(data, MODEL)
    (effect,), rt = fit.tables["covariates"].itertuples(), rt_of(fit)
    assert fit.reliable and 1.3 < effect.lower_90 < 1.5 < effect.upper_90 < 1.75
    assert rt[:50] == pytest.approx(0.8 * 1.5 ** TERM[:50], abs=0.12)
    assert rt[50] / rt[49] == pytest.approx(1 / effect.rt_ratio, rel=0.1)
    assert rt[60] / rt[59] == pytest.approx(effect.rt_ratio, rel=0.1)
    assert not {notice.code for notice in fit.notices} & {"covariate-held", "covariate-filled"}

    closed = fit.forecast(covariates={"term": 0})
    opened = fit.forecast(covariates={"term": {"2024-02-20": 0, "2024-02-23": 1}})
    ratios = (opened.posterior.series["rt"] / closed.posterior.series["rt"])[:, :, 50:]
    np.testing.assert_allclose(ratios, np.exp(fit.posterior.parameters["covariate_effect"] * (np.arange(14) >= 3)))
    assert closed.posterior.parameters["infections_averted"].min() > 0
    assert "covariate-held" in {notice.code for notice in fit.forecast(30).notices}
    assert "covariate-held" not in {notice.code for notice in fit.forecast(30, covariates={"term": 0}).notices}


def test_the_forecast_holds_the_last_value_unless_one_is_stated(data):
    held = MODEL.bind(read(data[:50], MODEL.needs), 14)
    stated = Renewal(**TIMES, covariates="term", covariate_forecast="0.25").bind(read(data, MODEL.needs), 14)
    for problem, change in ((held, 0), (stated, -0.75)):
        values = problem.series.inputs.covariates[49:64, 0]
        assert values[1:] - values[0] == pytest.approx([change] * 14)


def test_a_weekly_value_holds_for_the_days_of_its_row():
    weekly = pd.DataFrame({"date": pd.date_range("2024-01-06", periods=6, freq="7D"), "cases": 50, "term": range(6)})
    values = MODEL.bind(read(weekly, MODEL.needs), 0).series.inputs.covariates[:42, 0]
    assert (values + 2.5).tolist() == np.repeat(range(6), 7).tolist()


def test_wrong_covariates_are_named(data):
    with pytest.raises(rtjax.InputError, match="'term' never changes"):
        rtjax.fit(data.assign(term=1), MODEL)
    with pytest.raises(rtjax.InputError, match="covariate 'term'"):
        rtjax.fit(data.drop(columns="term"), MODEL)
    with pytest.raises(rtjax.InputError, match="one value for each"):
        Renewal(**TIMES, covariates=["term"], covariate_forecast=[0, 1])


def test_a_window_leaves_out_the_earlier_rows(data):
    model = Renewal(**TIMES, window=28)
    assert model.bind(read(data.drop(columns="term"), model.needs), 0).fitted_steps == 28

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rtjax import InferenceError
from rtjax.contracts.posterior import QUANTILES, STATISTICS
from rtjax.data.observations import Calendar
from rtjax.results.checks import require_finite
from rtjax.results.text import csv_bytes, csv_cell
from tests.results.made_up import DAYS, FIRST, HORIZON, ODD_GROUPS, PARTIAL, UNRELIABLE, made_up

CONTRACT = "date,variable,group,kind,mean,sd,lower_95,lower_90,lower_50,median,upper_50,upper_90,upper_95"


def test_the_table_has_the_contracts_columns_and_numpys_statistics():
    fit = made_up(ODD_GROUPS)
    table = fit.estimates()
    assert ",".join(table.columns) == CONTRACT
    assert list(table["variable"].unique()) == ["rt", "growth_rate", "cases", "susceptibles"]
    rows = table[(table["variable"] == "rt") & (table["group"] == "=1+1")]
    draws = fit.posterior.series["rt"][..., 1].reshape(1000, -1)
    np.testing.assert_allclose(rows[list(QUANTILES)].T, np.quantile(draws, list(QUANTILES.values()), axis=0))
    np.testing.assert_allclose(rows[["mean", "sd"]].T, [draws.mean(axis=0), draws.std(axis=0, ddof=1)])
    assert list(rows["kind"]) == ["estimate"] * (DAYS - PARTIAL) + ["partial"] * PARTIAL + ["forecast"] * HORIZON
    assert rows["date"].iloc[0] == pd.Timestamp("2022-01-08")


def test_a_closed_form_replaces_the_draws_summary_and_days_without_a_value_have_no_row():
    exact = np.tile(np.arange(len(STATISTICS), dtype=float), (DAYS + HORIZON, 1))
    exact[:7] = np.nan
    rt = made_up(dated=False, exact={"rt": exact}).estimates().query("variable == 'rt'")
    assert list(rt["date"]) == list(range(8, DAYS + HORIZON + 1))
    assert (rt["median"] == STATISTICS.index("median")).all()


def test_the_headline_is_of_the_last_well_informed_day():
    fit = made_up()
    latest = fit.latest().iloc[0]
    assert latest["date"] == pd.Timestamp(FIRST + DAYS - PARTIAL - 1, unit="D")
    assert latest["probability_above_1"] == pytest.approx(stats.norm.cdf(1), abs=4 * np.sqrt(0.84 * 0.16 / 1000))
    assert latest["doubling_time"] == pytest.approx(np.log(2) / 0.05)
    for words in ("Rt on 2022-02-11", "P(Rt > 1)", "likely growing", "Doubling time", "14 days", "A backlog"):
        assert words in repr(fit)
    assert "UNRELIABLE" not in repr(fit)


def test_a_weekly_forecast_says_that_it_is_a_total():
    series = made_up().posterior.series
    assert "Forecast cases, 2022-02-23" in repr(made_up())
    series["cases"][:, :, np.arange(DAYS + HORIZON) % 7 != 4] = np.nan
    assert "Forecast cases, 7 days to 2022-02-23" in repr(made_up(series=series))


def test_a_falling_epidemic_has_a_halving_time():
    series = made_up().posterior.series
    text = repr(made_up(series={"rt": series["rt"] / 2, "growth_rate": -2 * series["growth_rate"]}))
    assert "Halving time" in text and "6.9 days" in text and "under 1% (declining)" in text


def test_an_unreliable_fit_says_so_in_a_terminal_and_a_notebook():
    fit = made_up(notices=(UNRELIABLE,))
    assert not fit.reliable
    assert "UNRELIABLE" in repr(fit) and "UNRELIABLE" in fit._repr_html_()
    assert "<i>" not in fit._repr_html_() and "<u>" not in fit._repr_html_()


def test_a_sensitivity_band_is_never_called_an_interval():
    fit = made_up()
    band = pd.DataFrame({"day": fit.posterior.days, "variable": "rt", "lower": 0.5, "upper": 2.5})
    assert "0.50 to 2.50 (not a credible interval)" in repr(made_up(tables={"sensitivity_band": band}))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_draw_that_is_not_finite_is_refused_with_its_date(value):
    posterior = made_up().posterior
    posterior.series["cases"][:, :, 0] = np.nan
    require_finite(posterior, Calendar())
    posterior.series["cases"][1, 3, 2] = value
    with pytest.raises(InferenceError, match="cases that are not finite, on 2022-01-10"):
        require_finite(posterior, Calendar())


def test_no_rt_at_all_and_broken_parameters_are_refused():
    posterior = made_up().posterior
    with pytest.raises(InferenceError, match="scale"):
        require_finite(replace(posterior, parameters={"scale": np.full((1, 2), np.nan)}), Calendar())
    posterior.series["rt"][:] = np.nan
    with pytest.raises(InferenceError, match="no estimate"):
        require_finite(posterior, Calendar())


def test_text_that_a_spreadsheet_would_run_is_marked_and_stays_distinct():
    names = ["=1+1", "'=1+1", "+a", "-a", "@a", " =a", "\ta", "-5", "70+", "NA", "007"]
    cells = [csv_cell(name) for name in names]
    assert cells == [f"'{name}" for name in names[:7]] + names[7:]
    table = pd.DataFrame({"=h": ["=1+1", "'=1+1", None], "x": [-1.5, 1e7 + 1, np.nan]})
    assert csv_bytes(table) == b"'=h,x\n'=1+1,-1.5\n''=1+1,10000001\n,\n"

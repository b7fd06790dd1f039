"""Simulated outbreaks of the kinds on which a narrower model was confidently wrong.

All but the sporadic ones have at most 50 days, and those about 100, so that they share compiled code.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import softmax

import rtjax
from rtjax.models import Renewal
from rtjax.models.renewal.simulation import outbreak

pytestmark = pytest.mark.slow

MODEL = Renewal(generation_time="gamma:4.7,2.9", delay="gamma:7,3.5")
OMICRON = Renewal(generation_time="gamma:3.3,2.4", delay="gamma:6,3")
GENERATION, DELAY = MODEL.generation_time.pmf(first_day=1), MODEL.delay.pmf()


def table(cases):
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(cases)), "cases": cases})


def fitted(cases, **options):
    return rtjax.fit(table(cases), MODEL, cumulative=False, **options)


def real(shared, name, model=MODEL):
    return rtjax.fit(shared / "field" / "failing" / f"{name}.csv", model, cumulative=False)


def rows(fit, variable):
    return fit.estimates().query("variable == @variable").reset_index(drop=True)


def codes(fit):
    return {notice.code: notice.message for notice in fit.notices}


def rt_of_growth(rate):
    return 1 / (np.exp(-rate * np.arange(len(GENERATION))) @ GENERATION)


def reports(rt, level, seed=0):
    """Of an outbreak that has had this Rt, after a month at 1."""
    rng = np.random.default_rng(seed)
    infections, _ = outbreak(np.append(np.ones(30), rt), GENERATION, level, rng)
    return rng.poisson(np.convolve(infections, DELAY)[30 : 30 + len(rt)])


def test_the_first_ten_days_show_fast_growth_which_the_forecast_carries_on():
    fit = fitted(np.random.default_rng(0).poisson(1.2 * np.exp(0.42 * np.arange(10))))
    (latest,), rt = fit.latest().itertuples(), rows(fit, "rt")
    assert fit.reliable and 2 < latest.lower_90 < rt_of_growth(0.42) < latest.upper_90
    assert rt["median"][9 + 7] > 1.8
    assert np.abs(np.diff(np.log(rt.upper_90 / rt.lower_90)[8:])).max() < 0.15


def test_a_young_outbreaks_forecast_holds_both_lasting_growth_and_testing_that_has_caught_up():
    trend = 1.5 * np.exp(0.3 * np.arange(21))
    fit = fitted(np.random.default_rng(2).poisson(trend[:14]), horizon=7)
    lower, median, upper = np.quantile(fit.posterior.series["cases"][..., 14:].sum(axis=-1), [0.05, 0.5, 0.95])
    assert lower < 7 * trend[13] < median < trend[14:].sum() < upper


def test_an_outbreak_that_begins_after_weeks_of_nothing_is_growing_fast():
    days = np.arange(45)
    fit = fitted(np.random.default_rng(1).poisson(np.exp(0.3 * (days - 30))) + (days == 9))
    (latest,) = fit.latest().itertuples()
    assert fit.reliable and 1.8 < latest.lower_90 < rt_of_growth(0.3) < latest.upper_90


def test_an_outbreak_that_rises_and_dies_out_was_above_one_at_first():
    fit = fitted(np.random.default_rng(0).poisson(40 * np.exp(-0.5 * ((np.arange(50) - 14) / 5) ** 2)))
    rt = rows(fit, "rt")
    assert fit.reliable and rt.lower_90[1] > 1 and rt.upper_90[14] < 1
    assert len(fit.tables["fitted_data"]) == 50 and rows(fit, "cases")["median"].iloc[-1] == 0


def test_a_surge_in_the_last_row_is_kept_named_and_within_the_forecast():
    fit = fitted([*reports(np.ones(44), 40), 400])
    tomorrow = rows(fit, "cases").iloc[45]
    assert fit.tables["fitted_data"].cases.iloc[-1] == 400 and "2024-02-14" in codes(fit)["surge-or-backlog"]
    assert tomorrow.lower_90 < 45 and tomorrow.upper_90 > 350


def test_counts_whose_jumps_are_taken_for_noise_say_so():
    rng = np.random.default_rng(0)
    erratic, ordinary = (rng.negative_binomial(size, size / (size + 200), 40) + 1 for size in (0.3, 10))
    assert "erratic-counts" in codes(fitted(erratic, clean=False)) and "erratic-counts" not in codes(fitted(ordinary))


def test_clean_false_takes_every_row_as_it_is():
    fit = fitted([*reports(np.ones(44), 40), 400], clean=False)
    assert not {"surge-or-backlog", "backlog"} & set(codes(fit))
    assert np.median(fit.posterior.parameters["cases_overdispersion"]) > 0.3


def test_one_import_on_the_last_day_changes_neither_prior_nor_evidence():
    data = table(reports(np.full(45, 1.1), 30))
    without, one = (rtjax.fit(own, MODEL).evidence for own in (data, data.assign(imported=1 * (data.index == 44))))
    assert abs(one.log - without.log) < 4 * np.hypot(one.se, without.se) < 1


def test_noise_in_transmission_is_told_from_noise_in_reporting():
    rng, model = np.random.default_rng(0), Renewal(generation_time="gamma:4.7,2.9", delay="gamma:2,1")
    found = []
    for transmission, reporting in ((0.6, 0.01), (0.01, 0.4)):
        infections = [500] * len(GENERATION)
        for _ in range(100):
            mean = GENERATION[1:] @ infections[: -len(GENERATION) : -1]
            infections.append(rng.poisson(mean * rng.gamma(transmission**-2, transmission**2)))
        due = np.convolve(infections, model.delay.pmf())[len(GENERATION) :][:100]
        parameters = rtjax.fit(
            table(rng.poisson(due * rng.gamma(reporting**-2, reporting**2, 100))), model
        ).parameters()
        found.append(
            parameters.set_index("parameter")["median"][["transmission_overdispersion", "cases_overdispersion"]]
        )
    assert found[0].tolist() == pytest.approx([0.6, 0.0], abs=0.15)
    assert found[1].tolist() == pytest.approx([0.0, 0.4], abs=0.1)


def test_three_sharp_changes_are_each_followed():
    truth = np.repeat([1.3, 0.7, 1.35, 0.8], 25)
    fit = fitted(reports(truth, 2000))
    errors = (rows(fit, "rt")["median"][:100] - truth).to_numpy().reshape(4, 25)
    assert np.abs(errors[:, 7:19]).max() < 0.06
    assert fit.posterior.parameters["sharp_changes"].mean() > 2.5


@pytest.mark.parametrize("trickle", [0, 0.02])
def test_reports_on_irregular_days_are_sums_in_fit_and_forecast(trickle):
    rng, daily = np.random.default_rng(0), reports(np.full(100, 1.1), 200)
    ends = np.arange(6, 100, 7) if trickle else np.cumsum([6, 9, 4, 15, 7, 3, 21, 8, 6, 11, 7])
    cases = rng.binomial(daily, trickle) * (rng.random(100) < 0.4)
    cases[ends] += np.diff(np.cumsum(daily - cases)[ends], prepend=0)
    fit = fitted(cases)
    assert fit.reliable and rows(fit, "rt")["median"][:100].to_numpy() == pytest.approx(1.1, abs=0.07)
    forecast = rows(fit, "cases").query("kind == 'forecast'")
    assert len(forecast) == 2 and forecast["median"].iloc[0] == pytest.approx(1.15 * daily[-9:-2].sum(), rel=0.25)


def test_suppressed_counts_are_fitted_as_ranges():
    cases = reports(np.repeat([0.8, 1.3], [20, 25]), 8, seed=2)
    hidden = fitted(np.where(cases < 5, "<5", cases.astype(str)))
    ours, exact = rows(hidden, "rt")[:45], rows(fitted(cases), "rt")[:45]
    assert 0.3 < np.mean(cases < 5) < 0.8
    assert (np.abs(ours["median"] - exact["median"]) / exact.sd).mean() < 0.5


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "times", "rt", "forecast"),
    [
        ("iran_first_10days", "CV", (3, 7.7), None),
        ("new_outbreak_10days", "CV", (3.8, 6.4), None),
        ("kazakhstan_sporadic", "OM", (0.95, 1.2), (500, 1200)),
        ("micronesia_sporadic", "OM", (0.6, 1.15), None),
        ("seychelles_sporadic", "OM", (0.8, 1.15), None),
        ("uk_weekly_with_trickle", "OM", (0.9, 1.15), (24_000, 33_000)),
    ],
)
@pytest.mark.agreement
def test_real_outbreaks_agree_with_peers_or_with_their_sums(shared, name, times, rt, forecast):
    fit = real(shared, name, MODEL if times == "CV" else OMICRON)
    assert fit.reliable and rt[0] < fit.latest().rt[0] < rt[1]
    assert not forecast or forecast[0] < rows(fit, "cases").query("kind == 'forecast'")["median"].iloc[0] < forecast[1]


@pytest.mark.heavy
@pytest.mark.agreement
def test_italys_take_off_has_the_rt_of_a_poisson_regression_on_its_last_two_weeks(shared):
    fit = real(shared, "italy_takeoff")
    cases, days = fit.tables["fitted_data"]["cases"].to_numpy()[-14:], np.arange(14)
    rate = brentq(lambda rate: softmax(rate * days) @ days - cases @ days / cases.sum(), 0, 2)
    (latest,) = fit.latest().itertuples()
    assert fit.reliable and 2 < latest.lower_90 < rt_of_growth(rate) < latest.upper_90
    assert 1 / 1.5 < latest.rt / rt_of_growth(rate) < 1.5


@pytest.mark.heavy
@pytest.mark.agreement
def test_koreas_one_high_day_leaves_room_for_the_peers_rt_and_for_the_days_that_followed(shared):
    """EpiNow2 gives 1.5. Whether that day is a backlog is open, so our median is 1.06 to 1.22 by seed."""
    fit = real(shared, "korea_takeoff")
    (latest,) = fit.latest().itertuples()
    assert fit.reliable and "surge-or-backlog" in codes(fit)
    assert 0.95 < latest.rt < 1.5 and 1.8 < latest.upper_90 < 2.6
    assert rows(fit, "cases").query("kind == 'forecast'")["upper_90"].iloc[0] > 100


@pytest.mark.heavy
@pytest.mark.agreement
def test_finlands_weekly_reports_go_on_at_about_700(shared):
    """Its weeks are so rough that the forecast is skewed, with a median well below its mean."""
    fit = real(shared, "finland_weekly", OMICRON)
    week = rows(fit, "cases").query("kind == 'forecast'").iloc[0]
    assert fit.reliable and 0.8 < fit.latest().rt[0] < 1.15
    assert 500 < week["mean"] < 900 and 400 < week["median"] < 900 and week.lower_90 < 700 < week.upper_90


def test_superspreading_and_late_testing_together_do_not_hide_a_plain_wave(shared):
    """RtEval's simulated series has a lower peak with both, at which Rt is nearly flat and its error is 0.14."""
    folder = shared / "data" / "rteval_simulated"
    rows_read = pd.read_csv(folder / "cases.csv").dropna()
    fit = rtjax.fit(
        pd.DataFrame({"day": rows_read["day"], "cases": rows_read["daily_reports"]}),
        generation_time=folder / "generation.csv",
        delay=folder / "reporting_delay.csv",
        settings={"incubation": folder / "incubation.csv"},
    )
    found = rows(fit, "rt").query("kind != 'forecast'")["median"].to_numpy()
    assert np.abs(found - pd.read_csv(folder / "rt.csv")["Rt"].to_numpy()).mean() < 0.08

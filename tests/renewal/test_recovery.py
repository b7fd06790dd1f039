"""Fits of simulated outbreaks. All have about 100 days, so that they share compiled code."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.contracts.components import Run
from rtjax.models import Renewal
from rtjax.models.renewal.simulation import outbreak

pytestmark = pytest.mark.slow

TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
MODEL = Renewal(**TIMES)


def rows(fit, variable):
    table = fit.estimates()
    return table[table.variable == variable].set_index("date")


def score(fit, data, days=slice(None)):
    rt, truth = rows(fit, "rt").iloc[: len(data)][days], data.true_rt.to_numpy()[days]
    return np.abs(rt["median"] - truth).mean(), ((rt.lower_90 <= truth) & (truth <= rt.upper_90)).mean()


@pytest.fixture(scope="module")
def data():
    return rtjax.simulate(MODEL, seed=1)


@pytest.fixture(scope="module")
def plain(data):
    return rtjax.fit(data, MODEL)


def test_a_lockdown_is_followed(data, plain):
    error, coverage = score(plain, data)
    assert error < 0.05 and coverage > 0.8
    assert plain.posterior.parameters["change_day"].mean() == pytest.approx(43, abs=3)
    assert plain.posterior.parameters["cases_weekday"][0].mean(axis=0)[[0, 6]] == pytest.approx([1.15, 0.75], abs=0.12)
    assert plain.reliable and {notice.code for notice in plain.notices} <= {"chains-used"}
    assert len(np.unique(plain.posterior.parameters["rt_amplitude"])) >= 400


def test_outputs_are_dated_and_consistent(plain):
    rt = rows(plain, "rt")
    assert rt.kind.tolist() == ["estimate"] * 94 + ["partial"] * 6 + ["forecast"] * 14  # the median delay is 6 days
    assert set(plain.estimates().variable) == {"rt", "infections", "growth_rate", "cases"}
    generation_time = MODEL.generation_time.pmf(first_day=1)
    growth = rows(plain, "growth_rate")["median"].to_numpy()
    implied = 1 / (np.exp(-np.outer(growth, np.arange(len(generation_time)))) @ generation_time)
    assert implied == pytest.approx(rt["median"].to_numpy(), rel=0.005)


def test_missing_days_are_not_zeros(data):
    fit = rtjax.fit(data.drop(index=range(20, 30)), MODEL)
    assert score(fit, data)[0] < 0.05
    assert rows(fit, "cases")["median"].iloc[20:30].sum() == pytest.approx(data.cases[20:30].sum(), rel=0.15)


def test_weekly_rows_are_sums_in_fit_and_forecast(data, plain):
    weekly = data.iloc[2:].set_index("date").cases.resample("W-TUE").sum().reset_index()
    fit = rtjax.fit(weekly, MODEL)
    cases = rows(fit, "cases")
    assert list(cases.index) == list(pd.date_range(weekly.date[0], periods=16, freq="7D"))
    assert cases["median"].to_numpy()[:14] == pytest.approx(weekly.cases.to_numpy(), rel=0.2)
    assert cases["median"].iloc[14] == pytest.approx(rows(plain, "cases")["median"].iloc[100:107].sum(), rel=0.25)
    assert score(fit, data.iloc[2:])[0] < 0.07


def test_a_monday_that_carries_the_weekend_is_a_sum(data):
    carried = data.assign(cases=np.where(data.date.dt.day_of_week >= 5, 0, data.cases))
    mondays = carried.index[(carried.date.dt.day_of_week == 0) & (carried.index > 1)]
    carried.loc[mondays, "cases"] = data.cases.rolling(3).sum()[mondays].astype(int)
    fit = rtjax.fit(carried, MODEL)
    assert score(fit, data)[0] < 0.05
    forecast = rows(fit, "cases").query("kind == 'forecast'")["median"]
    assert forecast["2024-04-15"] > 2 * forecast["2024-04-16"]
    assert forecast.get("2024-04-14", 0) == 0


@pytest.mark.parametrize("change", [5000, -2000])
def test_a_dump_or_correction_does_not_bend_rt(data, plain, change):
    fit = rtjax.fit(data.assign(cases=data.cases + change * (data.index == 70)), MODEL)
    assert np.abs(rows(fit, "rt")["median"] - rows(plain, "rt")["median"]).iloc[:100].max() < 0.04
    assert any("2024-03-11" in notice.message for notice in fit.notices)


def test_data_that_begin_with_their_surveillance_do_not_inflate_rt(data):
    begun = np.convolve(data.true_infections, MODEL.delay.pmf())[:100]
    fit = rtjax.fit(data.assign(cases=np.random.default_rng(0).poisson(begun)), MODEL)
    assert rows(fit, "rt")["median"].iloc[:10].max() < 1.35 + 0.2


def test_a_fast_outbreak_does_not_explode_in_the_forecast():
    growing = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=70), "cases": np.exp(np.arange(70) / 8) // 1})
    rt = rows(rtjax.fit(growing, MODEL, horizon=56, cumulative=False), "rt")
    assert rt["median"].iloc[60] == pytest.approx(1.7, abs=0.12)
    assert rt.upper_90.max() < 3 and rt["median"].iloc[-1] < 1.3


def test_imports_cause_infections_but_are_not_caused_locally():
    rng, generation_time = np.random.default_rng(0), MODEL.generation_time.pmf(first_day=1)
    imported, local = rng.poisson(20, 160), np.zeros(160, int)
    for day in range(1, 160):
        local[day] = rng.poisson(0.5 * np.convolve(imported + local, generation_time)[day])
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=100), "cases": local[60:]})
    model = Renewal(**TIMES | {"delay": "fixed:0"})
    assert rows(rtjax.fit(table.assign(imported=imported[60:]), model), "rt")["median"][
        :100
    ].to_numpy() == pytest.approx(0.5, abs=0.08)
    assert rows(rtjax.fit(table, model), "rt")["median"].mean() > 0.9


def test_further_signals_lower_the_error():
    joint = Renewal(**TIMES, admission_delay="gamma:10,4", positive_delay="gamma:11,5", reporting_rate=0.02)
    errors, ratios = [], []
    for seed in range(3):
        data = rtjax.simulate(joint, scenario="waves", seed=seed)
        data["admissions"] = data.admissions.rolling(7).sum().where(data.index % 7 == 6)
        fit = rtjax.fit(data, joint)
        errors.append([score(fit, data)[0], score(rtjax.fit(data, MODEL), data)[0]])
        ratio = rows(fit, "admissions_ratio").iloc[50]
        ratios.append((ratio["mean"] - 0.1 / 0.02) / ratio.sd)
    assert np.mean(errors, axis=0)[0] < 0.8 * np.mean(errors, axis=0)[1]
    assert abs(np.mean(ratios)) < 3 / np.sqrt(3)
    prevalence = rows(fit, "prevalence")["median"].iloc[:100]
    assert prevalence.mean() == pytest.approx((data.positive / data.tested).mean(), rel=0.1)
    assert (np.diff(rows(fit, "admissions").index) == np.timedelta64(7, "D")).all()


def test_known_truncation_gives_a_nowcast_and_no_false_fall():
    model = Renewal(**TIMES, truncation="gamma:4,3")
    data = rtjax.simulate(model, scenario="constant", seed=2)
    fit, naive = rtjax.fit(data, model), rtjax.fit(data, Renewal(**TIMES, clean=False))
    assert rows(naive, "rt")["median"].iloc[99] < 0.9
    assert rows(fit, "rt")["median"].iloc[99] == pytest.approx(1.1, abs=0.07)
    nowcast, last = rows(fit, "cases").iloc[92:100], data.iloc[92:]
    assert (nowcast.lower_95.to_numpy() >= last.cases).all()
    assert (
        (nowcast.lower_95.to_numpy() <= last.true_cases) & (last.true_cases <= nowcast.upper_95.to_numpy())
    ).sum() >= 6

    rng, delay = np.random.default_rng(0), model.truncation.pmf()
    triangle = pd.DataFrame(
        [
            (date, date + pd.Timedelta(days=late), count)
            for date, total in zip(data.date, data.true_cases, strict=True)
            for late, count in enumerate(rng.multinomial(total, delay))
        ],
        columns=["date", "report_date", "cases"],
    )
    learned = rtjax.fit(triangle[triangle.report_date <= data.date.max()], MODEL)
    assert rows(learned, "rt")["median"].iloc[99] == pytest.approx(1.1, abs=0.07)
    assert rows(learned, "cases")["median"].iloc[92:100].sum() == pytest.approx(last.true_cases.sum(), rel=0.07)


def test_uncertain_times_widen_the_intervals(data, plain):
    fit = rtjax.fit(data, Renewal(**TIMES, generation_time_uncertainty=(1.0, 0.5), delay_uncertainty=(1.5, 0.5)))
    early = rows(fit, "rt").iloc[20]
    # Rt = 1.35 is about exp(growth * mean), which turns the mean's relative sd into an sd of Rt.
    added = 1.35 * np.log(1.35) * np.log(fit.posterior.parameters["generation_time_mean"]).std()
    assert added > rows(plain, "rt").sd.iloc[20]
    assert early.sd == pytest.approx(np.hypot(added, rows(plain, "rt").sd.iloc[20]), rel=0.3)
    assert score(fit, data)[1] > 0.85
    assert "unidentified" in [notice.code for notice in fit.notices]


def test_depletion_holidays_and_interventions():
    rng, days = np.random.default_rng(0), np.arange(-60, 100)
    basic = np.select([days < -20, days < 40], [1.0, 1.4], 0.7 * 1.4)
    infections, rt = outbreak(basic, MODEL.generation_time.pmf(first_day=1), 40, rng, population=200_000)
    dates, holidays = pd.date_range("2024-01-01", periods=100), [10, 33, 58, 80]
    due = 0.5 * np.convolve(infections, MODEL.delay.pmf())[60:160] * np.where(np.isin(days[60:], holidays), 0.4, 1)
    data = pd.DataFrame({"date": dates, "cases": rng.poisson(due), "true_rt": rt[60:]})
    settings = {"population": 200_000, "reporting_rate": 0.5, "holidays": list(dates[holidays])}
    fit = rtjax.fit(data, Renewal(**TIMES, **settings, interventions=list(dates[[40, 70, 99]])))

    assert score(fit, data, slice(95))[0] < 0.03
    left = 1 - infections[60:159].sum() / 200_000
    assert left < 0.9 and rows(fit, "susceptible_fraction")["median"].iloc[99] == pytest.approx(left, abs=0.01)
    assert np.exp(fit.posterior.parameters["cases_holiday_log_effect"][0].mean(axis=0)) == pytest.approx(
        [0.4, 1], abs=0.1
    )
    real, idle, _ = fit.tables["interventions"].itertuples()
    assert real.rt_ratio == pytest.approx(0.7, abs=0.05) and real.log_bayes_factor > 5
    assert idle.lower_90 < 1.03 and idle.upper_90 > 0.97 and idle.log_bayes_factor < 0
    assert [notice.code for notice in fit.notices if "2024-04-09" in notice.message] == ["unidentified"]


@pytest.mark.heavy
def test_an_interventions_bayes_factor_is_the_ratio_of_two_evidences():
    data = rtjax.simulate(Renewal(**TIMES, reporting_rate=0.02), seed=3)
    model, engine = Renewal(**TIMES, interventions=["2024-02-13"]), rtjax.inference.Laplace(draws=8000, nodes=200)
    with_step = rtjax.fit(data, model, engine=engine)
    problem = model.bind(with_step.observations, 14)
    problem.series.inputs.rt.interventions[:] = 0
    without = engine.run(problem, Run())
    found = with_step.tables["interventions"].log_bayes_factor[0]
    assert found == pytest.approx(with_step.evidence.log - without.evidence.log, abs=0.7)


@pytest.mark.heavy
@pytest.mark.agreement
def test_laplace_agrees_with_nuts(data, plain):
    exact = rtjax.fit(data, MODEL, engine=rtjax.inference.NUTS(chains=2))
    ours, theirs = rows(plain, "rt").iloc[:100], rows(exact, "rt").iloc[:100]
    assert exact.reliable
    assert np.mean(np.abs(ours["median"] - theirs["median"]) / theirs.sd) < 0.1
    assert np.mean((ours.upper_90 - ours.lower_90) / (theirs.upper_90 - theirs.lower_90)) == pytest.approx(1, abs=0.05)
    # Weighted draws fall a little short of the evidence more often than they exceed it, which their error cannot show.
    assert abs(plain.evidence.log - exact.evidence.log) < 0.2 + 4 * np.hypot(plain.evidence.se, exact.evidence.se) < 1

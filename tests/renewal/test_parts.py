"""Whole fits of the further parts."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from examples.school_absence import Absence
from models.parts import people
from rtjax.models import Renewal

pytestmark = pytest.mark.slow

GENERATION = {"generation_time": "gamma:4.7,2.9"}
TIMES = GENERATION | {"delay": "gamma:7,3.5"}


def rows(fit, variable):
    return fit.estimates().query("variable == @variable").set_index("date")


def saved(fit, folder):
    """The report of a fit that loads as it was saved."""
    fit.save(folder)
    assert repr(rtjax.load(folder)) == repr(fit)
    return (folder / "report.html").read_text()


def test_a_share_alone_is_submitted_in_its_own_unit(shared):
    hub = rtjax.Hub(shared / "hubs/flu-metrocast", model_id="team-model", location="denver")
    model = Renewal(generation_time="gamma:3,1.5", ed_share_delay="gamma:4,2")
    fit = rtjax.fit(shared / "hubs/metro_denver.csv", model, horizon=hub.horizon)
    assert fit.reliable and "infections" not in set(fit.estimates()["variable"])
    assert rows(fit, "rt").loc["2025-12-01":"2025-12-14", "lower_90"].min() > 1
    (table,) = fit.submission(hub).tables.values()
    assert table["value"].max() <= 100 and table.query("output_type_id == '0.5'")["value"].between(1.5, 6).all()


def test_delta_may_bring_a_rise_in_july(shared, tmp_path):
    data = pd.read_csv(shared / "data/variants/germany_delta.csv", parse_dates=["date"])
    fit = rtjax.fit(data, **TIMES, end="2021-06-19", horizon=42)
    july = rows(fit, "cases").loc["2021-07-01":].join(data.set_index("date"))
    assert fit.reliable and july["cases"].between(july["lower_90"], july["upper_90"]).all()
    assert july["median"].iloc[-1] > july["median"].iloc[0]
    assert fit.parameters().set_index("parameter").loc["variant_advantage", "lower_90"] > 1
    # Half of the samples were Delta between the weeks to 19 and 26 June, a week after their infections.
    dominant = fit.tables["variant_dominance"].set_index("chance").loc[0.5, "date"]
    assert pd.Timestamp("2021-06-08") <= dominant <= pd.Timestamp("2021-06-16")
    assert "Variant dominant from" in saved(fit, tmp_path)


def test_weekly_admissions_give_beds_and_projected_deaths(tmp_path):
    rng = np.random.default_rng(1)
    infections = people.infections(people.waves(112, rng), [(0, (4.7, 2.9))], 2000, rng)
    admissions = people.events(infections, 0.1, (10, 4), rng)
    truth = people.table(
        beds=people.in_beds(admissions, (9, 7), rng), deaths=people.events(infections, 0.02, (20, 8), rng)
    )
    data = people.table(weekly=True, admissions=admissions).merge(truth[["date", "beds"]])
    project = {"deaths": {"ratio": 0.02, "delay": "gamma:20,8"}}
    model = Renewal(**GENERATION, admission_delay="gamma:10,4", reporting_rate=0.1, project=project)
    fit = rtjax.fit(data, model, columns={"occupancy": "beds"}, end="2024-04-07")
    for variable, column in (("occupancy", "beds"), ("projected_deaths", "deaths")):
        found = rows(fit, variable).join(truth.set_index("date"))
        assert found[column].between(found["lower_90"], found["upper_90"]).mean() > 0.75
        assert found["median"].sum() == pytest.approx(found[column].sum(), rel=0.06)
    weekly = fit.forecasts(variable="occupancy", weekly=True).query("output_type_id == 0.5")
    assert weekly["value"].tolist() == rows(fit, "occupancy").loc[weekly["target_end_date"], "median"].tolist()
    report = saved(fit, tmp_path)
    assert all(words in report for words in ("Mean stay", "Forecast: patients in beds", "Forecast projected_deaths"))
    with pytest.raises(rtjax.InputError, match="negative occupancy on 2024-01-14"):
        rtjax.fit(data.assign(occupancy=data["beds"].mask(data.index == 1, -3)), model, end="2024-04-07")


def test_an_own_signal_carries_rt_on_after_the_cases_end():
    rng, days = np.random.default_rng(3), np.arange(-people.LEAD, 70)
    rt = np.interp(days, [42, 52], [1.1, 0.75])
    infections = people.infections(rt, [(0, (4.7, 2.9))], 2000, rng)
    absent = (3 + 0.004 * people.events(infections, 1.0, (4, 2), rng)) * rng.lognormal(0, 0.08, len(rt))
    cases = np.where(days < 42, people.events(infections, 0.3, (7, 3.5), rng), np.nan)
    fit = rtjax.fit(people.table(cases=cases, absent=absent), Renewal(**TIMES, signals=[Absence()]))
    late = rows(fit, "rt").iloc[58]
    assert fit.reliable and late["lower_95"] < 0.75 < late["upper_95"] < 1
    noise = fit.parameters().set_index("parameter").loc["absence_noise", "median"]
    assert noise == pytest.approx(0.08, abs=3 * 0.08 / np.sqrt(2 * 70)) and "Forecast absent" in repr(fit)

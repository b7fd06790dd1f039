"""What if, how big and is it over: from a fit, from a saved one, and from the command line."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax.cli.app import app
from rtjax.epidemiology.uncertain_times import convolved
from rtjax.models import Renewal

pytestmark = pytest.mark.slow

MODEL = Renewal(generation_time="gamma:4.7,2.9", delay="gamma:7,3.5")
DAYS, HORIZON = 60, 28
DATES = pd.date_range("2024-01-01", periods=DAYS + 400)
MONDAY = "2024-03-04"
OLD = Path(__file__).parents[1] / "fixtures" / "format-1-renewal"


def fitted(cases, **options):
    data = pd.DataFrame({"date": DATES[: len(cases)], "cases": cases})
    return rtjax.fit(data, MODEL, horizon=HORIZON, progress=False, **options)


def ahead(fit, name):
    draws = fit.posterior.series[name]
    return draws.reshape(-1, draws.shape[2])[:, fit.posterior.days > fit.observations.last_day]


def command(line):
    return CliRunner().invoke(app, ["forecast", *shlex.split(line)], catch_exceptions=False)


@pytest.fixture(scope="module")
def growing():
    return fitted(np.random.default_rng(0).poisson(200 * np.exp(0.02 * np.arange(DAYS))))


@pytest.fixture(scope="module")
def saved(growing, tmp_path_factory):
    return growing.save(tmp_path_factory.mktemp("fit"), report=False)


@pytest.fixture(scope="module")
def ended():
    wave = np.random.default_rng(1).poisson(6 * np.exp(-(((np.arange(DAYS) - 16) / 8) ** 2)))
    return fitted(wave)


def test_a_saved_fit_gives_its_own_forecast_again_and_a_longer_one_begins_with_it(growing, saved):
    loaded = rtjax.load(saved)
    longer = loaded.forecast(90)
    pd.testing.assert_frame_equal(loaded.forecast().estimates(), growing.estimates())
    for name, draws in growing.posterior.series.items():
        np.testing.assert_allclose(longer.posterior.series[name][:, :, : DAYS + HORIZON], draws, rtol=1e-9)
    assert longer.plan.horizon == 90 and longer.evidence == growing.evidence and longer.notices == growing.notices
    assert len(loaded.forecast(0).posterior.days) == DAYS


def test_the_forecaster_is_recorded_and_printed(growing, saved):
    assert growing.forecaster == json.loads((saved / "run.json").read_text())["forecast"]["forecaster"] == "trend"
    assert "Forecaster" in repr(growing) and "no backlogs" in repr(growing)
    held = growing.forecast(forecaster="hold")
    assert (held.forecaster, held.plan.model.forecaster, held.forecast(7).forecaster) == ("hold",) * 3
    np.testing.assert_allclose(
        ahead(held, "rt").T, np.tile(held.posterior.series["rt"][..., DAYS - 1].ravel(), (28, 1))
    )


def test_the_process_runs_on_from_each_draws_own_state(growing):
    logs = np.log(growing.forecast(forecaster="process").posterior.series["rt"].reshape(-1, DAYS + HORIZON))
    bends = np.diff(logs, 2)[:, DAYS - 3 : DAYS + 2].std(axis=0)
    assert bends.max() < 1.5 * bends.min() and logs[:, -1].std() > logs[:, DAYS - 1].std()


def test_forecast_persistence_is_the_median_time_in_which_log_rt_fades():
    cases = np.random.default_rng(0).poisson(20 * np.exp(0.08 * np.arange(DAYS)))
    fit = fitted(cases, settings={"forecast_persistence": 10})
    last = np.log(fit.posterior.series["rt"][..., DAYS - 1].ravel())
    assert np.median(np.log(ahead(fit, "rt")[:, 9]) / last) == pytest.approx(np.exp(-1), abs=0.07)
    held = fit.forecast(forecaster="hold")
    assert held.forecaster == "hold" and held.forecast(forecaster="auto").posterior.forecast == fit.posterior.forecast


@pytest.mark.parametrize("surge", [1, 6])
def test_counts_infections_and_rt_agree(surge):
    cases = np.random.default_rng(2).poisson(np.append(np.full(DAYS - 2, 300), [300 * surge] * 2))
    fit = fitted(cases).forecast(forecaster="hold")
    assert ("surge-or-backlog" in {notice.code for notice in fit.notices}) == (surge > 1)
    infections = fit.posterior.series["infections"].reshape(-1, DAYS + HORIZON)
    pressure = convolved(infections, MODEL.generation_time.pmf(first_day=1))[:, DAYS:]
    assert np.median(ahead(fit, "infections") / (ahead(fit, "rt") * pressure), axis=0) == pytest.approx(1, abs=0.02)
    due = convolved(infections, MODEL.delay.pmf())[:, -14:].sum(axis=1)
    assert np.quantile(ahead(fit, "cases")[:, -14:].sum(axis=1) / due, [0.1, 0.9]) == pytest.approx(1, abs=0.08)
    assert np.median(ahead(fit, "cases")[:, 0]) > 150 * surge


def test_a_change_multiplies_rt_until_the_next_and_spares_cases_in_every_draw(growing):
    cut = growing.forecast(changes={MONDAY: 0.7, "2024-03-18": 1})
    factors = np.repeat([1, 0.7, 1], [3, 14, 11])
    np.testing.assert_allclose(ahead(cut, "rt"), factors * ahead(growing, "rt"))
    np.testing.assert_array_equal(ahead(cut, "cases")[:, :3], ahead(growing, "cases")[:, :3])
    averted = (ahead(growing, "cases") - ahead(cut, "cases")).sum(axis=1)
    row = cut.outcomes().set_index("outcome").loc["averted"]
    assert averted.min() > 0 and [row["lower_90"], row["upper_90"]] == pytest.approx(np.quantile(averted, [0.05, 0.95]))
    assert "Cases averted" in repr(cut) and "Rt x 0.7 from 2024-03-04" in repr(cut)
    pd.testing.assert_frame_equal(cut.forecast().parameters(), cut.parameters())
    pd.testing.assert_frame_equal(cut.forecast(changes={}).parameters(), growing.parameters())
    assert not ahead(growing.forecast(changes={MONDAY: 0}), "infections")[:, 3:].any()
    assert "change-outside" in {notice.code for notice in growing.forecast(changes={"2025-03-04": 0.7}).notices}


def test_a_scenario_shows_both_totals_and_says_if_its_effect_comes_after_the_forecast(growing):
    cut, short = (growing.forecast(days, changes={MONDAY: 0.7}) for days in (28, 10))
    for label, fit in (("with the scenario", cut), ("without it", growing)):
        (line,) = (line for line in repr(cut).splitlines() if f"Total cases ahead, {label}" in line)
        assert f" {np.median(ahead(fit, 'cases').sum(axis=1)):,.0f} (" in line
    assert "[change-unseen]" in repr(short) and "[change-unseen]" not in repr(cut) + repr(short.forecast(28))


def test_outcomes_come_from_whole_trajectories(growing):
    cases, table = ahead(growing, "cases"), growing.outcomes(above=900).set_index("outcome")
    assert table.loc["total", "upper_90"] == pytest.approx(np.quantile(cases.sum(axis=1), 0.95))
    assert table.loc["peak", "median"] == pytest.approx(np.median(cases.max(axis=1)))
    assert abs((table.loc["peak", "date"] - DATES[DAYS]).days - np.median(cases.argmax(axis=1))) <= 1
    assert 0 < table.loc["peak_above", "chance"] == np.mean((cases > 900).any(axis=1)) < 1
    assert growing.outcomes("rt", above=1)["outcome"].tolist() == ["peak", "peak_above"]


def test_a_large_epidemic_is_not_over_and_has_no_date(growing):
    assert growing.probability_over() < 1e-6 and growing.date_over() is None and "so far" not in repr(growing)
    with pytest.raises(rtjax.InputError, match="all but rules out"):
        growing.probability_over("2024-04-01")


def test_an_outbreak_that_has_ended_stays_ended(ended):
    chance, rows = ended.probability_over(), ended.observations.counts("cases")
    long = ended.forecast(120)
    assert chance > 0.8 and np.mean(~ahead(long, "cases").any(axis=1)) == pytest.approx(chance, abs=0.04)
    assert np.mean(ahead(long, "infections")[:, -30:].any(axis=1)) < 1 - chance
    assert long.outcomes()["date"].isna().tolist() == [False, True]
    about = ended.posterior.forecast["outbreak"]
    quiet = rows.day[-1] - rows.day[rows.value > 0][-1]
    assert (about["total"], about["days_since_last"], about["probability_over"]) == (rows.value.sum(), quiet, chance)
    assert all(words in repr(ended) for words in ("Total cases so far", "Days since the last", "no further case"))
    date = ended.date_over(wanted := (1 + chance) / 2)
    assert ended.probability_over(date - pd.Timedelta(days=1)) < wanted <= ended.probability_over(date)
    assert ended.forecast(changes={"2024-03-01": 0}).probability_over() > chance


def test_imports_revive_an_outbreak(ended):
    rows = ended.observations.counts("cases")
    data = pd.DataFrame({"date": DATES[:DAYS], "cases": rows.value, "imported": 1.0 * (np.arange(DAYS) % 10 == 0)})
    fit = rtjax.fit(data, MODEL, horizon=120, progress=False)
    assert np.mean(ahead(fit, "infections")[:, -60:].any(axis=1)) > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": {"2024-02-29": 0.7}}, "inside the data.*2024-03-01 or later.*interventions"),
        ({"changes": {MONDAY: -0.3}}, "0.7 for a cut of 30%"),
        ({"changes": {MONDAY: "30%"}}, "Give a number"),
        ({"changes": {MONDAY: np.nan}}, "Give a number"),
        ({"changes": {"Monday": 0.7}}, "Write it like"),
        ({"changes": {MONDAY: 0.7, pd.Timestamp(MONDAY): 0.8}}, "two changes"),
        ({"changes": 0.7}, "a factor for each date"),
        ({"covariates": {"mobility": 1}}, "no covariate 'mobility'"),
        ({"forecaster": "magic"}, "'trend', 'hold'"),
        ({"forecaster": "learned"}, "needs a fit with --pool"),
        ({"horizon": 400}, "from 0 to 365"),
    ],
)
def test_a_mistake_is_named_with_its_fix(growing, options, message):
    with pytest.raises(rtjax.InputError, match=message):
        growing.forecast(**options)


def test_projections_share_their_random_numbers_too(growing):
    model = replace(MODEL, project={"deaths": {"ratio": (0.02, 0.005), "delay": "gamma:12,5"}})
    rows = growing.observations.counts("cases")
    fit = rtjax.fit(pd.DataFrame({"date": DATES[:DAYS], "cases": rows.value}), model, horizon=HORIZON, progress=False)
    cut = fit.forecast(42, changes={MONDAY: 0.5})
    np.testing.assert_array_equal(*(own.posterior.series["projected_deaths"][..., : DAYS + 3] for own in (fit, cut)))
    assert np.quantile(cut.posterior.parameters["projected_deaths_averted"], 0.01) > 0


@pytest.mark.heavy
def test_the_end_of_deaths_needs_their_share_of_infections(ended):
    data = pd.DataFrame({"date": DATES[:DAYS], "deaths": ended.observations.counts("cases").value})
    few, many = (
        rtjax.fit(data, replace(MODEL, delay=None, death_delay=MODEL.delay, reporting_rate=rate), progress=False)
        for rate in (None, 0.02)
    )
    assert "Total deaths so far" in repr(few) and "no further" not in repr(few)
    with pytest.raises(rtjax.InputError, match="Fit again with reporting_rate"):
        few.probability_over()
    assert many.probability_over() < ended.probability_over()


def test_a_fit_that_cannot_answer_says_why():
    old = rtjax.load(OLD)
    assert old.forecaster is None and len(old.forecasts())
    for question in (old.forecast, old.outcomes, old.probability_over, old.date_over):
        with pytest.raises(rtjax.InputError, match="earlier release.*Fit it again"):
            question()
    other = rtjax.fit(pd.DataFrame({"date": DATES[:30], "cases": 20}), "cori", generation_time="gamma:4,2")
    with pytest.raises(rtjax.InputError, match="Only a fit of the model renewal"):
        other.forecast(7)


def test_the_figure_has_a_column_for_each_scenario_on_one_scale(growing, ended):
    figure = rtjax.plot_scenarios({"$x_$": growing, "Cut": growing.forecast(changes={MONDAY: 0.7})})
    figure.canvas.draw()
    assert len(figure.axes) == 6 and figure.axes[2].get_ylim() == figure.axes[3].get_ylim()
    with pytest.raises(rtjax.InputError, match="the same data"):
        rtjax.plot_scenarios([growing, ended])


def test_the_command_answers_and_leaves_the_saved_fit_alone(growing, saved, tmp_path):
    before = (saved / "run.json").read_bytes()
    result = command(f"{saved} --horizon 35 --change {MONDAY}=0.7 --above 900 --out {tmp_path}")
    assert result.exit_code == 0 and "Cases averted" in result.output and "passes 900" in result.output
    expected = growing.forecast(35, changes={MONDAY: 0.7})
    pd.testing.assert_frame_equal(rtjax.load(tmp_path).estimates(), expected.estimates())
    assert pd.read_csv(tmp_path / "outcomes.csv")["median"][0] == expected.outcomes()["median"][0]
    assert (tmp_path / "scenarios.png").is_file() and (saved / "run.json").read_bytes() == before
    assert (
        "Cases averted" in command(f"{tmp_path} --above 900").output and command(f"{saved} --horizon 0").exit_code == 0
    )
    for line, message in {f"{saved} --change {MONDAY}": "DATE=FACTOR", f"{saved} --above many": "a number"}.items():
        assert (result := command(line)).exit_code == 2 and message in result.output
    assert "Fit it again" in command(str(OLD)).output


def test_measles_in_texas_goes_on_declining(shared):
    times = {"generation_time": "gamma:11.7,3", "delay": "gamma:14,2.5"}
    fit = rtjax.fit(shared / "data/outbreaks/measles_texas.csv", end="2025-04-26", horizon=120, **times)
    total, weeks = fit.outcomes().iloc[0], np.median(ahead(fit, "cases")[:, 6::7], axis=0)
    assert total["lower_50"] < 91 < total["upper_50"] and weeks[-1] < weeks[0] / 3


def test_ebola_in_equateur_is_probably_over(shared):
    times = {"generation_time": "gamma:15.3,9.3", "delay": "gamma:15,8"}
    fit = rtjax.fit(shared / "data/outbreaks/ebola_equateur.csv", line_list=True, end="2020-10-24", horizon=90, **times)
    assert fit.probability_over() > 0.8 and np.mean(~ahead(fit, "cases").any(axis=1)) > 0.8


def test_a_smooth_series_has_an_interval_to_plan_with(shared):
    versions = pd.read_csv(shared / "data/covid_hub/us_versions_with_pause.csv").query("as_of == '2025-09-24'")
    data = pd.DataFrame({"date": versions["target_end_date"], "cases": versions["observation"]})
    last = ahead(rtjax.fit(data, generation_time="gamma:3.3,2.4", delay="gamma:7,3.5", horizon=28), "cases")[:, -1]
    assert np.quantile(last, 0.95) < 5 * np.quantile(last, 0.05)

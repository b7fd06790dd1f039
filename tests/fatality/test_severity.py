import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import rtjax
from models.parts import people
from rtjax.cli.app import app
from rtjax.contracts.posterior import Posterior
from rtjax.data.reading import read
from rtjax.epidemiology.durations import Duration
from rtjax.models.renewal import further_outputs
from rtjax.models.renewal.binding import bind

DELAY = "gamma:8,5.2"


def outbreak(ratio, seed=0, level=1.0):
    rng, days = np.random.default_rng(seed), np.arange(-people.LEAD, 42)
    cases = rng.poisson(level * np.maximum(days - 5, 0) / 4)
    return people.table(cases=cases, deaths=people.events(cases, ratio, (8, 5.2), rng))


@pytest.mark.parametrize("ratio", [0.05, 0.5, 0.95])
def test_the_posterior_is_that_of_the_exact_sum_of_binomials(ratio):
    data = outbreak(ratio)
    passed = np.cumsum(np.pad(Duration.of(DELAY).pmf(), (0, 42)))[:42][::-1].clip(max=1)
    grid, chances = (np.arange(2000) + 0.5) / 2000, np.zeros((2000, data["cases"].sum() + 1))
    chances[:, 0] = 1
    for share in np.repeat(passed, data["cases"]):
        dies = grid[:, None] * share
        chances = chances * (1 - dies) + np.roll(chances, 1, axis=1) * dies
    weights = np.cumsum(chances[:, data["deaths"].sum()] / np.sqrt(grid))
    found = rtjax.severity(data, DELAY)
    exact = np.interp([0.05, 0.5, 0.95], weights / weights[-1], grid)
    assert (found.lower_90, found.median, found.upper_90) == pytest.approx(exact, abs=0.004)


def test_each_date_has_the_estimate_as_it_stood():
    data = outbreak(0.4)
    then, now = rtjax.severity(data, DELAY, end="2024-01-30"), rtjax.severity(data, DELAY)
    pd.testing.assert_frame_equal(then.table(), now.table()[:30])


def test_weekly_rows_and_blank_deaths_do_not_bias_it():
    data = outbreak(0.3, level=400)
    weekly = data.resample("W", on="date").sum().reset_index()
    for own in (weekly, data.assign(deaths=data["deaths"].mask(data.index.isin([30, 36])))):
        assert rtjax.severity(own, DELAY, gaps="missing", cumulative=False).median == pytest.approx(0.3, abs=0.012)


def test_the_recent_ratio_follows_a_change_and_early_deaths_are_left_out():
    rng, cases = np.random.default_rng(0), np.full(people.LEAD + 120, 500)
    late = np.arange(len(cases)) >= people.LEAD + 60
    deaths = people.events(cases * ~late, 0.2, (8, 5.2), rng) + people.events(cases * late, 0.05, (8, 5.2), rng)
    found = rtjax.severity(people.table(cases=cases, deaths=deaths), DELAY)
    table = found.table()
    assert "early-deaths" in {notice.code for notice in found.notices}
    assert table.loc[59, "median"] == pytest.approx(0.2, abs=4 * np.sqrt(0.2 / 20_000))
    assert table.loc[119, "recent_median"] == pytest.approx(0.05, abs=4 * np.sqrt(0.05 / 14_000))


def test_an_uncertain_delay_widens_the_interval_of_a_growing_outbreak():
    data = outbreak(0.3, level=400)
    exact, unsure = (rtjax.severity(data, DELAY, delay_uncertainty=sds, cumulative=False) for sds in (None, (1.5, 1)))
    assert np.ptp(unsure.intervals[90]) > 3 * np.ptp(exact.intervals[90])


def test_deaths_that_the_cases_cannot_explain():
    data = outbreak(0.95, level=20)
    found = rtjax.severity(data, "gamma:25,5")
    assert not found.reliable and found.table()["upper_95"].max() <= 1 and "no estimate" in repr(found)
    with pytest.raises(rtjax.InputError, match="cannot be deaths of those cases"):
        rtjax.severity(data.rename(columns={"cases": "deaths", "deaths": "cases"}), DELAY, cumulative=False)
    with pytest.raises(rtjax.InputError, match="too short for this delay"):
        rtjax.severity(data.assign(deaths=0), "fixed:60")


def test_a_fit_of_cases_and_deaths_takes_the_difference_of_their_delays():
    model = rtjax.models.Renewal(generation_time="gamma:4.7,2.9", delay="gamma:6,3", death_delay="gamma:14,5")
    data = outbreak(0.9, level=2)
    raw = Posterior(np.arange(42), {"rt": np.ones((2, 1000, 42))}, scored={"cases": None})
    reported = further_outputs.of_data(bind(model, read(data, model.needs), 0), raw, raw)
    draws, alone = reported.parameters["fatality_ratio"], rtjax.severity(data, "gamma:8,4")
    assert draws.shape == (2, 1000) and draws.max() <= 1
    assert np.quantile(draws, [0.05, 0.95]) == pytest.approx(alone.intervals[90], abs=1e-3)


def test_the_command_on_ebola_ends_at_the_share_who_died(shared, tmp_path):
    out, plot = tmp_path / "severity.csv", tmp_path / "severity.png"
    file = shared / "data/outbreaks/ebola_1976.csv"
    done = CliRunner().invoke(app, ["severity", str(file), "--delay", DELAY, "--out", str(out), "--plot", str(plot)])
    assert done.exit_code == 0 and "234 deaths of 245 cases" in done.output and plot.stat().st_size
    table = pd.read_csv(out, index_col="date")
    final = stats.beta.ppf([0.05, 0.5, 0.95], 234.5, 12)
    assert table.iloc[-1][["lower_90", "median", "upper_90"]].tolist() == pytest.approx(final, abs=0.005)
    assert table.loc["1976-09-24", "crude"] < 0.5 and table.loc["1976-09-24", "lower_90"] > 0.8

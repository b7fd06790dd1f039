"""Backtests of an estimator whose forecasts are known in advance, and of real models."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax.cli.app import app
from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Calendar, Needs
from rtjax.data.series.cleaning import clean, future_rows
from rtjax.errors import InferenceError, InputError
from rtjax.evaluation.origins import parse_origins

DATES = pd.date_range("2024-01-01", periods=84)  # from a Monday
CASES = np.random.default_rng(0).poisson(100, 84)
DATA = pd.DataFrame({"date": DATES, "cases": CASES})
SUNDAY = "2024-02-11"


@dataclass(frozen=True)
class Average:
    """Poisson counts at the mean rate of all the data, so that any row which leaks in changes the forecast."""

    needs: Needs = Needs(optional=("group", "report_date"))
    fails_from: int = 10**6

    def estimate(self, observations, horizon, run):
        if observations.last_day - observations.first_day >= self.fails_from:
            raise InferenceError("It did not converge.")
        days = np.arange(observations.first_day, observations.last_day + horizon + 1)
        rng, groups, role = np.random.default_rng(run.seed), [], observations.roles[0]
        for group in observations.groups or (None,):
            counts, _ = clean(observations.counts(role, group), observations.calendar, role)
            day, span = future_rows(counts, observations.calendar, days[-1] - counts.day[-1])
            day, span = np.append(counts.day, day), np.append(counts.span, span)
            groups.append(np.full((1, 2000, len(days)), np.nan))
            groups[-1][..., day - days[0]] = rng.poisson(
                span * counts.value.sum() / counts.span.sum(), (2000, len(day))
            )
        if not observations.groups:
            return Posterior(days, {"rt": np.ones((1, 2000, len(days))), role: groups[0]})
        return Posterior(days, {role: np.stack([*groups, sum(groups)], axis=-1)}, (*observations.groups, "all"))


def run(data=DATA, model=None, origins=SUNDAY, **options):
    return rtjax.backtest(data, model or Average(), origins=origins, **options)


def ours(result):
    return result.scores[result.scores["model"] == result.scores["model"].iloc[0]]


def weeks(values=CASES):
    """Of the two weeks after ``SUNDAY``, the first of which begins on it."""
    return [values[41:48].sum(), values[48:55].sum()]


def test_origins_are_lists_or_ranges():
    numbered = Calendar(dated=False)
    assert parse_origins("30, 10:20:5,15", numbered) == [10, 15, 20, 30]
    assert parse_origins("10..24", numbered) == parse_origins(range(10, 25, 7), numbered) == [10, 17, 24]
    assert parse_origins("2024-01-01:2024-01-05:2", Calendar()) == parse_origins(DATES[:5:2], Calendar())
    for bad in ("", "20:10", "10:20:0", "soon", "1:999999:1", "2024-01-01", None):
        with pytest.raises(InputError, match="--origins"):
            parse_origins(bad, numbered)


def test_weekly_totals_are_sums_of_draws_and_of_what_is_reported():
    result = run(weekly=True)
    table = result.forecasts
    assert " ".join(table) == "reference_date target horizon target_end_date location output_type output_type_id value"
    assert table["output_type_id"].tolist() == 2 * [0.01, 0.025, *(np.arange(5, 100, 5) / 100), 0.975, 0.99]
    assert table.iloc[0, :6].tolist() == [DATES[41], "wk inc case", 1, DATES[47], "all", "quantile"]
    assert ours(result)["observed"].tolist() == weeks()
    rate = CASES[:42].mean()
    for horizon, known, days in ((1, CASES[41], 6), (2, 0, 7)):
        quantiles = table[table["horizon"] == horizon].set_index("output_type_id")["value"]
        sd = np.sqrt(days * rate)  # a sum of quantiles would have a spread of days * sqrt(rate)
        for level, z in ((0.05, -1.645), (0.5, 0), (0.95, 1.645)):
            assert quantiles[level] == pytest.approx(known + days * rate + z * sd, abs=4 * 0.047 * sd + 1)


def test_a_fit_exports_what_a_backtest_does():
    fit = rtjax.fit(DATA, Average(), end=SUNDAY, weekly=True)
    pd.testing.assert_frame_equal(fit.forecasts(), run(weekly=True).forecasts, rtol=0.02)


def test_a_monday_that_carries_the_weekend_counts_in_its_own_week():
    values = CASES.copy()
    values[7::7] += values[5:-2:7] + values[6:-1:7]
    values[DATES.day_of_week >= 5] = 0
    data = DATA.assign(cases=values)
    weekly, daily = ours(run(data, weekly=True)), ours(run(data))
    assert weekly["observed"].tolist() == weeks(values)
    assert weekly["median"].to_numpy() == pytest.approx(700, rel=0.05)
    assert (daily["horizon"].tolist()[:6], daily["observed"].iloc[0]) == ([1, 2, 3, 4, 5, 8], values[42])


def test_a_sunday_that_is_not_reported_yet_is_forecast(tmp_path):
    DATA[:42].assign(cases=[*CASES[:41], 0]).to_csv(tmp_path / "2024-02-12.csv", index=False)
    assert ours(run(as_of=tmp_path, weekly=True))["median"].to_numpy() == pytest.approx(700, rel=0.05)


def test_a_weekly_file_keeps_its_own_weeks():
    data = pd.DataFrame({"date": DATES[6::7], "cases": CASES.reshape(12, 7).sum(axis=1)})
    for origin, weekly in ((SUNDAY, False), ("2024-02-14", True)):
        scores = ours(run(data, origins=origin, weekly=weekly))
        assert scores[["target", "horizon"]].to_numpy().tolist() == [["wk inc case", 1], ["wk inc case", 2]]
        assert scores["observed"].tolist() == data["cases"][6:8].tolist()


def test_levels_and_groups():
    active = ours(
        run(DATA.rename(columns={"cases": "active"}), Average(Needs(("active",), levels=("active",))), weekly=True)
    )
    assert (set(active["target"]), active["observed"].tolist()) == ({"wk active"}, CASES[[47, 54]].tolist())
    grouped = ours(run(pd.concat([DATA.assign(group="old"), DATA.assign(group="young", cases=2 * CASES)]), horizon=1))
    assert dict(zip(grouped["location"], grouped["observed"] / CASES[42], strict=True)) == {
        "old": 1,
        "young": 2,
        "all": 3,
    }


@pytest.mark.parametrize("layout", ["daily", "cumulative", "turns weekly", "first day", "triangle"])
def test_nothing_after_the_origin_leaks_in(layout):
    data, options = DATA, {}
    if layout == "cumulative":
        data, options = DATA.assign(cases=np.cumsum(CASES)), {"cumulative": True}
    elif layout == "first day":
        data, options = DATA[3::7], {"dated_by": "first"}
    elif layout == "triangle":
        data = pd.concat(
            [DATA.assign(report_date=DATES + pd.Timedelta(days=k), cases=CASES // (k + 1)) for k in range(4)]
        )
    known_on = data.get("report_date", data["date"]) + pd.Timedelta(days=6 * (layout == "first day"))
    later = (known_on > SUNDAY).to_numpy()
    changed = data.assign(cases=data["cases"] * np.where(later, 9, 1))
    if layout == "turns weekly":
        changed = changed[~later | (DATES.day_of_week == 6)]
    first, second = run(data, **options), run(changed, **options)
    pd.testing.assert_frame_equal(first.forecasts, second.forecasts, check_exact=True)
    assert first.scores["median"].tolist() == second.scores["median"].tolist()  # the flat forecast too
    assert not first.scores["observed"].equals(second.scores["observed"])


def test_fits_use_the_data_as_they_stood_and_scores_the_final_data(tmp_path):
    DATA[:35].assign(cases=50).to_csv(tmp_path / "cases-2024-02-05.csv", index=False)  # the morning after
    DATA.assign(cases=np.where(DATES <= SUNDAY, 200, 9000)).to_csv(tmp_path / "cases-2024-02-11.csv", index=False)
    DATA.assign(cases=9000).to_csv(tmp_path / "cases-2024-02-12.csv", index=False)
    scores = ours(run(origins=f"2024-02-04,{SUNDAY}", as_of=tmp_path, horizon=1))
    assert scores["median"].to_numpy() == pytest.approx([50, 200], abs=2)
    assert scores["observed"].tolist() == CASES[[35, 42]].tolist()
    with pytest.raises(InputError, match="no data as they stood on 2024-02-01"):
        run(origins="2024-02-01", as_of=tmp_path)


def test_the_flat_forecast_is_the_last_week_with_honest_intervals():
    result = run(origins="2024-02-11:2024-03-10:2")
    flat = result.scores[result.scores["model"] == "flat"]
    assert flat["median"].iloc[0] == pytest.approx(CASES[35:42].mean())
    assert flat["coverage_90"].mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 42))  # 42 distinct days


def test_a_failure_spoils_no_other_fit_and_a_series_does_not_depend_on_the_rest():
    data = pd.concat([DATA.assign(place="NA"), DATA.assign(place="empty", cases=0)])
    result = run(data, Average(fails_from=45), origins=f"{SUNDAY},2024-03-01", by="place")
    assert result.fits["status"].tolist() == ["ok", "failed", "failed", "failed"]
    assert "did not converge" in repr(result)
    assert "all zero" in result.fits["reason"][2]
    pd.testing.assert_frame_equal(result.forecasts, run(data, where={"place": "NA"}).forecasts)
    with pytest.raises(InferenceError, match="No origin gave a forecast"):
        run(model=Average(fails_from=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": "2025-01-01"}, "outside the data"),
        ({"horizon": 0}, "--horizon of 1 day"),
        ({"horizon": 3, "weekly": True}, "end of a week"),
        ({"variable": "deaths"}, "no forecast of 'deaths'"),
        ({"model": "wallinga-teunis", "generation_time": "gamma:4,2"}, "no forecast of any count"),
    ],
)
def test_what_cannot_be_scored_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_a_saved_backtest_can_be_scored_beside_another(tmp_path):
    data = pd.concat([DATA.assign(place="=$x^$"), DATA.assign(place="b")])
    first = run(data, origins=f"{SUNDAY},2024-03-17", by="place")
    assert [notice.code for notice in first.notices] == ["unscored"]
    folder = first.save(tmp_path / "earlier")
    assert pd.read_csv(folder / "forecasts.csv")["location"][0] == "'=$x^$"
    summary = run(data, origins=f"{SUNDAY},2024-03-17", by="place", others=folder).summary(()).set_index("model")
    assert summary.loc["earlier", ["n", "wis", "skill"]].tolist() == pytest.approx(
        summary.loc["Average", ["n", "wis", "skill"]].tolist()
    )


def test_the_command_gives_the_same_files_on_workers(tmp_path):
    days = np.arange(40)
    table = {
        "day": days,
        "active": np.round(200 * np.exp(0.05 * days)),
        "recovered": np.round(200 * np.expm1(0.05 * days)),
    }
    pd.DataFrame(table | {"deaths": days // 4}).to_csv(tmp_path / "data.csv", index=False)
    words = [
        "backtest",
        str(tmp_path / "data.csv"),
        "--model",
        "sir-fit",
        "--set",
        "population=1e7",
        "--origins",
        "25:30:5",
    ]
    for name, extra in (("here", []), ("there", ["--workers", "1"])):
        result = CliRunner().invoke(app, [*words, "--horizon", "7", "--out", str(tmp_path / name), *extra])
        assert result.exit_code == 0, result.output
    assert (tmp_path / "here/forecasts.csv").read_bytes() == (tmp_path / "there/forecasts.csv").read_bytes()
    overall = pd.read_csv(tmp_path / "here/summary.csv").query("horizon == 'all'").set_index("model")
    assert overall.loc["sir-fit", "n"] == 14
    assert overall.loc["sir-fit", "mape"] < overall.loc["flat", "mape"] / 3


def test_nothing_leaks_into_the_renewal_model():
    options = {"model": "renewal", "generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5", "weekly": True}
    first = run(**options)
    second = run(DATA.assign(cases=np.where(DATES > SUNDAY, 0, CASES)), **options)
    pd.testing.assert_frame_equal(first.forecasts, second.forecasts, check_exact=True)
    assert ours(first)["coverage_95"].tolist() == [1, 1]

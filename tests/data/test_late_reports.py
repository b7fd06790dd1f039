"""Revisions are learned from earlier versions of the data, however those are given."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.data.series import late_reports
from rtjax.models import Renewal

TIMES = {"generation_time": "gamma:3.2,2.1", "delay": "gamma:5,3"}
NEEDS, WEEKS = Renewal(**TIMES).needs, pd.date_range("2024-01-06", periods=20, freq="7D")


def versions(reported=(0.8, 0.95), first=8, size=2000, seed=0):
    """A flat epidemic, of whose newest rows these shares are in. Each version is dated 4 days after its last week."""
    final, parts = np.random.default_rng(seed).poisson(size, len(WEEKS)), []
    for weeks in range(first, len(WEEKS) + 1):
        shares = np.append(np.ones(weeks - len(reported)), reported[::-1])
        stood = {"date": WEEKS[:weeks], "cases": np.round(final[:weeks] * shares).astype(int)}
        parts.append(pd.DataFrame(stood).assign(as_of=WEEKS[weeks - 1] + pd.Timedelta(days=4)))
    return pd.concat(parts, ignore_index=True)


def factors(observations):
    return np.exp(observations.late_rows("cases")["log_factor"].to_numpy()[::-1])


@pytest.mark.parametrize("form", ["counts", "running totals", "only changes", "first days"])
def test_a_file_of_versions_gives_the_factor_of_each_age(form):
    table = versions()
    if form == "running totals":
        table["cases"] = table.groupby("as_of")["cases"].cumsum()
    elif form == "only changes":
        table = table.drop_duplicates(["date", "cases"])
    elif form == "first days":
        table = table.assign(date=table["date"] - pd.Timedelta(days=6)).rename(columns={"date": "week_start"})
    found = read(table, NEEDS, ReadOptions(cumulative=form == "running totals"))
    np.testing.assert_allclose(factors(found)[:3], [1 / 0.8, 1 / 0.95, 1], atol=0.01)


def test_versions_after_the_end_teach_nothing():
    late = versions((0.5,), first=15)
    table = pd.concat([versions((1.0,)).query("as_of < @late.as_of.min()"), late])
    assert factors(read(table, NEEDS, ReadOptions(end=str(WEEKS[13].date())))).max() == pytest.approx(1)
    assert factors(read(table, NEEDS))[0] > 1.3


def test_a_small_series_borrows_the_others_revisions_and_a_large_one_keeps_its_own():
    usual = [read(versions(seed=seed), NEEDS) for seed in range(8)]
    small, punctual = read(versions((1.0,), first=19, size=3), NEEDS), read(versions((1.0,)), NEEDS)
    *_, small, punctual = late_reports.learned([*usual, small, punctual])
    assert factors(small)[0] > 1.15 and factors(punctual)[0] < 1.05


@pytest.mark.slow
def test_late_reports_are_not_taken_for_a_fall_and_are_saved_with_the_fit(tmp_path):
    fit, plain = (rtjax.fit(versions(), settings={"data.revisions": own}, **TIMES) for own in ("learn", "ignore"))
    ahead, fallen = (
        own.estimates().query("variable == 'cases' and kind == 'forecast'").iloc[0] for own in (fit, plain)
    )
    assert ahead["median"] == pytest.approx(2000, rel=0.07) and fallen["median"] < 1800
    assert "upwards by about 25%" in {notice.code: notice.message for notice in fit.notices}["late-reports"]
    assert "late-reports" not in {notice.code for notice in plain.notices}
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(rtjax.load(tmp_path).forecast(21).estimates(), fit.forecast(21).estimates())


@pytest.mark.parametrize("form", ["table", "folder"])
def test_a_backtest_learns_from_the_versions_before_each_origin(form, tmp_path):
    table = versions()
    final, as_of = table[table["as_of"] == table["as_of"].max()].drop(columns="as_of"), table
    if form == "folder":
        for _, own in table.groupby("as_of"):
            own.drop(columns="as_of").to_csv((as_of := tmp_path) / f"{own['date'].max().date()}.csv", index=False)
    result = rtjax.backtest(final, as_of=as_of, origins=WEEKS[[7, 15]], horizon=7, **TIMES)
    unlearned, learned = result.scores.query("model == 'renewal'")["median"]
    assert unlearned < 1800 and learned == pytest.approx(2000, rel=0.07)

"""Strata, suppressed counts, versions and rows that are flagged as incomplete."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError
from tests.data.tables import COUNTS, csv, dates, load, told, values

DAYS = range(1, 25)
SMALL = [9, 7, 6, 5, None, None, 5, 8, 9, 7, 6, None]


def hidden(mark):
    return csv("day,cases", DAYS, [mark if count is None else count for count in SMALL])


@pytest.fixture
def strata():
    index = pd.MultiIndex.from_product([DAYS, ["North", "South", "West"], ["F", "M"]], names=["day", "region", "sex"])
    return pd.DataFrame({"cases": np.random.default_rng(3).poisson(20, len(index))}, index).reset_index()


def test_strata_are_added_up_only_when_asked(strata):
    with pytest.raises(InputError, match="sum=True"):
        load(strata)
    assert values(load(strata.sample(frac=1, random_state=0), sum=True)) == strata.groupby("day").cases.sum().tolist()
    grouped = load(strata, Needs(("cases", "group")), sum=True, columns={"group": "sex"})
    assert values(grouped, group="F") == strata.query("sex == 'F'").groupby("day").cases.sum().tolist()


@pytest.mark.parametrize("label", ["Total", "All regions", "Gesamt", "Atlantis"])
def test_a_total_among_the_strata_is_not_counted_twice(strata, label):
    totals = strata.groupby(["day", "sex"], as_index=False).cases.sum().assign(region=label)
    observations = load(pd.concat([strata, totals]), sum=True)
    assert values(observations) == strata.groupby("day").cases.sum().tolist()
    assert label in told(observations)["total-rows"].message


def test_a_missing_stratum_does_not_pass_for_a_fall(strata):
    blank = strata.assign(cases=strata["cases"].mask(strata.index == 13))
    assert "day 3" not in dates(load(blank, sum=True))
    assert values(load(blank, sum=True, gaps="zeros"))[2] == blank.query("day == 3").cases.sum()
    assert "day 24" in told(load(strata[:-2], sum=True))["strata-missing"].message


@pytest.mark.parametrize("mark", ["<5", "< 5", "≤4", "<=4", "0-4", "fewer than 5", "*", "[c]", "Suppressed", -99, -1])
def test_suppressed_counts_are_ranges(mark):
    observations = load(hidden(mark))
    assert [column.tolist() for column in observations.ranges("cases")] == [[5, 6, 12], [1] * 3, [0] * 3, [4] * 3]
    assert values(observations) == [2 if count is None else count for count in SMALL]
    assert "middle" in told(observations)["suppressed-counts"].message
    assert told(load(observations, Needs(ranges=True)))["suppressed-counts"].level == "note"


def test_what_a_mark_stands_for():
    assert load(hidden("*"), suppressed_below=3).ranges("cases").most.tolist() == [2] * 3
    assert len(values(load(hidden("*"), suppressed_below=0, gaps="zeros"))) == 9
    assert load(hidden("<5") + "13,0\n").ranges("cases").least.tolist() == [1] * 3
    large = load(csv("day,cases", DAYS, [6, *COUNTS[:8], -999, *COUNTS[8:]]))
    assert "suppressed-unknown" in told(large) and "day 10" not in dates(large)
    for correction in (-3, -99):
        assert correction in values(load(csv("day,cases", DAYS, [400, 380, correction, 390, 350, 420, 400, 410])))


def test_ranges_survive_sums_reports_and_saving(tmp_path):
    text = csv("day,age,cases", np.repeat(DAYS, 2), "ab" * 24, [7, "<5", "<5", "1-3", *COUNTS])
    expected = [[1, 2], [1, 1], [7, 1], [11, 7]]
    assert [column.tolist() for column in load(text, sum=True).ranges("cases")] == expected
    triangle = csv("day,report_date,cases", np.repeat(DAYS, 2), np.arange(3, 51) // 2, [7, "<5", "<5", "1-3", *COUNTS])
    for needs in (Needs(), Needs(optional=("report_date",))):
        assert [column.tolist() for column in load(triangle, needs, cumulative=False).ranges("cases")] == expected
    (path := tmp_path / "strata.csv").write_text(text)
    rtjax.fit(path, "cori", generation_time="gamma:3,2", sum=True).save(tmp_path / "out", report=False)
    assert [column.tolist() for column in rtjax.load(tmp_path / "out").observations.ranges("cases")] == expected


def test_the_latest_version_of_a_series_is_read():
    days = pd.date_range("2024-01-01", periods=12)
    old = pd.DataFrame({"date": days[:10], "as_of": "2024-01-11", "value": COUNTS[:10]})
    both = pd.concat([pd.DataFrame({"date": days, "as_of": "2024-01-18", "value": COUNTS[12:]}), old])
    assert values(load(both)) == values(load(both, sum=True)) == COUNTS[12:]
    assert values(load(both, end="2024-01-12")) == values(load(both, where={"as_of": "2024-01-11"})) == COUNTS[:10]


def test_rows_flagged_as_incomplete_are_left_out():
    flags = [False] * 21 + [True] * 3
    text = csv("day,cases,in_reporting_delay_period", DAYS, COUNTS, flags)
    assert values(load(text)) == values(load(text, gaps="zeros")) == COUNTS[:21]
    assert values(load(text, incomplete="keep")) == COUNTS
    provisional = load(csv("day,cases,status", DAYS, COUNTS, np.where(flags, "Provisional", "Final")))
    assert values(provisional) == COUNTS and "day 22 to day 24" in told(provisional)["incomplete-counts"].message


def test_a_region_called_i_is_not_the_cases():
    with pytest.raises(InputError, match="candidates are: I, II, III"):
        load(csv("day,I,II,III", DAYS, COUNTS, COUNTS, COUNTS))


def test_cori_warns_of_a_backlog():
    for factor, warned in ((1, False), (9, True)):
        frame = pd.DataFrame({"day": DAYS, "cases": np.where(np.arange(24) == 14, factor, 1) * COUNTS})
        notices = rtjax.fit(frame, "cori", generation_time="gamma:3,2").notices
        assert any(notice.code == "backlog" and "day 15" in notice.message for notice in notices) == warned


def test_options_that_are_not_set_stay_out_of_the_hash_by_which_a_batch_resumes():
    released = [
        "start",
        "end",
        "columns",
        "where",
        "cumulative",
        "dated_by",
        "gaps",
        "date_order",
        "decimal",
        "encoding",
        "sheet",
    ]
    assert list(ReadOptions().to_plain()) == released
    assert ReadOptions(**ReadOptions(sum=True, weeks="mmwr").to_plain()) == ReadOptions(sum=True, weeks="mmwr")

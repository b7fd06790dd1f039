"""Line lists whose rows are not one case each, or whose dates and labels are not what they seem."""

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.data.observations import Needs
from rtjax.errors import InputError
from tests.data.tables import load, told, values

RENEWAL = Needs(optional=("imported", "report_date"))
LAST = pd.Timestamp("2024-04-09")


@pytest.fixture
def cases():
    rng = np.random.default_rng(3)
    onset = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.sort(rng.integers(0, 40, 500)), "D")
    frame = pd.DataFrame({"onset": onset, "reported": onset + pd.to_timedelta(rng.poisson(2.5, 500), "D")})
    frame = frame[frame["reported"] <= LAST].reset_index(drop=True)
    return frame.assign(case_id=[f"C{i}" for i in frame.index], district=rng.choice(["East", "West"], len(frame)))


def listed(source, **options):
    return load(source, RENEWAL, line_list=True, **options)


def triangle(observations):
    return observations.table[["day", "report_day", "cases"]].to_numpy().tolist()


def tallied(cases, name):
    return cases.groupby(["onset", "reported"]).size().rename(name).reset_index()


@pytest.mark.parametrize(
    "name", ["n", "Count", "cases", "Freq", "n_cases", "case_count", "AnzahlFall", "value", "number of cases"]
)
def test_a_column_of_counts_is_added_up(cases, name):
    assert triangle(listed(tallied(cases, name))) == triangle(listed(cases))


def test_a_count_of_unknown_name_is_asked_about(cases):
    rows = tallied(cases, "Personen")
    assert 'columns={"cases": "Personen"}' in told(listed(rows))["counts-ignored"].message
    assert triangle(listed(rows, columns={"cases": "Personen"})) == triangle(listed(cases))
    declined = listed(tallied(cases, "n"), columns={"cases": "none"})
    assert sum(values(declined)) == len(rows) and "counts-ignored" not in told(declined)


def test_running_totals_are_not_added_up():
    rows = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=20), "cases": np.arange(1, 21) ** 2})
    assert "counts-ignored" in told(listed(rows))


def test_other_numbers_are_no_counts(cases):
    rng = np.random.default_rng(0)
    small = [{name: rng.integers(1, 5, len(cases))} for name in ("contacts", "incubation", "confirmed", "case_num")]
    for more in ({"n": cases.index + 1}, {"case": cases.index[::-1]}, *small):
        observations = listed(cases.assign(**more))
        assert sum(values(observations)) == len(cases) and "counts-ignored" not in told(observations)
    doubtful = listed(cases.assign(n=rng.integers(1, 5, len(cases))))
    assert sum(values(doubtful)) == len(cases) and "counts-ignored" in told(doubtful)


@pytest.mark.parametrize("cell", [-1, 1.5, np.nan])
def test_a_count_must_be_whole(cases, cell):
    rows = tallied(cases, "count").astype({"count": float})
    rows.loc[6, "count"] = cell
    with pytest.raises(InputError, match="row 7: column 'count' must hold"):
        listed(rows)


@pytest.mark.parametrize("name", ["case_id", "ID", "PatientID", "EPID"])
def test_copies_of_a_case_count_once(cases, name):
    observations = listed(pd.concat([cases, cases[-150:]], ignore_index=True).rename(columns={"case_id": name}))
    assert triangle(observations) == triangle(listed(cases))
    assert told(observations)["duplicate-cases"].message.startswith("150 rows are copies")


def test_rows_that_only_share_an_id_are_counted_with_a_warning(cases):
    observations = listed(pd.concat([cases, cases[-20:].assign(district="North")], ignore_index=True))
    assert sum(values(observations)) == len(cases) + 20 and "differ" in told(observations)["duplicate-cases"].message


def test_like_rows_without_a_case_id_are_several_cases(cases):
    for ids in ({"district_id": cases["district"]}, {"id": cases["district"]}, {"case_id": ""}, {}):
        observations = listed(cases.drop(columns="case_id").assign(**ids))
        assert sum(values(observations)) == len(cases) and "duplicate-cases" not in told(observations)


@pytest.mark.parametrize("days", [5, 30, 90])
@pytest.mark.parametrize("columns", [["reported"], ["onset"], ["onset", "reported"]])
def test_a_date_far_after_the_others_is_refused(cases, columns, days):
    cases.loc[[99, 120], columns] = LAST + pd.Timedelta(days=days)
    with pytest.raises(InputError, match="row 100: .*end 2024-04-09"):
        listed(cases)
    assert sum(values(listed(cases, end="2024-04-09"))) == len(cases) - 2


def test_a_late_date_in_one_district_adds_no_zeros_to_another(cases):
    cases = cases.drop(columns="onset")
    cases.loc[cases.index[cases["district"] == "East"][50], "reported"] = pd.Timestamp("2024-05-09")
    west = listed(cases, where={"district": "West"})
    assert west.calendar.label(west.last_day) == "2024-04-09"
    with pytest.raises(InputError, match="2024-05-09"):
        listed(cases, where={"district": "East"})


def test_the_last_cases_of_an_outbreak_are_not_refused():
    days = np.repeat(np.arange(16), [1, 2, 4, 8, 9, 9, 7, 5, 4, 3, 2, 1, 1, 0, 1, 1])
    frame = pd.DataFrame({"date": pd.Timestamp("2024-03-01") + pd.to_timedelta([*days, 19, 26], "D")})
    assert len(values(observations := listed(frame))) == 27 and "lone-last-date" not in told(observations)


@pytest.mark.parametrize("share", [1.0, 0.4])
def test_the_date_of_an_export_is_no_report_date(cases, share):
    exported = cases.assign(reported=cases["reported"].mask(np.arange(len(cases)) % 10 < 10 * share, LAST))
    observations = listed(exported)
    assert "report_day" not in observations.table and {"export-date", "recent-onsets"} <= set(told(observations))
    assert sum(values(observations)) == len(cases)
    with pytest.raises(InputError, match="date of an export"):
        listed(exported, columns={"report_date": "reported"})
    with pytest.raises(InputError, match="date of an export"):
        rtjax.delay(exported, "onset", "reported")


def test_weekly_reports_are_report_dates(cases):
    weekly = cases.assign(reported=cases["reported"] + pd.offsets.Week(n=0, weekday=1))
    assert "report_day" in listed(weekly).table


def test_a_delay_counts_each_case_once(cases):
    right = rtjax.delay(cases, "onset", "reported", family="gamma")
    for rows in (tallied(cases, "n"), pd.concat([cases, cases[-150:]])):
        fitted = rtjax.delay(rows, "onset", "reported", family="gamma")
        assert (fitted.pairs, fitted.distribution) == (len(cases), right.distribution)
    cases.loc[99, "reported"] = LAST + pd.Timedelta(days=20)
    with pytest.raises(InputError, match="row 100"):
        rtjax.delay(cases, "onset", "reported")


@pytest.mark.parametrize("name", ["origin", "Classification"])
def test_an_unknown_origin_never_turns_imports_off(cases, name):
    cases[name] = np.where(cases.index % 5, "Local", "Imported")
    cases.loc[1, name] = "Under investigation"
    observations = listed(cases)
    assert sum(values(observations, "imported")) == len(cases[::5]) and "origin-unknown" in told(observations)
    cases.loc[2, name] = "Cruise ship"
    with pytest.raises(InputError, match=f"row 3: column '{name}'"):
        listed(cases)


def test_an_origin_that_is_not_understood_draws_a_warning(cases):
    for labels in ({"origin": ["Spain", "Italy"]}, {"type": ["Imported (Spain)", "Cluster"]}):
        frame = cases.assign(**{name: np.resize(words, len(cases)) for name, words in labels.items()})
        assert "origin-unknown" in told(listed(frame))
        assert "origin-unknown" not in told(listed(frame, columns={"imported": "none"}))


def test_the_damaged_lists(shared):
    folder = shared / "files/silent"
    right = listed(folder / "control_list.csv")
    assert sum(values(right)) == 1189
    for name in ("count_column", "duplicate_ids"):
        assert triangle(listed(folder / f"{name}.csv")) == triangle(right)
    assert rtjax.delay(folder / "count_column.csv", "date_onset", "date_report").mean == pytest.approx(3.92, abs=0.01)
    assert "recent-onsets" in told(listed(folder / "export_date.csv"))
    with pytest.raises(InputError, match="line 433"):
        listed(folder / "future_date.csv")

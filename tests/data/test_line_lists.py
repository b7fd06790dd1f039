"""Rows that are cases, against counts made by pandas."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from rtjax.batches.series import split
from rtjax.cli.app import app
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.errors import InputError
from tests.data.tables import dates, load, told, values

RENEWAL = Needs(optional=("imported", "report_date"))


@pytest.fixture
def cases():
    rng = np.random.default_rng(2)
    onset = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(0, 40, 90), "D")
    return pd.DataFrame(
        {
            "Name": [f"Secret{i}" for i in range(90)],
            "Age": rng.integers(1, 90, 90),
            "Date of birth": "1980-05-17",
            "Onset date": onset,
            "District": np.where(onset < "2024-03-20", rng.choice(["East", "West"], 90), "East"),
        }
    )


def by_day(onsets, last=None):
    return onsets.value_counts().reindex(pd.date_range(onsets.min(), last or onsets.max()), fill_value=0).tolist()


def test_cases_are_counted_with_zeros_between(cases):
    assert 0 in by_day(cases["Onset date"])
    for source in (cases, cases.to_csv(sep=";", date_format="%d.%m.%Y").encode("utf-16"), cases["Onset date"]):
        assert values(load(source, line_list=True)) == by_day(cases["Onset date"])


def test_without_the_option_the_file_is_called_a_line_list(cases):
    for source in (cases, cases.rename(columns={"Age": "Edad"}), cases[["Onset date"]], cases.assign(case=range(90))):
        with pytest.raises(InputError, match="looks like a line list.*line_list=True"):
            load(source)


def test_rows_without_a_date_are_counted_wherever_they_stand(cases):
    written = cases.assign(**{"Onset date": cases["Onset date"].dt.strftime("%Y-%m-%d")}).drop(columns="Date of birth")
    written.loc[[0, 1, 40, 89], "Onset date"] = ["no recuerda", "unknown", "", "pending"]
    observations = load(written.drop(columns="Age").to_csv(index=False), line_list=True)
    assert sum(values(observations)) == 86
    assert told(observations)["rows-without-date"].message.startswith("4 of 90 rows")


def test_a_district_has_zeros_for_as_long_as_the_list_goes_on(cases):
    west, last = cases.query("District == 'West'")["Onset date"], cases["Onset date"].max()
    piece = split(cases, "District", ReadOptions(line_list=True))["West"]
    for observations in (load(cases, line_list=True, where={"District": "West"}), load(piece, line_list=True)):
        assert values(observations) == by_day(west, last)
    grouped = load(cases, Needs(("cases", "group")), line_list=True, columns={"group": "District"})
    assert [sum(values(grouped, group=g)) for g in grouped.groups] == [90 - len(west), len(west)]
    assert told(load(cases, line_list=True, end="2024-05-01"))["zeros-at-end"].level == "warning"


def test_two_dates_make_a_triangle_as_it_stood(cases):
    cases["Reported"] = cases["Onset date"] + pd.to_timedelta(np.arange(90) % 5, "D")
    known = cases[cases["Reported"] <= "2024-03-30"]
    table = load(cases, RENEWAL, line_list=True, end="2024-03-30").table.query("cases > 0")
    days = known[["Onset date", "Reported"]].apply(lambda column: (column - pd.Timestamp(0)).dt.days)
    assert table.set_index(["day", "report_day"])["cases"].to_dict() == days.value_counts().to_dict()
    cases.loc[:2, "Reported"] = [pd.NaT, pd.NaT, pd.Timestamp("2024-02-25")]
    observations = load(cases, RENEWAL, line_list=True)
    assert (sum(values(observations)), dates(observations)[-1]) == (90, str(cases["Reported"].max().date()))
    assert told(observations)["report-dates-unusable"].message.startswith("In 3 rows")


@pytest.mark.parametrize(("column", "words"), [("imported", (True, False)), ("Origin", ("Imported", "local"))])
def test_local_and_imported_cases(cases, column, words):
    cases[column] = np.where(np.arange(90) < 12, *words)
    observations = load(cases, RENEWAL, line_list=True)
    assert (sum(values(observations)), sum(values(observations, "imported"))) == (78, 12)
    assert sum(values(load(cases, line_list=True))) == 90


def test_cases_dated_by_week_are_weekly_counts(cases):
    saturdays = cases["Onset date"].dt.to_period("W-SAT").dt.end_time.dt.normalize()
    observations = load(pd.DataFrame({"week_ending": saturdays}), line_list=True)
    assert (observations.step, values(observations)) == ("1 week", saturdays.value_counts().sort_index().tolist())


def test_dates_may_be_serial_numbers_or_have_times(cases):
    cases["Date reported"] = cases["Onset date"] + pd.Timedelta(days=2)
    columns = ["Onset date", "Date reported"]
    serial = cases.assign(**{column: (cases[column] - pd.Timestamp("1899-12-30")).dt.days for column in columns})
    timed = cases.assign(**{column: cases[column] + pd.to_timedelta(np.arange(90), "min") for column in columns})
    assert len({load(each.to_csv(), RENEWAL, line_list=True).digest() for each in (cases, serial, timed)}) == 1


def test_a_mistyped_year_is_refused_and_spares_other_districts(cases):
    cases.loc[cases.index[cases["District"] == "East"][0], "Onset date"] = pd.Timestamp("2042-03-05")
    with pytest.raises(InputError, match="2042-03-05 is .* days from the other dates"):
        load(cases, line_list=True)
    assert dates(load(cases, line_list=True, where={"District": "West"}))[-1] < "2024-05"


def test_no_other_column_reaches_any_output(cases, tmp_path):
    cases.to_csv(path := tmp_path / "list.csv", index=False)
    words = ["fit", str(path), "--model", "cori", "--generation-time", "gamma:4,2", "--out", str(tmp_path / "out")]
    refused, done = CliRunner().invoke(app, words), CliRunner().invoke(app, [*words, "--line-list"])
    assert (refused.exit_code, done.exit_code) == (2, 0)
    assert "--line-list" in refused.output and "in steps of 1 day" in done.output
    outputs = [file.read_bytes() for file in (tmp_path / "out").iterdir()] + [(refused.output + done.output).encode()]
    assert not [word for output in outputs for word in (b"Secret", b"1980-05", b"District") if word in output]

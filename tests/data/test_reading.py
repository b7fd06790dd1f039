"""Roles, selections, spans, running totals and triangles."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtjax.data.files.sources import read_table
from rtjax.data.meaning.curves import read_curve
from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.errors import InputError

DAYS = np.arange(1, 85)
DAILY = np.random.default_rng(0).poisson(100 + 50 * np.sin(DAYS / 12))
TRIANGLES = Needs(optional=("report_date",))


def load(needs=None, options=None, **columns):
    return read(pd.DataFrame(columns), needs or Needs(), ReadOptions(**(options or {})))


def codes(observations):
    return [notice.code for notice in observations.notices]


def summed(ends):
    return np.diff(np.cumsum(DAILY)[np.asarray(ends) - 1], prepend=0)


def test_truth_and_index_columns_are_never_candidates():
    observations = load(id=DAYS, day=DAYS, true_cases=DAILY * 2, sick=DAILY)
    assert observations.counts("cases").value.tolist() == DAILY.tolist()
    assert codes(observations) == ["column-assumed"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("onsets", "swabbed"), 'columns={"cases": "NAME"}. The candidates are: onsets, swabbed'),
        (("cases", "new_cases"), "could be cases: cases, new_cases"),
        (("deaths",), 'columns={"cases": "NAME"}. The candidates are: deaths'),
        (("case_rate",), 'columns={"cases": "NAME"}'),
    ],
)
def test_doubt_about_a_column_names_the_candidates(names, message):
    with pytest.raises(InputError, match=message):
        load(day=DAYS, **dict.fromkeys(names, DAILY))
    assert load(options={"columns": {"cases": names[-1].upper()}}, day=DAYS, **dict.fromkeys(names, DAILY)).roles


def test_a_column_that_is_there_twice_is_in_doubt():
    with pytest.raises(InputError, match=r"cases, cases \(2\)"):
        read(pd.DataFrame(np.column_stack([DAYS, DAILY, DAILY]), columns=["day", "cases", "cases"]), Needs())


def test_an_optional_role_is_absent_if_empty_or_declined():
    needs = Needs(required=("positive",), optional=("tested",))
    assert load(needs, day=DAYS, positive=DAILY, tested=np.nan).roles == ("positive",)
    assert load(needs, day=DAYS, positive=DAILY, tested=500).roles == ("tested", "positive")
    assert load(needs, {"columns": {"tested": "none"}}, day=DAYS, positive=DAILY, tested=500).roles == ("positive",)


def test_labels_stay_text_and_repeats_lead_to_where(tmp_path):
    path = tmp_path / "places.csv"
    places = ["NA", "007", "7"]
    path.write_text("day,place,cases\n" + "".join(f"{d},{p},{i + d % 2}\n" for i, p in enumerate(places) for d in DAYS))
    with pytest.raises(InputError, match=r"day 1 \(lines 2 and 86\).*--where place=NA"):
        read(path, Needs())
    for i, place in enumerate(places):
        assert read(path, Needs(), ReadOptions(where={"Place": place})).counts("cases").value.min() == i
        piece = pickle.loads(pickle.dumps(read_table(path).split("place")[place]))
        assert read(piece, Needs()).table["row"].iloc[0] == 2 + 84 * i
    grouped = read(path, Needs(required=("cases", "group")), ReadOptions(columns={"group": "place"}))
    assert set(grouped.groups) == set(places)
    with pytest.raises(InputError, match="no row with place=07. Did you mean '007'"):
        read(path, Needs(), ReadOptions(where={"place": "07"}))


def test_a_plain_repeat_is_refused():
    with pytest.raises(InputError, match=r"day 84 \(rows 84 and 85\).*sum=True.*where="):
        load(day=np.append(DAYS, 84), cases=np.append(DAILY, 3))


def test_groups_are_in_the_order_of_their_numbers():
    observations = load(
        Needs(("cases", "group")), day=np.tile(DAYS, 3), age=np.repeat(["10-14", "5-9", "0-4"], 84), cases=1
    )
    assert observations.groups == ("0-4", "5-9", "10-14")


def test_a_column_for_each_date_is_read_as_rows():
    dates = [f"1/{day}/24" for day in range(5, 25)]
    wide = pd.DataFrame([["a", *range(20)], ["b", *DAILY[:20]]], columns=["place", *dates])
    observations = read(wide, Needs(), ReadOptions(where={"place": "b"}))
    assert observations.counts("cases").value.tolist() == DAILY[:20].tolist()
    assert observations.calendar.label(observations.first_day) == "2024-01-05"


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, 84), min_size=1, max_size=45), st.booleans())
def test_missing_days_are_missing(absent, blank):
    kept = ~np.isin(DAYS, list(absent))
    observations = (
        load(day=DAYS, cases=np.where(kept, DAILY, np.nan)) if blank else load(day=DAYS[kept], cases=DAILY[kept])
    )
    counts = observations.counts("cases")
    assert (counts.day.tolist(), counts.value.tolist()) == (DAYS[kept].tolist(), DAILY[kept].tolist())
    assert set(counts.span) == {1}
    if blank:
        assert "missing-days" in codes(observations)


@pytest.mark.parametrize(
    "ends",
    [
        DAYS[6::7],
        [7, 14, 22, 28, 35, 41, 49, 56],
        np.cumsum([3, 4] * 10),
        np.cumsum([3, 2, 5, 1, 4, 7, 3, 1, 6, 2, 9, 4]),
        [*range(1, 43), *range(49, 85, 7)],
        [*range(7, 43, 7), *range(43, 85)],
        DAYS[~np.isin(DAYS % 7, (6, 0))],
    ],
    ids=["weekly", "shifted", "twice weekly", "irregular", "to weekly", "to daily", "Monday carries"],
)
def test_rows_that_are_sums_cover_the_days_since_the_row_before(ends):
    counts = load(day=ends, cases=summed(ends)).counts("cases")
    assert counts.span[1:].tolist() == np.diff(ends).tolist()
    assert abs(counts.span[0] - ends[0]) <= 1  # only its size hints at the first row's span


def test_weekdays_only_and_a_missing_week_are_not_sums():
    weekdays = ~np.isin(DAYS % 7, (6, 0))
    assert set(load(day=DAYS[weekdays], cases=DAILY[weekdays]).counts("cases").span) == {1}
    weekly = {"day": np.delete(DAYS[6::7], 4), "cases": np.delete(summed(DAYS[6::7]), 4)}
    assert set(load(**weekly).counts("cases").span) == {7}
    assert "day 29 to day 35" in load(**weekly).notices[0].message
    assert load(options={"gaps": "sums"}, **weekly).counts("cases").span[4] == 14


def test_a_file_without_its_zeros_is_questioned_and_can_be_filled():
    sparse = {"day": [1, 2, 5, 6, 7, 11, 12, 13], "cases": [1, 2, 1, 3, 1, 1, 2, 1]}
    assert "zeros-left-out" in codes(load(**sparse))
    assert load(options={"gaps": "zeros"}, **sparse).counts("cases").value.tolist() == [
        1,
        2,
        0,
        0,
        1,
        3,
        1,
        0,
        0,
        0,
        1,
        2,
        1,
    ]


def test_weeks_may_be_dated_by_their_first_day_or_numbered():
    weeks = summed(DAYS[6::7])
    usual = load(day=DAYS[6::7], cases=weeks)
    assert load(options={"dated_by": "first"}, day=DAYS[::7], cases=weeks).digest() == usual.digest()
    assert load(week=np.arange(1, 13), cases=weeks).digest() == usual.digest()
    assert load(options={"dated_by": "first", "end": 45}, day=DAYS[::7], cases=weeks).last_day == 42
    iso = load(week=[f"2024-W{week:02}" for week in range(1, 13)], cases=weeks)
    assert iso.calendar.label(iso.first_day) == "2024-01-01"
    assert "dated-by-first" in codes(load(week_start=pd.date_range("2024-01-01", periods=12, freq="7D"), cases=weeks))


def test_each_signal_has_its_own_step():
    deaths = np.full(84, np.nan)
    deaths[6::7] = summed(DAYS[6::7]) // 50
    observations = load(
        Needs(("cases", "deaths", "admissions")), day=DAYS, cases=DAILY, deaths=deaths, admitted=DAILY // 9
    )
    assert [set(observations.counts(role).span) for role in ("cases", "admissions", "deaths")] == [{1}, {1}, {7}]
    assert not observations.notices


def test_running_totals_give_back_the_counts():
    totals = {"day": DAYS, "cases": np.cumsum(DAILY)}
    with pytest.raises(InputError, match="looks cumulative.*cumulative=True.*cumulative=False"):
        load(**totals)
    for period in ({}, {"start": 30, "end": 60}):
        assert (
            load(options={"cumulative": True} | period, **totals).digest()
            == load(None, period, day=DAYS, cases=DAILY).digest()
        )
    assert load(options={"cumulative": False}, **totals).counts("cases").value[-1] == DAILY.sum()
    with pytest.raises(InputError, match="falls too often"):
        load(options={"cumulative": True}, day=DAYS, cases=DAILY)


def test_a_first_total_that_is_a_backlog_is_no_count_and_a_gap_is_a_sum():
    kept = (DAYS >= 20) & ~np.isin(DAYS, (30, 31))
    observations = load(options={"cumulative": True}, day=DAYS[kept], cases=np.cumsum(DAILY)[kept])
    counts = observations.counts("cases")
    assert (counts.day[0], counts.value[0], codes(observations)) == (21, DAILY[20], ["first-total"])
    assert (counts.span[9], counts.value[9]) == (3, DAILY[29:32].sum())


def test_only_some_roles_may_be_totals():
    observations = load(
        Needs(("cases", "deaths")), {"cumulative": "deaths"}, day=DAYS, cases=DAILY, deaths=np.cumsum(DAILY)
    )
    assert observations.counts("deaths").value.tolist() == observations.counts("cases").value.tolist()


def test_levels_are_kept_as_they_stand():
    needs = Needs(("active", "deaths"), levels=("active", "deaths"))
    for options in ({}, {"cumulative": True}):
        observations = load(needs, options, day=DAYS, active=DAILY, deaths=np.cumsum(DAILY))
        assert observations.counts("deaths").value[-1] == DAILY.sum()
        assert observations.counts("active").value.tolist() == DAILY.tolist()
    with pytest.raises(InputError, match="cumulative=False"):
        load(needs, day=DAYS, active=DAILY, deaths=DAILY)
    assert load(needs, {"cumulative": False}, day=DAYS, active=DAILY, deaths=DAILY).digest() == observations.digest()


def test_a_triangle_is_read_as_it_stood():
    day, delay = np.repeat(DAYS, 3), np.tile([0, 1, 2], 84)
    triangle = {"day": day, "report_date": day + delay, "cases": np.tile([5, 3, 1], 84)}
    observations = load(TRIANGLES, {"end": 40}, **triangle)
    assert observations.counts("cases").value[-3:].tolist() == [9, 8, 5]
    assert load(TRIANGLES, **triangle).until(40).digest() == observations.digest()

    totals = triangle | {"cases": np.tile([5, 8, 9], 84)}
    assert load(TRIANGLES, {"end": 40, "cumulative": True}, **totals).digest() == observations.digest()
    with pytest.raises(InputError, match="looks cumulative"):
        load(TRIANGLES, **totals)
    with pytest.raises(InputError, match="row 2: the report date is before"):
        load(TRIANGLES, **triangle | {"report_date": day - delay})

    plain = load(Needs(), {"end": 40}, **triangle)
    assert "report_day" not in plain.table
    assert (plain.table["cases"].iloc[-3:].tolist(), codes(plain)) == ([9, 8, 5], ["triangle-summed"])


def test_one_report_a_date_is_no_triangle():
    assert "report_day" not in load(TRIANGLES, day=DAYS, report_date=90, cases=DAILY).table


@pytest.mark.parametrize(
    ("options", "cases", "message"),
    [
        ({}, 0 * DAILY, "all zero"),
        ({"start": 82}, DAILY, "too few rows: 3.*Widen start"),
        ({"start": 100}, DAILY, "runs from day 1 to day 84"),
        ({"start": "2024-01-01"}, DAILY, "give a day number"),
        ({"start": 9, "end": 3}, DAILY, "is after --end"),
        ({"columns": {"case": "cases"}}, DAILY, "Did you mean 'cases'"),
        ({"encoding": "rot13"}, DAILY, "is unknown"),
    ],
)
def test_data_that_cannot_be_used_are_refused(options, cases, message):
    with pytest.raises(InputError, match=message):
        load(options=options, day=DAYS, cases=cases)


def test_a_fragment_may_be_one_row_and_a_bad_cell_outside_the_period_does_no_harm():
    assert read(pd.DataFrame({"day": [5], "cases": [0]}), Needs(), fragment=True).last_day == 5
    assert load(options={"end": 83}, day=DAYS, cases=[*DAILY[:-1], "pending"]).last_day == 83


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("day,probability\n1,0.25\n3,0.75\n", [0, 0.25, 0, 0.75]),
        ("Px;Day\n0,750;3\n0,250;1\n", [0, 0.25, 0, 0.75]),
        ("1,0.125\n2,0.875\n", [0, 0.125, 0.875]),
        ('"","day","p"\n"1",0,0.5\n"2",1,0.5\n', [0.5, 0.5]),
        ("days,median,lower\n0,0.1,0.01\n0.5,0.3,0.02\n1,0.4,0.03\n", [0.1, 0.4]),
        ("day,p\n1,25\n2,75\n", "line 2: the probability must be from 0 to 1"),
        ("day,p\n1,0.5\n1,0.5\n", "line 3: this day has a row already"),
        ("day,p\n1,0.5\n1000000000,0.5\n", "line 3: the day must be from 0 to 365"),
        ("p\n0.5\n0.5\n", "needs two columns"),
    ],
)
def test_curves(tmp_path, text, expected):
    (path := tmp_path / "curve.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_curve(path, 365)
    else:
        assert read_curve(path, 365).tolist() == expected


@pytest.mark.parametrize(
    ("file", "options", "column", "query"),
    [
        ("epinow2/example_confirmed.csv", {}, "confirm", None),
        ("epiestim/Flu2009_incidence.csv", {}, "I", None),
        ("epiestim/SARS2003_incidence.csv", {}, "incidence", None),
        ("epiestim/mers_2014_15_incidence.csv", {}, "local", None),
        ("germany_hosp/germany_covid19_hosp.csv", {}, "count", None),
        ("react1/positive.csv", {"columns": {"cases": "London"}}, "London", None),
        ("uk_age/AshfordAge.csv", {"where": {"age": "60+"}}, "cases", "age == '60+'"),
        ("euro_hub/truth_as_of/2021-06-07.csv", {"where": {"location": "NO"}}, "value", "location == 'NO'"),
    ],
)
def test_published_files_add_up_as_in_pandas(shared, file, options, column, query):
    frame = pd.read_csv(shared / "data" / file)
    observations = read(shared / "data" / file, TRIANGLES, ReadOptions(**options))
    assert observations.counts("cases").value.sum() == (frame.query(query) if query else frame)[column].sum()


def test_every_state_is_known_for_cumulative_and_no_benchmark_series_is(shared):
    for piece in read_table(shared / "data/nyt/us-states.csv").split("state").values():
        with pytest.raises(InputError, match="looks cumulative"):
            read(piece, Needs())
    for piece in read_table(shared / "benchmarks/cases.csv").split("series").values():
        assert not read(piece, Needs()).notices


def test_dates_in_parts_keep_their_order_across_a_new_year():
    dates = pd.date_range("2023-11-20", periods=84)
    whole = load(date=dates, cases=DAILY)
    assert load(Year=dates.year, Month=dates.month, Day=dates.day, cases=DAILY).digest() == whole.digest()
    weeks, values = dates[6::7].isocalendar(), summed(DAYS[6::7])
    year, week = weeks["year"].to_numpy(int), weeks["week"].to_numpy(int)
    assert load(year=year, week=week, cases=values).digest() == load(date=dates[6::7], cases=values).digest()
    with pytest.raises(InputError, match="starts again at 1"):
        load(week=week, cases=values)


def test_fast_growth_is_not_refused_as_cumulative():
    growth = np.round(2 * 1.25 ** np.arange(30))
    growth[3] = 1
    assert codes(load(day=DAYS[:30], cases=growth)) == ["maybe-cumulative"]


@pytest.mark.parametrize(
    ("columns", "needs", "model"),
    [
        ({"date": DAYS, "tested": 2 * DAILY, "positive": DAILY}, Needs(), "screening"),
        ({"date": DAYS, "active": DAILY, "recovered": DAYS}, Needs(), "switching-sir"),
        ({"date": DAYS, "cases": DAILY}, Needs(required=("tested", "positive")), "renewal"),
        ({"date": DAYS // 2, "age": ["0-59", "60+"] * 42, "cases": DAILY}, Needs(), "hawkes"),
    ],
)
def test_a_file_for_another_model_is_told_which(columns, needs, model):
    with pytest.raises(InputError, match=f'model="{model}"'):
        load(needs, **columns)

import json

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax import InputError
from rtjax.core.settings import build, relative_to, to_plain
from rtjax.data.meaning.bands import Band, meaning
from rtjax.data.meaning.contacts import Contacts
from rtjax.data.meaning.group_values import GroupValues
from rtjax.data.reading import read
from rtjax.models.hawkes import Hawkes
from rtjax.models.hawkes.binding import bind
from rtjax.models.hawkes.structure import structure

BASE = {
    "generation_time": "gamma:6.7,1.8",
    "delay": "gamma:8.8,4.1",
    "population": {"0-9": 10_000, "10-59": 30_000, "60+": 20_000},
    "contacts": "0-9:4,3,1/10-59:1,6,2/60+:0.5,3,2.5",
}
MATRIX = Contacts(("0-9", "10-59", "60+"), ((4, 3, 1), (1, 6, 2), (0.5, 3, 2.5)))
LONG = [(a, b, MATRIX.rows[i][j]) for j, b in enumerate(MATRIX.labels) for i, a in enumerate(MATRIX.labels)][::-1]


def daily(groups=("0-9", "10-59", "60+"), days=45):
    """Group g has (g + 1) (d + 1) cases on day d, but 0 and 3 more on the first two, so as not to look cumulative."""
    dates = pd.date_range("2024-01-01", periods=days)
    counts = np.arange(1, days + 1) + np.pad([3, -2], (0, days - 2))
    return pd.concat(pd.DataFrame({"date": dates, "group": g, "cases": (i + 1) * counts}) for i, g in enumerate(groups))


def bound(data=None, horizon=0, **settings):
    model = Hawkes(**BASE | settings)
    options = rtjax.data.options.ReadOptions(cumulative=False)
    return bind(model, read(daily() if data is None else data, model.needs, options), horizon)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["0-4", "00_04", "0 to 4", "0–4 years", "[0,5)", "under 5", "<5", "Age 0 - 4", "age_0_4"], Band(0, 4)),
        (["70+", "70 and over", "70plus", "70_plus", ">=70", "70-120", "[70,Inf)", "70+ yrs"], Band(70, np.inf)),
        (["05-Nov", "Nov-05", "5-11"], Band(5, 11)),
        (["Dec-17"], Band(12, 17)),
        (["Care  Homes", "care homes"], "care homes"),
        (["Old"], "old"),
    ],
)
def test_labels_are_read_by_meaning(labels, expected):
    assert {meaning(label) for label in labels} == {expected}


@pytest.mark.parametrize(
    "text",
    [
        ",60+,0-9,10-59\n10-59,2,1,6\n60+,2.5,0.5,3\n0-9,1,4,3\n",
        "age;00_09;10_59;60+\n0-9;4;3;1\n10-59;1;6;2\n60+;0,5;3;2,5\n",
        '"","age","0-9","10-59","60+"\n"1","0-9",4,3,1\n"2","10-59",1,6,2\n"3","60+",0.5,3,2.5\n',
        "participant,contact,contacts\n" + "".join(f"{a},{b},{n}\n" for a, b, n in LONG),
        "mean contacts,Contact age,Participant age\n" + "".join(f"{n},{b},{a}\n" for a, b, n in LONG),
        "age.group,contact.age.group,contacts\n" + "".join(f"{a},{b},{n}\n" for a, b, n in LONG),
    ],
)
def test_every_layout_gives_the_same_matrix(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    assert Contacts.of(tmp_path / "m.csv") == MATRIX


def test_a_frame_is_matched_by_label():
    frame = pd.DataFrame(MATRIX.rows, MATRIX.labels, MATRIX.labels)
    assert Contacts.of(frame.iloc[::-1, [1, 2, 0]]) == Contacts.of(frame.reset_index()) == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "labels"),
        (",0-9,10+\n0-9,1,2\n", "'10\\+' among its columns"),
        (",0-9\n0-9,1\n10+,2\n", "lacks the contacts of '0-9' with '10\\+'"),
        (",0-9,10+\n0-9,1,2\n10+,-1,2\n", "line 3.*negative"),
        (",0-9,10+\n0-9,1,\n10+,1,2\n", "line 2.*missing"),
        (",0-9,5+\n0-9,1,2\n5+,1,2\n", "overlaps"),
        ("a,b,c\nx,x,1\nx,y,1\ny,x,1\ny,y,1\n", "participant, contact"),
        ("participant,contact,contacts,period\nx,x,1,May\nx,x,2,June\n", "line 3.*Choose one period.*May, June"),
    ],
)
def test_a_bad_matrix_is_refused(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Contacts.of(tmp_path / "m.csv")


def test_files_end_up_as_values(tmp_path):
    rows = "".join(f"{when},{a},{b},{factor * n}\n" for when, factor in (("May", 2), ("June", 1)) for a, b, n in LONG)
    (tmp_path / "m.csv").write_text("period,participant,contact,contacts\n" + rows)
    (tmp_path / "p.csv").write_text('population,age\n"20,000",60+\n"10,000",0-9\n30000,10-59\n')
    (tmp_path / "s.csv").write_text("group,seroprevalence\n0-59,25%\n60+,50%\n")
    files = {"contacts": '{file="m.csv",where={period="June"}}', "population": "p.csv", "seroprevalence": "s.csv"}
    with relative_to(tmp_path):
        model = build(Hawkes, BASE | files)
    assert model == Hawkes(**BASE, seroprevalence="0-59:0.25,60+:0.5")
    assert build(Hawkes, json.loads(json.dumps(to_plain(model)))) == model


@pytest.mark.parametrize("given", [[1, 2], "a:1,a:2", "a:-1", "a:x", {"a": None}, {}, "absent.csv", 5])
def test_values_need_labels_and_numbers(given):
    with pytest.raises(InputError):
        GroupValues.of(given)


def test_coarsening_averages_over_participants_and_sums_over_contacts():
    found = bound(groups=["60+", "0-59"], seroprevalence="0-9:0.2,10+:0.6", immune_escape=0.1)
    assert found.structure.groups == ("60+", "0-59")
    np.testing.assert_allclose(found.structure.contacts.T, [[2.5, 3.5], [(1 + 3 * 2) / 4, (7 + 3 * 7) / 4]])
    np.testing.assert_allclose(found.structure.susceptibles, [10_000, 9000 + 15_000])
    np.testing.assert_array_equal(found.weeks.cases[:, 0], found.weeks.cases[:, 1])  # 3 = 1 + 2


def test_a_band_is_split_by_population():
    model = Hawkes(**BASE | {"contacts": "0-59:8,2/60+:4,3"})
    found = structure(model, MATRIX.labels)
    np.testing.assert_allclose(found.contacts.T, [[2, 6, 2], [2, 6, 2], [1, 3, 3]])
    assert found.notices[-1].code == "contacts-split"


def test_orientation_is_applied_stated_and_checked():
    right, wrong = bound(), bound(contact_rows="contact")
    np.testing.assert_allclose(right.dynamics.contacts, np.transpose(MATRIX.rows))
    np.testing.assert_allclose(wrong.dynamics.contacts, MATRIX.rows)
    np.testing.assert_allclose(bound(contacts_of="infected").dynamics.contacts, MATRIX.rows)
    assert "a person in 0-9 has 1 contacts in 60+" in right.notices[0].message
    assert (right.notices[0].level, wrong.notices[0].code) == ("note", "contacts-transposed")


def test_the_papers_matrix_follows_from_the_survey(shared):
    groups, folder = ("0-29", "30-49", "50-69", "70+"), shared / "data"
    survey = {"file": str(folder / "uk_age" / "contact_matrices.csv"), "where": {"Period": "4. School reopening"}}
    people = rtjax.datasets.load("uk-population", folder, where={"area": "Leicester"})
    found = structure(Hawkes(**BASE | {"contacts": survey, "population": people}), groups)
    paper = [[5.82, 1.93, 1.05, 0.24], [2.75, 1.6, 1, 0.36], [1.54, 1.09, 1.27, 0.43], [0.6, 0.71, 0.76, 0.87]]
    np.testing.assert_allclose(found.contacts.T, paper, atol=0.0051)


@pytest.mark.parametrize(
    ("groups", "settings", "message"),
    [
        (("00_09", "10_59", "00_59", "60+"), {}, "'00_59' overlaps"),
        (("00_09", "10_59", "00_59", "60+"), {"variant": "unstructured"}, "'00_59' overlaps"),
        (("0-9", "10-59", "60+", "Total"), {"variant": "unstructured"}, "'Total' overlaps"),
        (("0-9", "10-59", "60+", "unassigned"), {}, "lacks the group 'unassigned'"),
        (("0-9", "10-59", "60+", "unassigned"), {"groups": "0-59,60+"}, "'unassigned', which is in none"),
        (("0-9", "10-59"), {}, "no cases for the group '60\\+'"),
        (("0-9", "10-59"), {"groups": "0-59,60+"}, "lacks the group '60\\+'"),
        (("0-9", "20-59", "60+"), {"groups": "0-59,60+"}, "lacks the ages 10-19 of the group '0-59'"),
        (("0-29", "30-59", "60+"), {}, "band '10-59', which reaches outside the group '0-29'"),
        (MATRIX.labels, {"contacts": "0-9:4,3/10-59:1,6"}, "contacts has nothing for '60\\+'"),
        (MATRIX.labels, {"contacts": "0-4:1,1/5+:1,1"}, "population has the band '0-9'"),
        (MATRIX.labels, {"contacts": "0-59:1,0/60+:0,0"}, "'60\\+' is all zero"),
        (MATRIX.labels, {"susceptibles": "0-9:9000,10-59:20000,60+:900"}, "'60\\+' has 2,646 cases.*900 suscep"),
        (MATRIX.labels, {"susceptibles": "0-9:19000,10-59:20000,60+:9000"}, "'0-9' has 19,000 susceptibles"),
        (MATRIX.labels, {"seroprevalence": "0-59:0.1,60+:0.9"}, "'60\\+'.*immune_escape to 0.17"),
        (MATRIX.labels, {"seroprevalence": "0-59:10,60+:90"}, "share from 0 to 1"),
        (MATRIX.labels, {"seeds": {"0-9": [1], "10-59": [1]}}, "seeds lacks the group '60\\+'"),
        (MATRIX.labels, {"fit_from": "2023-01-01"}, "fit_from is 2023-01-01"),
        (MATRIX.labels, {"fit_from": "2024-02-08"}, "needs 2"),
        (MATRIX.labels, {"smoothness": "10,1"}, "10 is not below 1"),
        (MATRIX.labels, {"initial_rt": "0.5,2", "initial_weight": "0,1"}, "Keep one"),
        (MATRIX.labels, {"contacts": None}, "variant=unstructured"),
    ],
)
def test_errors_name_the_group_or_setting(groups, settings, message):
    with pytest.raises(InputError, match=message):
        bound(daily(groups), **settings)


def test_ignored_groups_are_left_out_with_a_note():
    found = bound(daily(("0-9", "10-59", "60+", "00_59", "unassigned")), ignore_groups="0-59,Unassigned")
    np.testing.assert_array_equal(found.weeks.cases, bound().weeks.cases)
    assert "00_59, unassigned" in found.notices[0].message


def test_weeks_end_with_the_data_and_seeds_are_the_cases_a_week_later():
    found = bound(horizon=8)
    assert [found.calendar.label(day) for day in found.days[[0, 3, -1]]] == ["2024-01-24", "2024-02-14", "2024-02-28"]
    np.testing.assert_array_equal(found.weeks.cases[:, 0], 7 * np.array([21, 28, 35, 42]))
    np.testing.assert_array_equal(found.weeks.seeds[:, 1], 2 * np.arange(4, 25) / 0.5)
    assert found.series.mask["cases"].all(axis=1).tolist() == [True] * 4 + [False] * 2


def test_weekly_rows_give_the_same_weeks():
    data = daily().query("date >= '2024-01-04'")
    weekly = data.groupby(["group", pd.Grouper(key="date", freq="W-WED")], as_index=False)["cases"].sum()
    found = bound(weekly)
    np.testing.assert_allclose(found.weeks.cases, bound().weeks.cases)
    np.testing.assert_allclose(found.weeks.seeds[:, 0], np.repeat([7, 14, 21], 7) / 0.5)
    assert "spread-evenly" in [notice.code for notice in bound(weekly, fit_from="2024-01-19").notices]


def test_missing_days_are_not_zeros():
    data = daily()
    data["cases"] = data["cases"].mask((data["group"] == "0-9") & data["date"].between("2024-01-24", "2024-01-28"))
    options = rtjax.data.options.ReadOptions(cumulative=False, gaps="missing")
    found = bound(read(data, Hawkes(**BASE).needs, options))
    assert found.series.mask["cases"][:2].tolist() == [[True] * 3, [False, True, True]]
    assert (found.weeks.cases[0, 0], found.weeks.exposure[0, 0]) == (sum(range(18, 24)), 6 / 7)
    assert {"weeks-missing", "weeks-incomplete"} <= {notice.code for notice in found.notices}


def test_seeds_before_the_data_are_a_warning_unless_given():
    assert "seeds-extended" in [notice.code for notice in bound(fit_from="2024-01-01").notices]
    found = bound(seeds={"60+": [7, 14], "0-9": [0, 7], "10-59": [70, 70]})
    assert found.calendar.label(found.weeks.first_day) == "2024-01-01"
    np.testing.assert_array_equal(found.weeks.seeds[[0, -1]], [[0, 10, 1], [1, 10, 2]])


def test_initial_rt_follows_the_papers_rule():
    found = bound(initial_rt="0.5,2", susceptibles="0-9:5000,10-59:15000,60+:10000", variant="shared")
    np.testing.assert_allclose(found.dynamics.start.weight, np.array([[1.5], [6]]) / (0.5 * np.sum(MATRIX.rows)))


def test_a_monday_that_carries_the_weekend_is_not_scaled_up():
    dates = pd.bdate_range("2024-01-01", periods=51)
    rows = pd.DataFrame({"date": dates, "cases": np.where(dates.day_of_week == 0, 300, 100) + np.arange(51) % 2})
    found = bound(pd.concat(rows.assign(group=group) for group in MATRIX.labels), reporting_rate=1)
    np.testing.assert_allclose(found.weeks.cases / found.weeks.exposure, 700, atol=4)


@pytest.mark.parametrize("text", ["0-59;46.257\n60+;19.160\n", "0-59;46257\n60+;19160\nTotal;65417\n"])
def test_people_with_points_between_thousands_or_a_total(text, tmp_path):
    (tmp_path / "people.csv").write_text(f"group;population\n{text}")
    assert GroupValues.of(tmp_path / "people.csv").to_plain() == {"0-59": 46257, "60+": 19160}

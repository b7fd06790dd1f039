"""Rounds, required tasks and old schemas, in made-up hubs and in real ones."""

import json

import pandas as pd
import pytest

import rtjax
from rtjax import InputError
from rtjax.data.observations import Needs
from rtjax.hubs.hub import DATES
from tests.hubs.configs import Ladder, codes, counts, fit_of, only, optional, required, target, task, weeks, written

WEDNESDAYS = {"origin_date": optional(*weeks("2024-01-03")), "reference_date": None, "horizon": optional(0, 1, 2)}


def ends(submission):
    return only(submission).groupby("horizon")["target_end_date"].first().to_dict()


@pytest.mark.parametrize(("last", "date"), [("2024-01-17", "2024-01-20"), ("2024-01-18", "2024-01-27")])
@pytest.mark.parametrize("due", [{"relative_to": "reference_date", "start": -6, "end": -3}, None])
def test_a_round_that_closed_before_the_data_end_is_passed_over(hub, last, date, due):
    assert hub(rules={"submissions_due": due}).deadline(DATES.day(last)).date == (date if due else "2024-01-20")


def test_a_round_may_close_on_a_fixed_date(hub):
    due = {"submissions_due": {"start": "2024-01-10", "end": "2024-01-17"}}
    rules = hub(task(reference_date=required("2024-01-20")), rules=due)
    assert rules.deadline(DATES.day("2024-01-17")).date == "2024-01-20"
    with pytest.raises(InputError, match="no round"):
        rules.deadline(DATES.day("2024-01-18"))


def test_the_shift_decides_the_round_and_other_teams_files_show_it(hub, tmp_path):
    vague, rules = task(**WEDNESDAYS, target_end_date=optional(*weeks("2023-11-05", 30))), {"round_id": "origin_date"}
    fit = fit_of(counts("2024-01-14", north=100))
    assert list(fit.submission(hub(vague, rules=rules)).tables) == ["2024-01-17-team-model.csv"]
    assert list(fit.submission(hub(vague, rules=rules, shift=-10)).tables) == ["2024-01-24-team-model.csv"]
    (other := tmp_path / "model-output/a-b").mkdir(parents=True)
    (other / "2024-01-10-a-b.csv").write_text("origin_date,horizon,target_end_date\n2024-01-10,2,2024-01-14\n")
    (other / "2024-01-03-a-b.csv").write_text("damaged")
    shown = fit.submission(hub(vague, rules=rules))
    assert ends(shown) == {"1": "2024-01-21", "2": "2024-01-28"} and not shown.notices


def test_a_task_is_required_only_if_each_id_that_is_not_derived_is(hub):
    ids = {"target": required("ili"), "horizon": required(1), "location": required("north")}
    with pytest.raises(InputError, match="requires a forecast of 'ili' too"):
        fit_of().submission(hub(task(), task([target("ili")], **ids)))
    named = task([target("ili")], **ids, place_name=optional("North"))
    assert set(only(fit_of().submission(hub(task(), named)))["target"]) == {"wk inc case"}
    with pytest.raises(InputError, match="requires a forecast of 'ili' too"):
        fit_of().submission(hub(task(), named, rules={"derived_task_ids": ["place_name"]}))


def test_the_whole_file_may_name_the_derived_ids(tmp_path):
    path = written(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"derived_task_ids": ["place_name"]}))
    assert rtjax.Hub(path, "a-b").rules.rounds[0].derived_task_ids == ["place_name"]


@pytest.mark.parametrize("listed", [["wk inc case"], ["wk inc death", "wk inc case"]])
def test_target_keys_may_be_lists(hub, listed):
    old = task([target("incidence", target_keys={"target": listed})], target=optional(*listed))
    assert only(fit_of().submission(hub(old))).equals(only(fit_of().submission(hub())))


def test_choices_that_no_one_task_allows_are_named(hub):
    tasks = task(), task([target("wk inc death")], location=optional("east"))
    with pytest.raises(InputError, match="no task with target 'wk inc death' and location 'north'"):
        hub(*tasks, target="wk inc death", location="north")


def test_a_round_of_other_targets_is_not_called_absent(hub, tmp_path):
    rates = task([target("ili rate")], reference_date=optional("2024-03-09"))
    rules = json.loads(written(tmp_path).read_text())["rounds"][0]
    (tmp_path / "tasks.json").write_text(json.dumps({"rounds": [rules, rules | {"model_tasks": [rates]}]}))
    with pytest.raises(InputError, match="The round is 2024-03-09.* not so of 'ili rate'"):
        fit_of(counts("2024-03-02", north=100)).submission(rtjax.Hub(tmp_path, "a-b"))


def real(shared, file, name, model, **choices):
    hub = rtjax.Hub(shared / "hubs" / name, "a-b", **choices)
    return rtjax.fit(shared / "hubs" / file, model, horizon=hub.horizon, cumulative=False).submission(hub)


@pytest.mark.parametrize("shift", [None, -10])
def test_respicast_gets_the_round_that_is_open(shared, shift):
    model = Ladder(Needs(("admissions",)), rung=0.02)
    submission = real(shared, "respicast_sk.csv", "RespiCast-Covid19", model, location="SK", shift=shift)
    assert list(submission.tables) == ["2025-01-15-a-b.csv"]
    assert ends(submission) == dict(zip("1234", weeks("2025-01-12", 4), strict=True))
    assert codes(submission) == (set() if shift else {"hub-weeks"})


def test_respicast_takes_ili_without_ari(shared):
    choices = {"location": "BE", "target": "ILI incidence", "variable": "cases"}
    table = only(real(shared, "ili_be.csv", "RespiCast-SyndromicIndicators", Ladder(), **choices))
    assert table[["origin_date", "target"]].drop_duplicates().to_numpy().tolist() == [["2026-01-14", "ILI incidence"]]


def test_the_rsv_hub_gets_percentages_below_one_as_proportions(shared):
    model = Ladder(Needs(("admissions", "ed_share")), rung=1e-4)
    table = only(real(shared, "rsv_georgia.csv", "rsv-forecast-hub", model, location="13"))
    medians = table.query("output_type == 'quantile' and output_type_id == '0.5'").groupby("target")["value"].max()
    assert medians.to_dict() == pytest.approx({"wk inc rsv hosp": 263.02, "wk inc rsv prop ed visits": 0.0052})


def test_metrocast_gets_percentages_for_the_target_of_each_place(shared, tmp_path):
    model = Ladder(Needs(("ed_share",)), rung=1e-3)
    denver = only(real(shared, "metro_denver.csv", "flu-metrocast", model, location="denver"))
    assert denver.query("output_type_id == '0.5'")["value"].tolist() == pytest.approx([4.09] * 4)

    data = pd.read_csv(shared / "hubs/metro_denver.csv")
    both = pd.concat([data.assign(place="denver"), data.assign(place="nyc")])
    hub = rtjax.Hub(shared / "hubs/flu-metrocast", "a-b")
    table = rtjax.batch(both, model, by="place", hub=hub, out=tmp_path).submission.tables["2026-01-17-a-b.csv"]
    assert dict(zip(table["location"], table["target"], strict=True)) == {
        "denver": "Flu ED visits pct",
        "nyc": "ILI ED visits pct",
    }

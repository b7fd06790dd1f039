"""Submissions to hubs of many shapes, from fits whose draws are known."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax import InputError
from rtjax.cli.app import app
from rtjax.core import registry
from rtjax.data.observations import Needs
from rtjax.hubs.checks import faults
from tests.hubs.configs import (
    DOUBTFUL,
    FAILING,
    QUANTILES,
    Ladder,
    codes,
    counts,
    fit_of,
    only,
    optional,
    required,
    samples,
    target,
    task,
    weeks,
    written,
)

BOTH = {"quantile": QUANTILES, "sample": samples(compound_taskid_set=["reference_date", "target", "location"])}


def test_a_fit_gives_the_next_round_with_its_quantiles_and_trajectories(hub, tmp_path):
    submission = fit_of().submission(hub(task(outputs=BOTH)))
    (path,) = submission.save(tmp_path / "out")
    lines = path.read_text().splitlines()
    assert path.name == "2024-01-20-team-model.csv" and not submission.notices
    assert lines[:3] == [
        "reference_date,target,horizon,location,target_end_date,output_type,output_type_id,value",
        "2024-01-20,wk inc case,0,north,2024-01-20,quantile,0.1,140",
        "2024-01-20,wk inc case,0,north,2024-01-20,quantile,0.5,300",
    ]
    paths = only(submission).query("output_type == 'sample'").pivot(index="horizon", columns="output_type_id")["value"]
    assert paths.index.tolist() == ["0", "1", "2"] and (paths == [100, 180, 260, 340, 420]).all(axis=None)
    assert set(only(fit_of().submission(hub(task(outputs=BOTH), samples=False)))["output_type"]) == {"quantile"}


def test_days_are_summed_over_the_hubs_own_weeks(hub):
    """Its rounds are Wednesdays and its weeks end on Sunday. Monday's 100 cases are reported already."""
    ids = {"origin_date": optional(*weeks("2024-01-03")), "horizon": required(1, 2), "reference_date": None}
    fit, rules = fit_of(counts("2024-01-15", 1, north=100)), {"round_id": "origin_date"}
    listed = fit.submission(hub(task(**ids, target_end_date=optional(*weeks("2024-01-07", 9))), rules=rules))
    medians = only(listed).query("output_type_id == '0.5'")
    assert medians[["origin_date", "target_end_date", "value"]].to_numpy().tolist() == [
        ["2024-01-17", "2024-01-21", 100 + 6 * 300],
        ["2024-01-17", "2024-01-28", 7 * 300],
    ]
    assert not listed.notices

    vague = task(**ids, target_end_date=optional(*weeks("2023-11-05", 30)))
    assert codes(fit.submission(hub(vague, rules=rules))) == {"hub-weeks"}
    shifted = fit.submission(hub(vague, rules=rules, shift=-10))
    assert only(shifted).query("horizon == '1'")["value"].tolist() == [700] * 3 and not shifted.notices


def test_an_old_hub_of_days_with_one_target_and_a_named_round(hub):
    outputs = {
        "quantile": {"output_type_id": {"required": [0.5], "optional": [0.333]}, "value": {"type": "integer"}},
        "mean": {"output_type_id": optional("NA"), "value": {"type": "double"}},
        "cdf": {"output_type_id": optional(99, 300), "value": {"type": "double", "minimum": 0, "maximum": 1}},
        "pmf": {"output_type_id": optional("up", "down"), "value": {"type": "double"}},
    }
    ids = dict.fromkeys(("target", "reference_date", "target_end_date", "location"))
    ids |= {"origin_date": required("2024-01-13"), "horizon": optional(3), "age": required("all ages")}
    daily = task([target("inc case", time_unit="day", target_keys=None)], outputs, **ids)
    rules = {"round_id_from_variable": False, "round_id": "round-1"}
    submission = fit_of(counts(step=1, north=100)).submission(hub(daily, rules=rules))
    table = submission.tables["round-1-team-model.csv"]
    assert table.iloc[0, :3].to_dict() == {"horizon": "3", "origin_date": "2024-01-13", "age": "all ages"}
    assert dict(zip(table["output_type_id"], table["value"], strict=True)) == pytest.approx(
        {"0.5": 300, "0.333": 233, "NA": 300, "99": 0, "300": 201 / 401}
    )


def test_each_role_goes_to_the_target_that_names_it(hub):
    wanted = [target("inc death"), target("inc case"), target("case rate", target_units="per 100,000")]
    fit = fit_of(counts(north=100).assign(deaths=3), model=Ladder(Needs(("cases", "deaths"))))
    medians = only(fit.submission(hub(task(wanted)))).query("output_type_id == '0.5'").groupby("target")["value"]
    assert medians.first().to_dict() == {"inc case": 300, "inc death": 203}
    assert set(only(fit.submission(hub(task(wanted), target="inc death")))["value"]) == {43, 203, 303}


def test_counts_are_never_taken_for_another_role_in_silence(hub):
    admissions = task([target("wk inc flu hosp")])
    with pytest.raises(InputError, match="forecasts cases, and the hub takes 'wk inc flu hosp'"):
        fit_of().submission(hub(admissions))
    assert not fit_of().submission(hub(admissions, target="wk inc flu hosp")).notices
    unnamed = fit_of(counts(role="value", north=100))
    assert codes(unnamed.submission(hub(admissions))) == {"hub-target"}
    with pytest.raises(InputError, match="Say which"):
        unnamed.submission(hub(task([target("flu hosp"), target("rsv hosp")])))


def test_groups_fill_the_task_id_that_lists_them(hub):
    data = pd.concat([counts(north=10).assign(group="0-17"), counts(north=50).assign(group="18+")])
    ages = task(age_group=optional("0-17", "18+", "any"))
    submission = fit_of(data).submission(hub(ages))
    assert only(submission).groupby("age_group")["value"].min().to_dict() == {"0-17": 50, "18+": 90}
    assert set(only(fit_of(data).submission(hub(ages, age_group="any")))["value"]) == {140, 460, 660}
    with pytest.raises(InputError, match="age_group .'0-17', '18.', 'any'"):
        fit_of().submission(hub(ages))


def test_a_hub_without_horizons_gets_the_dates_that_the_forecast_reaches(hub):
    table = only(fit_of().submission(hub(task(horizon={"required": None, "optional": None}))))
    assert set(table["horizon"]) == {"NA"} and sorted(set(table["target_end_date"])) == weeks("2024-01-20", 3)


def test_data_of_no_named_place_are_not_taken_for_the_required_one(hub):
    nation = task(location={"required": ["US"], "optional": ["06"]}, horizon=optional(0.0))
    fit = rtjax.fit(counts(north=100).drop(columns="place"), Ladder())
    with pytest.raises(InputError, match="location=CODE"):
        fit.submission(hub(nation))
    assert only(fit.submission(hub(nation, location="US")))[["location", "horizon"]].iloc[0].tolist() == ["US", "0"]


def test_a_short_forecast_loses_optional_horizons_and_is_refused_for_required_ones(hub):
    submission = fit_of(horizon=14).submission(hub())
    assert set(only(submission)["horizon"]) == {"0", "1"} and "--horizon of 21" in submission.notices[0].message
    with pytest.raises(InputError, match="--horizon of 21 days: the hub needs"):
        fit_of(horizon=14).submission(hub(task(horizon=required(0, 1, 2))))


@pytest.mark.parametrize(
    ("data", "tasks", "said"),
    [
        (counts("2024-03-09", north=9), [], "no round in the week after that. The nearest is 2024-02-24"),
        (counts("2024-01-14", north=9), [], "wants the week that ends on 2024-01-20"),
        (counts(north=9).assign(date=range(20)), [], "Fit data with dates"),
        (None, [task(location=required("north", "south"))], "requires location south too"),
        (None, [task(outputs=BOTH | {"pmf": QUANTILES})], "requires output_type pmf too"),
        (None, [task(outputs={"sample": samples(min_samples_per_task=500)})], "at least 500 samples"),
        (None, [task(outputs={"quantile": QUANTILES | {"value": {"maximum": 1}}})], "must be from -inf to 1"),
        (None, [task(location=optional("east", "west"))], "where the forecast of 'north' belongs"),
        (None, [task(scenario=required("=1+1"))], "formula"),
    ],
)
def test_what_the_hub_would_refuse_is_not_written(hub, data, tasks, said):
    with pytest.raises(InputError, match=said):
        fit_of(data).submission(hub(*tasks))


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda t: t.drop(columns="horizon"), "columns must be"),
        (lambda t: pd.concat([t, t.head(1)], ignore_index=True), "two rows"),
        (lambda t: t.replace({"location": {"north": "east"}}), "no task with"),
        (lambda t: t.drop(index=1), "requires output_type_id 0.5"),
        (lambda t: t.replace({"output_type_id": {"0.5": "0.6"}}), "takes no quantile 0.6"),
        (lambda t: t.replace({"value": {140: 301}}), "must not fall"),
        (lambda t: t.replace({"value": {140: np.nan}}), "finite"),
        (lambda t: t.replace({"value": {180: 180.5}}), "integer"),
        (lambda t: t.iloc[:-1], "5 to 5 samples"),
        (lambda t: t.assign(output_type_id=[*t["output_type_id"][:-1], "6"]), "same values of horizon"),
        (lambda t: pd.concat([t, t.assign(location="south")], ignore_index=True), "keep to one"),
    ],
)
def test_the_check_finds_each_broken_rule(hub, spoil, said):
    rules = hub(task(outputs=BOTH))
    table = only(fit_of().submission(rules))
    assert any(said in fault for fault in faults(spoil(table), rules.rules.rounds[0]))


@pytest.mark.parametrize(
    ("content", "choices", "said"),
    [
        ("{", {}, "is not JSON"),
        ('{"rounds": [{"round_id": "a"}]}', {}, r"at rounds\[0\].round_id_from_variable"),
        (None, {"model_id": "../x-y"}, "TEAM-MODEL"),
        (None, {"model_id": "team-a+b"}, "TEAM-MODEL"),
        (None, {"unit": "permille"}, "Choose from: percent, proportion"),
        (None, {"locaton": "north"}, "Did you mean 'location'"),
        (None, {"reference_date": "2024-01-21"}, "does not allow reference_date"),
    ],
)
def test_bad_rules_and_choices_are_named(tmp_path, content, choices, said):
    path = written(tmp_path)
    path.write_text(content or path.read_text())
    with pytest.raises(InputError, match=said):
        rtjax.Hub(path, **{"model_id": "a-b"} | choices)


def test_a_hub_that_takes_only_parquet_gets_typed_columns(hub, tmp_path):
    from pyarrow import parquet

    (tmp_path / "admin.json").write_text('{"file_format": ["parquet"]}')
    (path,) = fit_of().submission(hub()).save(tmp_path / "out")
    table = parquet.read_table(path)
    assert path.name == "2024-01-20-team-model.parquet" and table["value"][0].as_py() == 140
    assert " ".join(map(str, table.schema.types)) == "date32[day] string int32 string date32[day] string double double"


@pytest.mark.filterwarnings("ignore:The submission holds an unreliable fit")
def test_a_batch_submits_all_that_it_can_and_says_what_it_left_out(hub, tmp_path):
    late = counts("2024-01-06", south=DOUBTFUL)
    data = pd.concat([counts(north=100, Seven=7, west=5, broken=FAILING), late])
    rules = hub(task(outputs=BOTH), locations={"Seven": "7"})
    batch = rtjax.batch(data, Ladder(), by="place", out=tmp_path / "out", hub=rules)
    table = pd.read_csv(tmp_path / "out/hub/2024-01-20-team-model.csv", dtype={"location": str})
    assert codes(batch.submission) == {"hub-left-out", "hub-unlisted", "hub-unreliable", "hub-horizons"}
    horizons = table.groupby(["output_type", "location"])["horizon"].agg(lambda own: sorted(set(own)))
    assert horizons["quantile"].to_dict() == {"07": [0, 1, 2], "north": [0, 1, 2], "south": [-1, 0, 1]}
    assert horizons["sample"].tolist() == [[0, 1]] * 3
    assert table.query("output_type == 'sample'")["output_type_id"].nunique() == 15
    assert not (tmp_path / "out/forecasts.csv").exists()

    joint = hub(task(outputs={"sample": samples(compound_taskid_set=["reference_date"])}))
    again = rtjax.batch(data, Ladder(), by="place", out=tmp_path / "out", hub=joint)
    assert again.reused == 4 and "hub-joint-samples" in codes(again.submission)
    assert only(again.submission).groupby("output_type_id")["location"].nunique().tolist() == [2] * 5


def test_a_backtest_submits_each_round_from_the_data_of_its_origin(hub, tmp_path):
    data = counts("2024-03-09", north=np.arange(100, 120), south=50)
    options = {"by": "place", "origins": "2024-01-13,2024-01-20,2024-03-02", "cumulative": False}
    result = rtjax.backtest(data, Ladder(), hub=hub(), **options)
    medians = {
        name: table.query("location == 'north' and output_type_id == '0.5'")["value"].tolist()
        for name, table in result.submission.tables.items()
    }
    assert medians == {"2024-01-20-team-model.csv": [311] * 3, "2024-01-27-team-model.csv": [312] * 3}
    assert "north at 2024-03-02" in result.submission.notices[0].message
    pd.testing.assert_frame_equal(result.forecasts, rtjax.backtest(data, Ladder(), horizon=21, **options).forecasts)

    refused = rtjax.backtest(data, Ladder(), hub=hub(task(location=required("north", "07"))), **options)
    assert refused.submission is None and refused.notices[-1].code == "hub-refused" and len(refused.scores)


@pytest.mark.parametrize(
    "command", ["fit --where place=north", "batch --by place", "backtest --by place --origins 2024-01-13"]
)
def test_each_command_writes_the_file(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "model_class", lambda name: Ladder)
    monkeypatch.setattr("rtjax.planning.plans._model", lambda *given: Ladder())
    counts(north=100).to_csv("data.csv", index=False)
    written(tmp_path, task(outputs=BOTH))
    flags = "data.csv --out out --hub tasks.json --hub-model a-b --hub-set samples=false --hub-set location.north=07"
    run = CliRunner().invoke(app, shlex.split(f"{command} {flags}"), catch_exceptions=False)
    assert run.exit_code == 0 and "2024-01-20-a-b.csv, with 9 rows" in run.output
    assert (
        "2024-01-20,wk inc case,2,07,2024-02-03,quantile,0.75,400"
        in (tmp_path / "out/hub/2024-01-20-a-b.csv").read_text()
    )


def test_flusight(shared, tmp_path):
    folder = shared / "data/flusight"
    data = pd.read_csv(folder / "target.csv", dtype={"location": str}).query("location in ('US', '06', '48')")
    options = {"by": "location", "end": "2025-01-11", "start": "2024-10-01", "cumulative": False, "out": tmp_path}
    rtjax.batch(data, Ladder(), hub=rtjax.Hub(folder / "tasks.json", "a-b"), **options)
    table = pd.read_csv(tmp_path / "hub/2025-01-18-a-b.csv", dtype=str)
    rules = json.loads((folder / "tasks.json").read_text())["rounds"][0]["model_tasks"][1]
    for name, values in rules["task_ids"].items():
        assert set(table[name]) <= set(map(str, values["optional"]))
    assert table["value"].str.isdecimal().all() and set(table["horizon"]) == set("0123")
    assert table["output_type"].value_counts().to_dict() == {"quantile": 3 * 4 * 23, "sample": 3 * 4 * 100}
    assert table.query("output_type == 'sample'").groupby("output_type_id")["location"].size().eq(4).all()

"""The unit of a share, and the checks of a forecast against the last data and the hub's own."""

import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax import InputError
from rtjax.cli.app import app
from rtjax.core import registry
from rtjax.data.observations import Counts, Needs
from rtjax.hubs import doubts
from rtjax.hubs.tasks import Target
from tests.hubs.configs import DOUBTFUL, Ladder, codes, counts, fit_of, only, target, task, written

SHARES = Ladder(Needs(("ed_share",)), rung=1e-5)
ADMISSIONS, PROPORTION = target("wk inc flu hosp"), target("wk inc flu prop ed visits", target_units="proportion")
PERCENT = target("Flu ED visits pct", target_units="percentage")


def medians(submission):
    return only(submission).query("output_type_id == '0.5'").groupby("location")["value"].max().to_dict()


@pytest.mark.parametrize(
    ("column", "unit", "wanted", "factor"),
    [
        ("percent_visits", None, PROPORTION, 0.01),
        ("percent_visits_rsv", None, PROPORTION, 0.01),
        ("ED visits (%)", None, PERCENT, 1),
        ("ed_visits_prop", None, PROPORTION, 1),
        ("ed_visits_prop", None, PERCENT, 100),
        ("ed_share", "percent", PROPORTION, 0.01),
        ("percent_visits", "proportion", PROPORTION, 1),
    ],
)
def test_a_shares_unit_is_that_of_the_setting_or_the_columns_name(hub, tmp_path, column, unit, wanted, factor):
    saved = fit_of(counts(role=column, north=0.5), model=SHARES).save(tmp_path / "fit", report=False)
    submission = rtjax.load(saved).submission(hub(task([ADMISSIONS, wanted]), unit=unit))
    assert medians(submission) == {"north": pytest.approx(0.502 * factor)} and not submission.notices


def test_rows_picked_from_the_hubs_data_have_the_unit_of_their_target(hub):
    data = counts(role="observation", north=0.5).assign(target=PERCENT["target_id"])
    fit = rtjax.fit(data, SHARES, where={"target": PERCENT["target_id"]}, horizon=21)
    assert medians(fit.submission(hub(task([PERCENT]), location="north"))) == {"north": pytest.approx(0.502)}


@pytest.mark.parametrize("last", [0.5, 2.5])
def test_a_share_without_a_unit_is_asked_about_whatever_its_size(hub, last):
    with pytest.raises(InputError, match="unit=percent"):
        fit_of(counts(role="ed_share", north=last), model=SHARES).submission(hub(task([PROPORTION])))


def test_a_batch_has_one_unit_and_one_series_that_belies_it_stops_all(hub, tmp_path):
    options = {"by": "place", "out": tmp_path / "out", "hub": hub(task([PROPORTION]))}
    with pytest.raises(InputError, match="south in the data reaches 2.5, which is too much for the unit proportion"):
        rtjax.batch(counts(role="ed_visits_prop", north=0.5, south=2.5), SHARES, **options)
    assert not (tmp_path / "out/hub").exists()
    renamed = rtjax.batch(counts(role="percent_visits", north=0.5, south=2.5), SHARES, **options)
    assert renamed.reused == 2 and medians(renamed.submission) == pytest.approx({"north": 0.00502, "south": 0.02502})
    with pytest.raises(InputError, match="unit=percent.* is from an earlier run"):
        rtjax.batch(counts(role="ed_share", north=0.5, south=2.5), SHARES, **options)


def test_no_share_is_above_the_whole(hub):
    fit = fit_of(counts(role="percent_visits", north=60.5), model=Ladder(Needs(("ed_share",)), rung=0.15))
    assert only(fit.submission(hub(task([PERCENT]))))["value"][:3].tolist() == pytest.approx([66.5, 90.5, 100])


@pytest.mark.parametrize("choices", [{}, {"target": "wk inc flu hosp"}])
def test_a_percentage_or_a_rate_is_not_submitted_as_a_count(hub, choices):
    rules = hub(task([ADMISSIONS, PROPORTION]), **choices)
    with pytest.raises(InputError, match="is a count, and the data have fractions such as 4.7"):
        fit_of(counts(role="value", north=4.7), model=Ladder(rung=0.001)).submission(rules)
    assert set(only(fit_of(counts(role="value", north=9)).submission(rules))["target"]) == {"wk inc flu hosp"}


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("leap", [0.02, 30])
def test_a_forecast_far_from_the_last_data_is_written_only_by_force(hub, tmp_path, leap, step):
    fit = fit_of(counts(step=step, north=10_000), model=Ladder(leap=leap))
    with pytest.raises(InputError, match="median for 2024-01-20 .* the last data run from .*force=true"):
        fit.submission(hub())
    with pytest.warns(UserWarning, match="hub-implausible"):
        assert len(fit.submission(hub(force=True)).save(tmp_path / "out")) == 1
    assert not fit_of(counts(step=step, north=10_000), model=Ladder(leap=5)).submission(hub()).notices


def test_a_wild_tail_and_a_share_that_vanishes_are_doubted():
    def doubt(value, draws, name):
        data = Counts(np.array([0, 7]), np.array([7, 7]), np.full(2, value))
        outline = doubts.outline(data, np.array([14]), np.array(draws, float)[:, None], 7, summed=True)
        return doubts.against_last_data(outline, Target(target_id=name))

    assert "97.5% quantile" in doubt(100.0, [100] * 9 + [1e9], "hosp") and not doubt(100.0, [100] * 9 + [1e4], "hosp")
    assert "median" in doubt(0.03, [0] * 10, "ed visits pct") and not doubt(3.0, [0] * 10, "hosp")


def target_data(folder, name, table):
    (path := folder / "target-data" / name).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False) if name.endswith("csv") else table.to_parquet(path)


def observations(**places):
    return counts(role="observation", **places).rename(columns={"place": "location", "date": "target_end_date"})


@pytest.mark.parametrize(
    "name", ["time-series.csv", "time-series.parquet", "time-series/part-0.parquet", "ERVISS/latest.csv"]
)
def test_a_wrong_unit_is_found_by_the_hubs_target_data(tmp_path, name):
    (tmp_path / "hub-config").mkdir()
    path = written(tmp_path / "hub-config", task([ADMISSIONS, PROPORTION]))
    shares = observations(north=0.005, south=0.5).assign(target=PROPORTION["target_id"], as_of="2024-01-17")
    others = [shares.assign(as_of="2024-01-10", observation=0.5), shares.assign(target="wk inc flu hosp")]
    target_data(tmp_path, name, pd.concat([shares, *others], ignore_index=True))
    fit = fit_of(counts(role="ed_share", north=0.5), model=SHARES)
    assert not fit.submission(rtjax.Hub(tmp_path, "a-b", unit="percent")).notices
    for given in (tmp_path, path):
        with pytest.raises(InputError, match="not the hub's: for .* they come to 0.5, and target-data.* has 0.005"):
            fit.submission(rtjax.Hub(given, "a-b", unit="proportion"))


def test_a_file_without_a_column_of_targets_is_known_by_its_name(hub, tmp_path):
    rules = hub(task([ADMISSIONS, PROPORTION]))
    target_data(tmp_path, "target-ed-visits-prop.csv", observations(north=0.01))
    (tmp_path / "target-data/notes.csv").write_bytes(b"\xff\x00")
    daily = fit_of(counts(step=1, role="value", north=100))
    (unchecked,) = [notice for notice in daily.submission(rules).notices if notice.code == "hub-unchecked"]
    assert "'north'" in unchecked.message and "notes.csv" in unchecked.message
    target_data(tmp_path, "target-hospital-admissions.csv", observations(north=800))
    assert codes(daily.submission(rules)) == {"hub-target"}
    with pytest.raises(InputError, match="they come to 100, and .*admissions.csv has 800"):
        fit_of(counts(role="value", north=100)).submission(rules)


def test_older_target_data_still_bound_the_forecast_and_later_ones_play_no_part(hub, tmp_path):
    fit = fit_of(counts(north=100).tail(5))
    target_data(tmp_path, "time-series.csv", observations(end="2023-12-09", north=10**6))
    with pytest.raises(InputError, match="the last values in target-data"):
        fit.submission(hub())
    later = observations(end="2024-02-03", north=[100] * 17 + [10**6] * 3)
    target_data(tmp_path, "time-series.csv", later)
    assert not fit.submission(hub()).notices


@pytest.mark.parametrize(
    ("command", "south", "status", "places"),
    [
        ("batch --by place", 4.7, 1, {"north"}),
        ("backtest --by place --origins 2024-01-13", 4.7, 1, {"north"}),
        ("backtest --by place --origins 2024-01-13", DOUBTFUL, 1, {"north", "south"}),
        ("fit --where place=south --hub-set force=true", 4.7, 1, {"south"}),
        ("fit --where place=south", 4.7, 2, set()),
    ],
)
def test_no_command_passes_over_a_doubt(command, south, status, places, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "model_class", lambda name: Ladder)
    monkeypatch.setattr("rtjax.planning.plans._model", lambda *given: Ladder())
    counts(north=100, south=south).to_csv("data.csv", index=False)
    written(tmp_path)
    run = CliRunner().invoke(app, shlex.split(f"{command} data.csv --out out --hub . --hub-model a-b"))
    assert run.exit_code == status and "of 'south'" in run.output and "implausible" in run.stderr
    assert {place for path in tmp_path.glob("out/hub/*.csv") for place in pd.read_csv(path)["location"]} == places


def test_flusights_shares_are_refused_as_admissions(shared):
    hub = rtjax.Hub(shared / "data/flusight/tasks.json", "a-b", location="48")
    shares = pd.read_csv(shared / "files/silent/share_as_admissions.csv")
    for data in (shares, shares.assign(value=100 * shares["value"])):
        with pytest.raises(InputError, match="fractions"):
            rtjax.fit(data, Ladder(rung=0), cumulative=False, horizon=28).submission(hub)

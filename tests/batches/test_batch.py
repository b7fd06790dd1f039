import errno
import os
import shlex

import filelock
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax import InputError
from rtjax.batches.naming import series_seed
from rtjax.batches.series import settings_by_series
from rtjax.cli.app import app
from rtjax.core import registry
from tests.batches.regions import BROKEN, CRASHING, DOUBTFUL, Level, regions, starting_with
from tests.results.test_report import Page

ODD_NAMES = [
    "../x",
    "A/B",
    "A_B",
    "=1+1",
    "'=1+1",
    "<b>",
    "NA",
    "007",
    "7",
    "ab",
    "AB",
    "CON",
    'a,"b"',
    "東京",
    "x" * 300,
]


@pytest.fixture(autouse=True)
def fits_run(tmp_path, monkeypatch):
    """Returns the number of fits since it was last called."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LEVEL_LOG", str(log := tmp_path / "log"))
    monkeypatch.setitem(registry.BASELINES, "level", "tests.batches.regions:Level")

    def count():
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return len(lines)

    return count


def batch(data, **options):
    return rtjax.batch(data, **{"model": Level(), "by": "region", "out": "out"} | options)


def test_each_series_is_the_single_fit_under_its_own_seed_whatever_the_order():
    table = regions(["a", "b", "c"])
    result = batch(table, seed=3)
    combined = result.estimates()
    alone = rtjax.fit(table.query("region == 'b'"), Level(), seed=series_seed(3, "b")).estimates()
    assert list(combined.columns) == ["series", *alone.columns]
    pd.testing.assert_frame_equal(combined.query("series == 'b'").iloc[:, 1:].reset_index(drop=True), alone)
    pd.testing.assert_frame_equal(result.load("b").estimates(), alone)
    fewer = batch(table.query("region != 'a'").iloc[::-1], seed=3, out="fewer").estimates()
    pd.testing.assert_frame_equal(fewer, combined.query("series != 'a'").reset_index(drop=True))
    assert len({series_seed(seed, name) for seed in (3, 4) for name in "ab"}) == 4


def test_wide_files_give_what_the_long_one_gives():
    table = regions(["a", "b"])
    expected = batch(table).estimates()
    table.pivot(index="date", columns="region", values="cases").to_csv("columns.csv")
    table.pivot(index="region", columns="date", values="cases").to_csv("rows.csv")
    pd.testing.assert_frame_equal(batch("columns.csv", by=None, wide=True, out="columns").estimates(), expected)
    pd.testing.assert_frame_equal(batch("rows.csv", out="rows").estimates(), expected)


def test_odd_names_stay_distinct_text_in_paths_csv_and_html(tmp_path):
    regions(ODD_NAMES).to_csv("odd.csv", index=False)
    result = batch("odd.csv")
    assert result.ok and sorted(os.listdir()) == ["log", "odd.csv", "out"]
    means = result.estimates().query("variable == 'rt'").groupby("series")["mean"].mean()
    np.testing.assert_allclose(means[ODD_NAMES], np.arange(len(ODD_NAMES)) + 1, atol=0.3)
    assert len({name.lower() for name in os.listdir("out/fits/level")}) == len(ODD_NAMES)
    for file in ("estimates.csv", "status.csv"):
        cells = set(pd.read_csv(f"out/{file}", dtype=str, keep_default_na=False)["series"])
        assert len(cells) == len(ODD_NAMES) and not any(cell.startswith("=") for cell in cells)
    page = Page(tmp_path / "out" / "index.html")
    assert all(name in page.text for name in ODD_NAMES)
    assert all((tmp_path / "out" / link).is_file() for link in page.links)


def test_bad_series_do_not_stop_the_rest_and_the_command_says_why(tmp_path):
    table = regions(["good", "broken", "doubtful", "crashing", "typo", ""])
    table = starting_with(
        table.astype({"cases": object}), broken=BROKEN, doubtful=DOUBTFUL, crashing=CRASHING, typo="1o"
    )
    table.to_csv("regions.csv", index=False)
    done = CliRunner().invoke(app, shlex.split("batch regions.csv --by region --model level --out out"))
    assert done.exit_code == 1 and "5 of 6 fits failed or are unreliable" in done.stderr
    status = pd.read_csv("out/status.csv", keep_default_na=False).set_index("series")
    assert status["status"].to_dict() == dict.fromkeys(status.index, "failed") | {
        "good": "ok",
        "doubtful": "unreliable",
    }
    reasons = {
        "broken": "diverged",
        "doubtful": "trust",
        "crashing": "a bug",
        "typo": "line 122",
        "": "names no series",
    }
    for name, reason in reasons.items():
        assert reason in status["reason"][name]
    assert set(pd.read_csv("out/estimates.csv")["series"]) == {"good", "doubtful"}
    assert "It <b>diverged</b>." in Page(tmp_path / "out" / "index.html").text


def test_a_rerun_redoes_only_what_changed_or_was_damaged(fits_run, tmp_path):
    table = regions(["a", "b", "c", "d"])
    first = batch(table).estimates()
    assert fits_run() == 4
    again = batch(table.iloc[::-1])
    assert (fits_run(), again.reused) == (0, 4) and again.estimates().equals(first)

    a, b, *_ = (tmp_path / "out" / folder for folder in again.status["folder"])
    os.truncate(a / "estimates.csv", 500)
    os.truncate(b / "run.json", 10)
    assert batch(table).estimates().equals(first) and fits_run() == 2

    table.loc[table.index[-1], "cases"] += 1
    for changed, expected in [({}, 1), ({"seed": 1}, 4), ({"seed": 1, "settings": {"population": 50}}, 4)]:
        batch(table, **changed)
        assert fits_run() == expected
    assert set(batch(table.query("region == 'a'")).estimates()["series"]) == {"a"}


def test_reports_and_draws_are_optional(fits_run, tmp_path):
    result = batch(regions(["a"]), draws=False)
    folder = tmp_path / "out" / result.status["folder"][0]
    assert sorted(os.listdir(folder)) == ["estimates.csv", "run.json"]
    with pytest.raises(InputError, match="without its draws"):
        result.load("a")
    batch(regions(["a"]), report=True)
    batch(regions(["a"]))
    assert fits_run() == 2 and "a in the data" in Page(folder / "report.html").text


def test_forecasts_of_all_series_go_into_one_hub_file():
    result = batch(regions(["a", "b"]), weekly=True)
    combined = pd.read_csv("out/forecasts.csv")
    assert list(combined["location"].unique()) == ["a", "b"]
    np.testing.assert_allclose(combined.query("location == 'b'")["value"], result.load("b").forecasts()["value"])


def test_settings_come_from_a_table_by_series(tmp_path):
    (tmp_path / "own.csv").write_text('Region;population\n007;"1.000,0"\nb;\n')
    result = batch(regions(["007", "b", "c"]), settings_table="own.csv", settings={"population": 400})
    np.testing.assert_allclose(result.status["rt"][:2], [100 / 1000, 200 / 400], atol=0.03)
    assert "no row for 'c'" in result.status["reason"][2]
    with pytest.raises(InputError, match="Did you mean 'population'"):
        batch(regions(["a"]), settings_table=pd.DataFrame({"series": ["a"], "populaton": [1]}))


def test_several_run_files_give_each_series_bayes_factors(tmp_path):
    for name, population in (("small", 100), ("large", 300)):
        (tmp_path / f"{name}.toml").write_text(f'[model]\nname = "level"\npopulation = {population}')
    (tmp_path / "cori.toml").write_text('[model]\nname = "cori"')
    table = starting_with(regions(["a", "b"]), b=DOUBTFUL)
    result = batch(table, model=None, config=["small.toml", "large.toml", "cori.toml"], generation_time="fixed:4")
    compared = result.comparison.set_index(["series", "run"])
    np.testing.assert_allclose(compared.loc["a"]["probability"][["small", "large", "cori"]], [0.75, 0.25, np.nan])
    assert compared.loc["b"]["probability"].isna().all() and "unreliable" in compared["reason"]["b", "small"]
    assert len(pd.read_csv("out/comparison.csv")) == 6
    assert result.estimates().query("series == 'a' and run == 'large' and variable == 'rt'")[
        "mean"
    ].mean() == pytest.approx(1 / 3, abs=0.03)
    with pytest.raises(InputError, match="Choose from: small, large, cori"):
        result.load("a")


def test_a_full_disk_loses_no_finished_fit_and_leaves_nothing_that_looks_whole(fits_run, monkeypatch):
    table = regions(["a", "b", "c"])
    expected = batch(table, out="whole", seed=1).estimates()
    batch(table)

    def fsync(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        batch(table, seed=1, progress=lambda *step: step == ("Fitting", 2, 3) and patch.setattr(os, "fsync", fsync))
    assert not {"estimates.csv", "status.csv", "index.html"} & set(os.listdir("out"))
    fits_run()
    assert batch(table, seed=1).estimates().equals(expected) and fits_run() == 1


def test_a_second_batch_on_one_folder_is_refused():
    def intrude(task, done, total):
        if task == "Fitting":
            with pytest.raises(InputError, match="Another batch"):
                batch(regions(["other"]))

    assert list(batch(regions(["a", "b"]), progress=intrude).status["series"]) == ["a", "b"]
    with filelock.FileLock("out/.rtjax-lock", timeout=0):
        assert not any("other" in name for name in os.listdir("out/fits/level"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": None}, 'by="COLUMN".*wide=True'),
        ({"by": "regoin"}, "Did you mean 'region'"),
        ({"model": "cori"}, "generation_time is required"),
        ({"columns": {"cases": "absent"}}, "absent"),
        ({"start": "2030-01-01"}, "No series can be fitted"),
        ({"workers": 0}, "workers cannot be 0"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
    ],
)
def test_a_mistake_that_would_fail_every_series_is_refused_before_anything_is_written(options, message):
    with pytest.raises(InputError, match=message):
        batch(regions(["a", "b"]), **options)
    assert not os.listdir()


def test_a_settings_table_from_a_spreadsheet(tmp_path):
    (tmp_path / "table.csv").write_text("State;Population;Engine.Draws\nGuam;153.836;500\nWyoming;576.851;\n")
    assert settings_by_series(tmp_path / "table.csv", "state") == {
        "Guam": {"population": "153836", "engine.draws": "500"},
        "Wyoming": {"population": "576851"},
    }

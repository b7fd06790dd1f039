import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rtjax
from rtjax import InputError
from rtjax.inference.arviz_calls import _arviz
from rtjax.results import storage
from tests.results.made_up import ODD_GROUPS, UNRELIABLE, made_up


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("groups", "dated"), [(ODD_GROUPS, True), ((), False)])
def test_a_loaded_fit_is_the_fit_that_was_saved(tmp_path, groups, dated):
    fit = made_up(groups, dated)
    loaded = rtjax.load(fit.save(tmp_path / "a" / "b", report=False))
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.observations.table, fit.observations.table)
    pd.testing.assert_frame_equal(loaded.tables["by_step"], fit.tables["by_step"])
    for part in ("series", "parameters", "matrices", "sample_stats", "state"):
        ours, theirs = getattr(fit.posterior, part), getattr(loaded.posterior, part)
        assert list(ours) == list(theirs)
        for name in ours:
            np.testing.assert_array_equal(theirs[name], ours[name], strict=True)
    assert (loaded.notices, loaded.evidence, loaded.diagnostics) == (fit.notices, fit.evidence, fit.diagnostics)
    assert repr(loaded) == repr(fit)
    assert loaded.draws.identical(fit.draws)


def test_xarray_and_arviz_open_the_draws(tmp_path):
    fit = made_up(ODD_GROUPS)
    path = fit.save(tmp_path, report=False) / "draws.nc"
    with xr.open_datatree(path) as tree:
        for group in ("posterior", "posterior_predictive", "sample_stats", "observed_data"):
            xr.testing.assert_equal(tree[group].to_dataset(), fit.draws[group].to_dataset())
    posterior = _arviz().from_netcdf(path).posterior
    assert posterior["rt"].dims == ("chain", "draw", "date", "group")
    assert posterior["links"].dims == ("chain", "draw", "from", "to")
    np.testing.assert_array_equal(
        posterior["rt"].sel(date="2022-01-09", group="NA"), fit.posterior.series["rt"][..., 1, 3]
    )
    totals = fit.draws["observed_data"]["cases"]
    np.testing.assert_array_equal(totals.sel(group="all"), totals.drop_sel(group="all").sum("group", skipna=False))


def test_run_json_is_strict_json_that_describes_the_run(tmp_path):
    fit = made_up(notices=(UNRELIABLE,), diagnostics={"k": np.float32("inf"), "ess": np.arange(2)})
    run = json.loads((fit.save(tmp_path, report=False) / "run.json").read_text(), parse_constant=pytest.fail)
    assert (run["format_version"], run["seed"], run["reliable"]) == (1, 3, False)
    assert run["diagnostics"] == {"k": None, "ess": [0, 1]}
    assert run["data"]["hash"] == fit.observations.digest()
    assert run["versions"]["numpy"] == np.__version__
    assert sorted([*run["files"], "run.json"]) == sorted(contents(tmp_path))


def test_a_new_fit_replaces_all_of_the_old_one_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    made_up(ODD_GROUPS).save(tmp_path, report=False)
    made_up(tables={}).save(tmp_path, report=False)
    assert sorted(contents(tmp_path)) == ["draws.nc", "estimates.csv", "notes.txt", "run.json"]
    assert rtjax.load(tmp_path).posterior.groups == ()


@pytest.mark.parametrize("name", ["estimates.csv", "run.json", "by_step.csv"])
def test_an_unrelated_file_of_the_same_name_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name} is there already"):
        made_up().save(tmp_path, report=False)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_manifest_cannot_have_files_outside_its_folder_removed(tmp_path):
    (tmp_path / "keep.txt").write_text("mine")
    manifest = made_up().save(tmp_path / "out", report=False) / "run.json"
    run = json.loads(manifest.read_text())
    manifest.write_text(json.dumps(run | {"files": [*run["files"], "../keep.txt", str(tmp_path / "keep.txt")]}))
    made_up().save(tmp_path / "out", report=False)
    assert (tmp_path / "keep.txt").exists()


def test_a_full_disk_leaves_the_earlier_fit_as_it_was(tmp_path, monkeypatch):
    before = contents(made_up().save(tmp_path, report=False))
    room = iter([None])

    def fsync(descriptor):
        if next(room, "full"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left"):
        made_up(ODD_GROUPS).save(tmp_path, report=False)
    assert contents(tmp_path) == before


def test_a_save_that_stops_halfway_does_not_look_whole_and_can_be_repeated(tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(source, target):
        if target.name == "draws.nc":
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        made_up().save(tmp_path, report=False)
    with pytest.raises(InputError, match="interrupted"):
        rtjax.load(tmp_path)
    assert rtjax.load(made_up().save(tmp_path, report=False)).reliable


def test_ctrl_c_waits_for_the_renames(tmp_path, monkeypatch):
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (signal.raise_signal(signal.SIGINT), replace(*paths)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        made_up().save(tmp_path, report=False)
    signal.signal(signal.SIGINT, before)
    assert rtjax.load(tmp_path).reliable


def test_a_place_that_cannot_be_a_folder_is_refused_and_checking_leaves_nothing(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="is not a folder"):
        storage.check_out(tmp_path / "file" / "out")
    storage.check_out(tmp_path / "new" / "out")
    assert list(contents(tmp_path)) == ["file"]


def test_loading_explains_what_is_wrong_with_a_folder(tmp_path):
    with pytest.raises(InputError, match="has no run.json"):
        rtjax.load(tmp_path)
    ours, other = made_up().save(tmp_path / "a", report=False), made_up(ODD_GROUPS).save(tmp_path / "b", report=False)
    shutil.copy(other / "draws.nc", ours)
    with pytest.raises(InputError, match="another fit"):
        rtjax.load(ours)
    os.truncate(ours / "draws.nc", 1000)
    with pytest.raises(InputError, match="damaged"):
        rtjax.load(ours)
    manifest = other / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="Upgrade rtjax"):
        rtjax.load(other)

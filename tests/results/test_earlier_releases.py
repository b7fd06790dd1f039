"""Output folders of simulated data, as each format version wrote them. Never regenerate one: add the new version's."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.results.folders import FORMAT_VERSION

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
FOLDERS = sorted(FIXTURES.glob("format-*"))


def test_todays_format_has_a_folder():
    assert any(folder.name.startswith(f"format-{FORMAT_VERSION}-") for folder in FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_it_opens_whole_and_saves_again(folder, tmp_path):
    fit, manifest = rtjax.load(folder), json.loads((folder / "run.json").read_text())
    stored = pd.read_csv(folder / "estimates.csv", parse_dates=["date"])
    pd.testing.assert_frame_equal(fit.estimates(), stored, check_dtype=False, rtol=1e-6, atol=1e-8)
    assert fit.diagnostics == manifest["diagnostics"]
    assert fit.plan.model.needs and fit.plan.horizon == manifest["settings"]["horizon"]
    assert set(manifest["files"]) <= {path.name for path in fit.save(tmp_path / "again").iterdir()}


def test_a_saved_filter_goes_on():
    row = pd.DataFrame({"date": ["2024-01-13"], "active": 1429, "recovered": 777, "deaths": 17})
    before = rtjax.load(FIXTURES / "format-1-sird")
    after = before.update(row)
    rt = [fit.estimates().query("variable == 'rt' and kind != 'forecast'")["median"] for fit in (before, after)]
    assert len(rt[1]) == len(rt[0]) + 1
    np.testing.assert_allclose(rt[1][:8], rt[0][:8], rtol=1e-4)

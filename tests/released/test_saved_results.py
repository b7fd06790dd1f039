"""Output folders of simulated data, as each format version wrote them. Never regenerate one: add the new version's."""

import json
import shutil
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


def test_a_saved_mixture_filter_takes_only_the_new_day():
    row = pd.DataFrame({"date": ["2024-01-14"], "active": 503, "recovered": 228, "deaths": 18})
    after = rtjax.load(FIXTURES / "format-1-switching-sir").update(row)
    assert after.diagnostics["filtered_days"] == 1
    assert after.diagnostics["approximate_log_evidence"] == pytest.approx(-145.4423, abs=1e-3)  # as release 0.1 gave


def test_a_saved_batch_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(rtjax, "__version__", "0.1.0")  # another version fits all again, by design
    folder = shutil.copytree(FIXTURES / "batch-0.1", tmp_path / "batch")
    before = pd.read_csv(folder / "saved/estimates.csv")
    shutil.rmtree(next((folder / "saved/fits/cori").glob("south-*")))

    def again(runs=("renewal", "cori"), data=folder / "simulated.csv", **options):
        config = [folder / f"{run}.toml" for run in runs]
        return rtjax.batch(data, by="region", config=config, draws=False, out=folder / "saved", **options)

    resumed = again(settings={"length_scale": 30})  # its default then. A fit with other settings is done again.
    assert resumed.ok and resumed.reused == 3
    pd.testing.assert_frame_equal(pd.read_csv(folder / "saved/estimates.csv"), before, rtol=1e-6)
    assert again(["cori"], generation_time="fixed:5").reused == 0

"""Runs the notebooks and the code in the docs, outside the checkout and without downloading anything."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.manual.pages import NOTEBOOKS, PAGES, ROOT, label, script

pytestmark = pytest.mark.manual

TIMEOUT = 1200


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path_factory):
    """With ``RTJAX_DATA`` set, a data set that is not in that folder is an error and never a download."""
    monkeypatch.setenv("RTJAX_DATA", str(tmp_path_factory.mktemp("no-data")))
    monkeypatch.setenv("RTJAX_REDUCED", "1")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "jax"))


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=label)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    (file := tmp_path / "page.py").write_text(script(page), encoding="utf-8")
    (empty := tmp_path / "empty").mkdir()
    run = subprocess.run([sys.executable, file], cwd=empty, capture_output=True, text=True, timeout=TIMEOUT)
    assert run.returncode == 0, f"The lines of page.py are those of {label(page)}.\n{run.stderr}"


def kinds_of_data(path):
    return ["published", "simulated"] if "Data: " in path.read_text(encoding="utf-8") else ["its own"]


@pytest.mark.parametrize(
    ("path", "data"), [pytest.param(p, kind, id=f"{label(p)}-{kind}") for p in NOTEBOOKS for kind in kinds_of_data(p)]
)
def test_notebook_runs(path, data, tmp_path, monkeypatch, request):
    import nbclient  # only the extra "dev" has these, and the default tier collects this file too
    import nbformat

    if data == "published":
        monkeypatch.setenv("RTJAX_DATA", str(request.getfixturevalue("shared") / "data"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for folder in ("notebooks", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path / "notebooks"), timeout=TIMEOUT, startup_timeout=300)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert ("SIMULATED" in printed, "Data: " in printed) == (data == "simulated", data == "published")
    assert any("image/png" in output.get("data", {}) for output in outputs)

"""Local folders, and downloads from a server of the test's own on loopback."""

import io
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
from typer.testing import CliRunner

from rtjax import datasets
from rtjax.cli.app import app
from rtjax.datasets import checksums, fetching, nyt
from rtjax.datasets.sources import File, r_table, zip_member
from rtjax.errors import InputError

MADE_UP = b"date,state,fips,cases,deaths\n2020-03-01,NA,01,3,0\n2020-03-01,Other,02,5,1\n2020-03-02,NA,01,4,0\n"


@pytest.fixture
def serve(monkeypatch, tmp_path):
    """Makes a data set ``local``, the only one, whose file is served as ``served["body"]``."""
    served = {"requests": 0, "status": 200, "missing": 0, "first": []}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served["requests"] += 1
            self.send_response(served["first"].pop(0) if served["first"] else served["status"])
            self.send_header("Content-Length", str(len(served["body"]) + served["missing"]))
            self.end_headers()
            self.wfile.write(served["body"])

        def log_message(self, *_):
            pass

    def serve(body, unpack=None, **changes):
        file = File("folder/local.csv", f"http://127.0.0.1:{server.server_port}/file", unpack)
        monkeypatch.setattr(datasets, "_sources", lambda: {"local": replace(nyt.SOURCES[0], files=(file,), **changes)})
        served["body"] = body
        return served

    monkeypatch.setenv("RTJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(fetching, "_PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("RTJAX_DATA", raising=False)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield serve
        server.shutdown()


def test_a_file_is_downloaded_once(serve):
    served = serve(MADE_UP)
    assert datasets.load("local")["cases"].tolist() == [3, 5, 4]
    selected = datasets.load("local", where={"state": "NA"})
    assert (selected["cases"].tolist(), served["requests"]) == ([3, 4], 1)
    assert selected.attrs["credit"] == "The New York Times"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"status": 404}, "could not be downloaded.*--from"),
        ({"missing": 100}, "could not be downloaded"),
        ({"body": b"<html>Please log in</html>"}, "not laid out as local is published"),
    ],
)
def test_a_bad_download_is_not_kept(serve, fault, message):
    served = serve(MADE_UP)
    healthy = dict(served)
    served.update(fault)
    with pytest.raises(InputError, match=message):
        datasets.load("local")
    served.update(healthy)
    assert len(datasets.load("local")) == 3


@pytest.mark.parametrize(("first", "requests"), [([503, 429], 3), ([503, 500, 502], 3), ([404], 1)])
def test_a_download_is_tried_again_if_the_fault_may_pass(serve, first, requests):
    served = serve(MADE_UP)
    served["first"] += first
    if first == [503, 429]:
        assert len(datasets.load("local")) == 3
    else:
        with pytest.raises(InputError, match=str(first[-1])):
            datasets.load("local")
    assert served["requests"] == requests


def test_a_checksum_guards_the_download_and_the_cache(serve, monkeypatch, tmp_path):
    monkeypatch.setitem(checksums.KNOWN, "folder/local.csv", checksums.checksum(MADE_UP))
    serve(altered := MADE_UP.replace(b",5,", b",6,"))
    with pytest.raises(InputError, match="checksum"):
        datasets.load("local")
    serve(MADE_UP.replace(b"\n", b"\r\n"))
    assert datasets.load("local")["cases"].tolist() == [3, 5, 4]
    next(tmp_path.rglob("local.csv")).write_bytes(altered)
    assert datasets.load("local")["cases"].tolist() == [3, 5, 4]


def test_each_checksum_is_that_of_a_sources_file(shared):
    assert set(checksums.KNOWN) <= {file.path for source in datasets._sources().values() for file in source.files}
    assert {p: checksums.checksum((shared / "data" / p).read_bytes()) for p in checksums.KNOWN} == checksums.KNOWN


def test_a_member_of_an_archive(serve):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("deep/down/wanted.csv", MADE_UP)
    serve(archive.getvalue(), zip_member("absent.csv"))
    with pytest.raises(InputError, match="does not hold"):
        datasets.load("local")
    serve(archive.getvalue(), zip_member("wanted.csv"))
    assert len(datasets.load("local")) == 3


def test_a_data_frame_in_an_r_file(serve):
    def texts(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def tagged(name, value):
        return f"1026 1 262153 {len(name)} {name} {value}"

    # R's text serialisation of data.frame(date = as.Date("2020-03-01") + 0:1, n = c(3, 4))
    frame = (
        f"787 2 782 2 18322 18323 {tagged('class', texts('Date'))} 254 14 2 3 4 {tagged('names', texts('date', 'n'))}"
    )
    frame += f" {tagged('row.names', '13 2 NA -2')} {tagged('class', texts('data.frame'))} 254"
    body = f"RDA2 A 2 262402 131840 {tagged('made_up', frame)} 254 ".replace(" ", "\n").encode()
    serve(body, r_table("made_up"), convert=pd.read_csv)
    assert datasets.load("local").to_dict("list") == {"date": ["2020-03-01", "2020-03-02"], "n": [3, 4]}


def test_a_folder_is_used_in_the_place_of_a_download(serve, tmp_path, monkeypatch):
    served = serve(b"")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/local.csv").write_bytes(MADE_UP)
    assert len(datasets.load("local", tmp_path)) == len(datasets.load("local", tmp_path / "folder")) == 3
    monkeypatch.setenv("RTJAX_DATA", str(tmp_path))
    assert len(datasets.load("local")) == 3
    with pytest.raises(InputError, match="has no folder/local.csv"):
        datasets.load("local", tmp_path / "elsewhere")
    assert served["requests"] == 0


def test_the_command_writes_a_file_and_spares_another(serve, tmp_path):
    serve(MADE_UP)
    out = tmp_path / "out.csv"

    def run(*words):
        return CliRunner().invoke(app, ["data", *words])

    assert "The New York Times" in run().output
    assert (run("lokal").exit_code, "Did you mean 'local'" in run("lokal").output) == (2, True)
    for _ in range(2):
        assert run("local", "--where", "state=Other", "--out", str(out)).exit_code == 0
    assert run("local", "--out", str(out)).exit_code == 2
    assert out.read_text() == "date,state,cases,deaths\n2020-03-01,Other,5,1\n"


@pytest.mark.parametrize(
    ("name", "file", "column", "columns"),
    [
        ("nyt", "nyt/us-states.csv", "cases", "date state cases deaths"),
        ("euro-hub", "euro_hub/truth_JHU-Incident Cases.csv", "value", "date location cases"),
        ("epinow2-example", "epinow2/example_confirmed.csv", "confirm", "date cases"),
        ("mers", "epiestim/mers_2014_15_incidence.csv", "local", "date cases imported"),
        ("germany-hospitalisations", "germany_hosp/germany_covid19_hosp.csv", "count", "date report_date cases"),
    ],
)
def test_published_files_get_the_standard_columns(shared, name, file, column, columns):
    table = datasets.load(name, shared / "data")
    assert (list(table), table["date"].dtype.kind) == (columns.split(), "M")
    assert table["cases"].tolist() == pd.read_csv(shared / "data" / file)[column].tolist()

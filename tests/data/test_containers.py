"""One table in every format that is read, and the names of those that are not."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest
import rdata
from typer.testing import CliRunner

from rtjax.cli.app import app
from rtjax.data.files import limits
from rtjax.errors import InputError
from tests.data.tables import COUNTS, dates, load, told, values

FRAME = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=24), "cases": COUNTS})
TEXTS = FRAME.astype({"date": str})
CSV = FRAME.to_csv(index=False).encode()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written(write, **keywords):
    write(buffer := io.BytesIO(), **keywords)
    return buffer.getvalue()


def ods(repeats=1):
    space = "urn:oasis:names:tc:opendocument:xmlns"
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = [text.format("date") + text.format("cases")] + [
        f'<table:table-cell office:value-type="date" office:date-value="{date}"/>'
        f'<table:table-cell office:value-type="float" office:value="{n}" table:number-columns-repeated="{repeats}"/>'
        for date, n in TEXTS.to_numpy()
    ]
    content = (
        f'<office:document-content xmlns:office="{space}:office:1.0" xmlns:table="{space}:table:1.0" '
        f'xmlns:text="{space}:text:1.0"><office:body><office:spreadsheet><table:table table:name="a">'
        + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        + "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    parts = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content}
    return zipped(**parts, **{"META-INF/manifest.xml": "<manifest/>"})


FILES = {
    "zip": lambda: zipped(**{"data/cases.csv": CSV, "README.txt": "About", "__MACOSX/._cases.csv": "x"}),
    "zipped workbook": lambda: zipped(**{"cases.xlsx": written(FRAME.to_excel, index=False)}),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "ods": ods,
    "old Stata": lambda: written(FRAME.to_stata, convert_dates={"date": "td"}, write_index=False),
    "Stata": lambda: written(FRAME.to_stata, version=118),
    "Feather": lambda: written(FRAME.to_feather),
    "JSON lines": lambda: TEXTS.to_json(orient="records", lines=True),
    "JSON answer": lambda: json.dumps({"n": 24, "features": [{"attributes": r} for r in TEXTS.to_dict("records")]}),
    "JSON lists": lambda: json.dumps(TEXTS.to_dict("list"), indent=1).encode("utf-16"),
    "Arrow table": lambda: pyarrow.table(FRAME),
    "mapping": lambda: TEXTS.to_dict("list"),
    "records": lambda: FRAME.to_records(index=False),
} | {
    f"JSON {orient}": lambda orient=orient: TEXTS.to_json(orient=orient)
    for orient in ("records", "columns", "index", "split", "table")
}


@pytest.mark.parametrize("kind", FILES)
def test_every_container_gives_the_same_data(kind):
    assert load(FILES[kind]()).digest() == load(CSV).digest()


def test_polars():
    polars = pytest.importorskip("polars")
    table = polars.read_csv(CSV, try_parse_dates=True)
    assert load(table).digest() == load(table.lazy()).digest() == load(CSV).digest()
    assert values(load(table["cases"])) == COUNTS


@pytest.mark.skipif(not hasattr(rdata, "write_rds"), reason="rdata writes files only from version 1")
def test_r_data(tmp_path):
    frame = TEXTS.astype({"date": object})
    rdata.write_rds(tmp_path / "one.rds", frame)
    rdata.write_rda(tmp_path / "two.rda", {"north": frame, "south": frame[:9]}, compression="xz")
    assert load(tmp_path / "one.rds").digest() == load(CSV).digest()
    with pytest.raises(InputError, match="north, south.*data.sheet"):
        load(tmp_path / "two.rda")
    assert values(load(tmp_path / "two.rda", sheet="south")) == COUNTS[:9]


def test_an_array_is_daily_with_a_warning_unless_the_step_is_given():
    for source in (np.array(COUNTS), COUNTS, pd.Series(COUNTS)):
        observations = load(source)
        assert (values(observations), dates(observations)[0]) == (COUNTS, "day 1")
        assert 'step="day"' in told(observations)["step-assumed"].message
    assert load(np.array(COUNTS), step="week").step == "1 week"


def test_standard_input(tmp_path):
    words = ["fit", "-", "--model", "cori", "--generation-time", "gamma:4,2", "--out", str(tmp_path)]
    result = CliRunner().invoke(app, words, input=gzip.compress(CSV))
    assert result.exit_code == 0 and "standard input, 2024-01-01 to 2024-01-24" in result.output


def test_a_file_in_an_archive_is_chosen_by_name():
    archive = zipped(**{"a/north.csv": CSV, "a/south.csv": FRAME[:9].to_csv()})
    with pytest.raises(InputError, match="a/north.csv, a/south.csv"):
        load(archive)
    assert values(load(archive, sheet="south.csv")) == COUNTS[:9]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7 ...", "a PDF document"),
        (b"$FL2@(#) SPSS" + bytes(90), "an SPSS file"),
        (b"SQLite format 3" + bytes(90), "an SQLite database"),
        (pickle.dumps(COUNTS), "a Python pickle"),
        (zipped(**{"word/document.xml": "x"}), "a Word document"),
        (b"<!DOCTYPE html><html>", "a web page"),
        (zipped(a=CSV)[:60], "a damaged ZIP archive"),
        (FILES["Stata"]()[:300], "a damaged Stata file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_format(content, name):
    with pytest.raises(InputError, match=f"is {name}"):
        load(content)


def test_limits_hold_when_unpacked(monkeypatch):
    with pytest.raises(InputError, match="over the limit"):
        load(ods(repeats=10**9))
    monkeypatch.setattr(limits, "MOST_BYTES", 5000)
    for packed in (zipped(a=CSV * 99), bz2.compress(CSV * 99), gzip.compress(lzma.compress(CSV * 99))):
        with pytest.raises(InputError, match="unpacks to more than"):
            load(packed)


@pytest.mark.parametrize("name", ["old.xls", "sheet.ods", "stata.dta", "r.rds"])
def test_files_from_other_programs(shared, name):
    assert len(values(load(shared / "files" / name))) in (24, 45)

import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax import InputError
from rtjax.cli.app import app
from rtjax.contracts.posterior import Evidence
from rtjax.errors import Notice
from tests.results.made_up import DAYS, HORIZON, UNRELIABLE, made_up


def known(rt, log_evidence, *, missing=0, **changes):
    """A fit that is sure of Rt, and has no value for the first ``missing`` days."""
    draws = np.full((2, 50, DAYS + HORIZON), float(rt))
    draws[:, :, :missing] = np.nan
    series = {"rt": draws, "cases": 100 * draws, "infections": draws}
    return made_up(**{"series": series, "evidence": Evidence(log_evidence, 0.05, "abc")} | changes)


LOW, HIGH = known(1, -5000.0), known(2, -5000 + np.log(3), missing=2)


def test_probabilities_follow_from_evidence_and_prior():
    table = rtjax.compare(LOW, HIGH).table
    assert list(table.columns) == ["run", "model", "log_evidence", "se", "log_bayes_factor", "probability"]
    assert table["run"].tolist() == ["Toy", "Toy (2)"]
    assert table["log_bayes_factor"].tolist() == pytest.approx([-np.log(3), 0])
    assert table["probability"].tolist() == pytest.approx([0.25, 0.75])
    assert rtjax.compare([LOW, HIGH], prior=[6, 1]).table["probability"].tolist() == pytest.approx([2 / 3, 1 / 3])


def test_the_average_is_a_mixture_on_the_dates_that_all_have():
    table = rtjax.compare(LOW, HIGH).estimates()
    assert table.groupby("variable").size().to_dict() == {"rt": DAYS + HORIZON - 2, "cases": DAYS + HORIZON - 2}
    last = table[table["variable"] == "cases"].iloc[-1]
    assert (last["kind"], last["mean"], last["lower_90"], last["median"]) == ("forecast", 175, 100, 200)
    assert set(rtjax.compare(LOW, HIGH, prior=[1, 0]).estimates()["mean"]) == {1, 100}


def test_doubts_travel_with_the_comparison():
    assert not rtjax.compare(LOW, HIGH).notices
    close = known(1, -5000.1, notices=(Notice("few-draws", "Some intervals are imprecise."),))
    result = rtjax.compare({"a": LOW, "b": close})
    assert [notice.code for notice in result.notices] == ["evidence-too-close", "few-draws"]
    assert "b: Some intervals" in repr(result)


@pytest.mark.parametrize(
    "others, prior, message",
    [
        ([], None, "at least two"),
        ([known(1, 0, evidence=Evidence(0.0, 0.1, "xyz"))], None, "different data"),
        ([known(1, 0, evidence="a bound is not an evidence")], None, "no evidence: a bound is not"),
        ([known(1, 0, notices=(UNRELIABLE,))], None, "unreliable. The chains"),
        ([LOW], None, "given twice"),
        ([3], None, "Give fits"),
        ([HIGH], [1], "Give 2 numbers"),
        ([HIGH], [1, -1], "none negative"),
        ([HIGH], [0, 0], "not all zero"),
    ],
)
def test_what_cannot_be_compared_is_refused_with_the_reason(others, prior, message):
    with pytest.raises(InputError, match=message):
        rtjax.compare(LOW, *others, prior=prior)


def test_the_command(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(app, ["compare", *shlex.split(line)], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    LOW.save("low", report=False), HIGH.save("=high", report=False)
    for _ in range(2):  # its own files may be replaced
        result = run("low =high --prior 3,1 --out table.csv --average average.csv")
        assert result.exit_code == 0 and "-4998.90" in result.output and "forecast" in result.output
    assert pd.read_csv("table.csv")["probability"].tolist() == pytest.approx([0.5, 0.5])
    assert ",=high" not in (tmp_path / "table.csv").read_text().replace("\n", ",")
    assert pd.read_csv("average.csv")["mean"].iloc[0] == 1.5

    assert run("low =high --pae --out pae.csv").exit_code == 0
    assert pd.read_csv("pae.csv")["pae"].nunique() == 1

    (tmp_path / "cases.csv").write_text("date,cases\n")
    bad = ["--out cases.csv", "--average low/estimates.csv", "--prior x", "low/../low", "absent", "--out a --average a"]
    assert [run(f"low =high {rest}").exit_code for rest in bad] == [2] * len(bad)
    assert (tmp_path / "cases.csv").read_text() == "date,cases\n"

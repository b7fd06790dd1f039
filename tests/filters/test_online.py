"""An update gives what one run over all the rows gives."""

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import rtjax
from rtjax.cli.update import command
from rtjax.models import SIRD, SwitchingSIR
from tests.filters import outbreaks, support

DATA = outbreaks.sird(outbreaks.lockdown(80), seed=3).drop(columns="true_rt")
MODELS = {
    "sird": (SIRD(population=1e6, interpolation="akima"), None, 3),
    "causal": (SIRD(population=1e6, causal=True), None, 1),
    "smoothed": (SIRD(population=1e6), {"engine.smooth": True}, 3),
    "switching-sir": (SwitchingSIR(population=1e6, **support.GRIDS), None, 1),
}


def assert_same(updated, whole):
    pd.testing.assert_frame_equal(updated.estimates(), whole.estimates(), rtol=1e-9, atol=1e-9)
    assert updated.observations.digest() == whole.observations.digest()


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_filter_takes_rows_one_by_one(name, tmp_path):
    model, settings, most_filtered = MODELS[name]
    fit = rtjax.fit(DATA, model, settings=settings, end=DATA["date"][76], seed=5)
    fit = rtjax.load(fit.save(tmp_path / "fit", report=False))
    for row in range(77, 80):
        fit = fit.update(DATA[row : row + 1])
        assert fit.diagnostics["filtered_days"] <= most_filtered
    whole = rtjax.fit(DATA, model, settings=settings, seed=5)
    assert_same(fit, whole)
    assert fit.notices == whole.notices and fit.reliable


@pytest.mark.parametrize("row", [10, 72])
@pytest.mark.parametrize("name", ["sird", "switching-sir"])
def test_revised_rows_are_reported_and_used(name, row):
    revised = DATA.copy()
    revised.loc[row, "active"] += 40
    fit = rtjax.fit(DATA[:75], MODELS[name][0]).update(revised)
    assert_same(fit, rtjax.fit(revised, MODELS[name][0]))
    assert str(DATA["date"][row].date()) in support.messages(fit)["revised-rows"]
    assert fit.tables["revisions"].values.tolist() == [
        [DATA["date"][row], "active", DATA["active"][row], revised["active"][row]]
    ]
    assert (fit.diagnostics["filtered_days"] == 79) == (row == 10)


def test_settings_that_follow_from_the_data_are_chosen_again():
    model = SwitchingSIR(population=1e6, **support.GRIDS | {"noise": None})
    dump = DATA.assign(recovered=DATA["recovered"] + 5000 * (DATA.index >= 75))
    fit = rtjax.fit(dump[:70], model).update(dump[70:])
    assert_same(fit, rtjax.fit(dump, model))
    assert "filtered-again" in support.messages(fit)


def test_daily_counts_go_on_from_the_saved_totals():
    daily = DATA.assign(**{name: np.diff(DATA[name], prepend=0) for name in ("recovered", "deaths")})
    model = MODELS["sird"][0]
    assert_same(rtjax.fit(daily[:75], model, cumulative=False).update(daily[73:]), rtjax.fit(DATA, model))


def test_rows_that_cannot_be_taken_are_refused():
    fit = rtjax.fit(DATA[:75], MODELS["sird"][0])
    assert "no-new-rows" in support.messages(fit.update(DATA[70:75]))
    with pytest.raises(rtjax.InputError, match="has no deaths"):
        fit.update(DATA[75:].drop(columns="deaths"))
    with pytest.raises(rtjax.InputError, match="day numbers"):
        fit.update(DATA[75:].assign(date=range(75, 80)))
    with pytest.raises(rtjax.InputError, match="exceed the population"):
        fit.update(DATA[75:].assign(active=2_000_000))
    counts = pd.DataFrame({"date": DATA["date"], "cases": DATA["active"]})
    with pytest.raises(rtjax.InputError, match="ekf or mixture"):
        rtjax.fit(counts, "cori", generation_time="fixed:4").update(counts)


def test_the_command_replaces_the_saved_fit(tmp_path):
    app, model = typer.Typer(), MODELS["sird"][0]
    app.command()(command)
    folder = rtjax.fit(DATA[:79], model).save(tmp_path / "fit", report=False)
    DATA[79:].to_csv(tmp_path / "tomorrow.csv", index=False)
    result = CliRunner().invoke(app, [str(folder), str(tmp_path / "tomorrow.csv"), "--horizon", "5"])
    assert result.exit_code == 0, result.output
    assert_same(rtjax.load(folder), rtjax.fit(DATA, model, horizon=5))
    assert "not a credible interval" in (folder / "report.html").read_text()

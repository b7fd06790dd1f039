"""The two papers' data and run files: sources, headline figures, and the faults in real reports."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rtjax
from tests.filters import support

MODELS = Path(__file__).resolve().parents[2] / "models"


@pytest.fixture(scope="module")
def load(shared):
    return lambda name: rtjax.datasets.load(name, shared / "data")


@pytest.mark.parametrize(("name", "by"), [("italy", "region"), ("jhu", "place")])
def test_sources_add_up_and_have_populations(load, name, by):
    data = load(name).dropna()
    assert not data.duplicated(["date", by]).any()
    assert (data["cases"] == data["active"] + data["recovered"] + data["deaths"]).mean() > 0.99
    assert set(data[by]) <= set(load(f"{name}-population")[by])


def test_first_rows_are_the_papers(load):
    for data, first in (
        (load("italy").set_index(["region", "date"]).loc["Lombardia", "2020-02-24"], (166, 6)),
        (load("jhu").set_index(["place", "date"]).loc["US", "2020-03-01"], (22, 8)),
    ):
        assert (data["active"].item(), (data["recovered"] + data["deaths"]).item()) == first


@pytest.mark.parametrize(
    ("country", "peak", "jump"),
    [("denmark", 7.5, "2020-04-01"), ("sweden", 5.0, "2020-05-04"), ("norway", 4.3, "2020-05-22")],
)
def test_peak_rt_is_the_papers_and_faults_are_named(load, country, peak, jump):
    config = MODELS / "hasan2021" / f"{country}.toml"
    fit = rtjax.fit(load("scandinavia"), config=config)
    defaults = rtjax.fit(fit.observations, rtjax.models.SIRD(population=fit.plan.model.population), engine="ekf")
    for one in (fit, defaults):
        assert support.rows_of(one)["median"].max() == pytest.approx(peak, abs=0.3)
    assert jump in support.messages(fit)["recovered-jumps"]
    assert "recovered-stalls" in support.messages(fit)


@pytest.mark.parametrize(
    ("place", "source", "origins", "most"),
    [
        ("lombardia", "italy", ("2020-04-13", "2020-06-07"), np.array([2.74, 3.60, 5.79])),
        ("usa", "jhu", ("2020-05-06", "2020-06-30"), 1.1 * np.array([2.35, 3.03, 4.16])),
    ],
)
@pytest.mark.heavy
def test_forecasts_are_as_good_as_the_papers(load, place, source, origins, most):
    config, data = MODELS / "gaglione2020" / f"{place}.toml", load(source)
    whole = rtjax.fit(data, config=config, settings={"engine.draws": 2000})
    table, errors, fit = whole.observations.table, [], None
    truth = table["active"].set_axis(whole.observations.calendar.dates(table["day"]))
    for origin in pd.date_range(*origins, freq="5D"):
        fit = (
            fit.update(data, end=origin)
            if fit
            else rtjax.fit(data, config=config, settings={"engine.draws": 2000}, end=origin)
        )
        ahead = support.rows_of(fit, "active").query("kind == 'forecast'")["mean"]
        error = 100 * (ahead / truth[ahead.index] - 1).abs()
        error[ahead.index == "2020-05-06"] = np.nan
        errors.append([error[:days].mean(skipna=False) for days in (3, 7, 14)])
    assert np.all(np.nanmean(errors, axis=0) <= most)
    assert place == "usa" or "2020-05-06" in support.messages(whole)["recovered-jumps"]

"""Samples that would pass for one series on one scale."""

import numpy as np
import pandas as pd
import pytest

from rtjax import InputError
from rtjax.data.observations import Needs
from tests.data.tables import load, told

ALONE = Needs(required=("concentration",))


@pytest.fixture
def plants():
    """Two plants, five times apart, that are sampled on different days."""
    days = np.arange(32) * 2
    level = 2e4 * np.where(days % 4, 5, 1) * np.exp(0.03 * days + 0.25 * np.random.default_rng(0).normal(size=32))
    dates = pd.Timestamp("2025-01-06") + pd.to_timedelta(days, "D")
    return pd.DataFrame({"date": dates, "site": np.where(days % 4, "B", "A"), "concentration": level})


def logged(plants, log, unit):
    first = plants["site"] == "A"
    level = plants["concentration"].mask(first, log(plants["concentration"]))
    return plants.assign(concentration=level, units=np.where(first, unit, "copies/L"))


@pytest.mark.parametrize(("log", "unit"), [(np.log10, "log10 copies/L"), (np.log10, "Log10gc/l"), (np.log, "ln(gc/L)")])
def test_each_row_is_on_the_scale_of_its_unit(plants, log, unit):
    rows = logged(plants, log, unit).assign(flow_units="m3/d")
    rows.loc[4, "units"] = ""
    np.testing.assert_allclose(load(rows, ALONE).samples["concentration"], plants["concentration"])


def test_a_logarithm_without_a_base_is_asked_about(plants):
    rows = logged(plants, np.log10, "log copies/L")
    with pytest.raises(InputError, match="row 1: .*base"):
        load(rows, ALONE)
    np.testing.assert_allclose(load(rows, ALONE, logged="log10").samples["concentration"], plants["concentration"])
    assert told(load(rows.drop(columns="units"), ALONE))["looks-logged"].level == "unreliable"


@pytest.mark.parametrize("name", ["Standort", "Kläranlage", "RWZI_name", "facility", "EDAR"])
def test_other_names_of_a_site(plants, name):
    assert load(plants.rename(columns={"site": name}), ALONE).samples["site"].tolist() == plants["site"].tolist()


def test_sites_under_an_unknown_name_make_the_fit_unreliable(plants):
    for labels in (plants["site"], plants["site"].map({"A": 101, "B": 102})):
        rows = plants.drop(columns="site").assign(puhdistamo=labels)
        notice = told(load(rows, ALONE))["sites-merged"]
        assert notice.level == "unreliable" and '{"site": "puhdistamo"}' in notice.message
        assert not load(rows, ALONE, columns={"site": "none"}).notices
    assert not load(plants.assign(courier=np.resize(["Ann", "Bo", "Cy"], 32)), ALONE).notices


@pytest.mark.parametrize(("yes", "no"), [("ja", "nein"), ("Oui", "Non"), ("sí", "no"), ("WAHR", "FALSCH")])
def test_flags_in_other_languages(plants, yes, no):
    samples = load(plants.assign(unter_bg=[yes] + [no] * 31), ALONE).samples
    assert (samples["least"] == 0).tolist() == [True] + [False] * 31


def test_the_damaged_samples(shared):
    folder = shared / "files/silent"
    found, right = (load(folder / f"{name}_units.csv", ALONE).samples["concentration"] for name in ("log", "control"))
    np.testing.assert_allclose(found, right, rtol=2e-3)
    assert set(load(folder / "plants_merged.tsv", ALONE).samples["site"]) == {"Astadt", "Bdorf"}
    assert "sites-merged" not in told(load(shared / "data/wastewater/zurich_flu.csv", ALONE))

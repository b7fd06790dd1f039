from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from rtjax.cli.app import app
from rtjax.inference.kdpf import KDPF
from rtjax.models.hawkes import Hawkes, simulation
from rtjax.models.hawkes.binding import assemble
from rtjax.models.hawkes.structure import structure
from rtjax.planning.plans import make_plan

pytestmark = pytest.mark.slow

STUDY = Path(__file__).resolve().parents[2] / "models" / "lamprinakou2022"
KERNELS = {"generation_time": "gamma:6.7,1.8", "delay": "gamma:8.8,4.1"}
MODEL = Hawkes(**KERNELS, population="0-59:294191,60+:59845", contacts="0-59:6.81,0.66/60+:2.14,1.27")
ENGINE = KDPF(particles=4000, chains=2)
DATA = rtjax.simulate(MODEL, seed=1)


@pytest.fixture(scope="module")
def fit():
    return rtjax.fit(DATA, MODEL, engine=ENGINE, horizon=7)


@pytest.mark.heavy
@pytest.mark.agreement
def test_intervals_cover_simulated_epidemics():
    """The paper's two groups, with the true seeds. The study does this at full size with estimated ones."""
    model = replace(MODEL, seeds={"0-59": [700] * 3, "60+": [200] * 3}, initial_weight=(0.1, 0.2), smoothness=(20, 30))
    dynamics = assemble(model, structure(model, ("0-59", "60+")), np.tile([100, 200 / 7], (21, 1)))
    rng, covered, widths = np.random.default_rng(0), [], []
    for seed in range(20):
        run = simulation.epidemic(dynamics, simulation.random_walk(rng.uniform(0.1, 0.2, 2), 25, 8, rng), 0.007, rng)
        found = rtjax.fit(run.table(("0-59", "60+")), model, engine=ENGINE, horizon=0, seed=seed, cumulative=False)
        weekly = {name: draws[:, :, 6::7, :2] for name, draws in found.posterior.series.items()}
        pairs = [(weekly["weekly_infections"], run.infections), (weekly["weight"], run.weight), (weekly["rt"], run.rt)]
        pairs.append((found.posterior.matrices["links"], run.links.sum(axis=0)))
        ends = [(*np.quantile(draws, [0.05, 0.95], axis=(0, 1)), truth) for draws, truth in pairs]
        covered.append([np.mean((low <= truth) & (truth <= high)) for low, high, truth in ends])
        widths.append([np.median((high - low) / np.maximum(truth, 0.01)) for low, high, truth in ends])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.9) < 3 * np.std(covered, axis=0) / np.sqrt(20))
    assert np.all(np.mean(widths, axis=0) < 0.55)  # the prior's are over 1.5


def test_outputs_agree_with_each_other(fit):
    series, contacts = fit.posterior.series, np.array(MODEL.contacts.rows)
    assert fit.posterior.groups == ("0-59", "60+", "all") and fit.reliable
    infections, left = series["infections"], series["susceptible"]
    np.testing.assert_allclose(infections[..., :2].sum(axis=-1), infections[..., 2])
    np.testing.assert_allclose(infections[:, :, 7:14].sum(axis=2), series["weekly_infections"][:, :, 13])
    np.testing.assert_allclose(left[:, :, 7] - left[:, :, 13], infections[:, :, 8:14].sum(axis=2))
    np.testing.assert_allclose(series["intensity"].mean(axis=(0, 1, 2)), infections.mean(axis=(0, 1, 2)), rtol=0.02)
    risk = series["weight"][..., :2] * left[..., :2] / MODEL.population.values
    np.testing.assert_allclose(series["rt"][..., 1], risk @ contacts[1], rtol=0.01)
    growth = series["growth_rate"][0, 0]
    discount = np.exp(-growth[:, 2:] * np.arange(len(pmf := MODEL.generation_time.pmf(first_day=1))))
    np.testing.assert_allclose(1 / (discount @ pmf), series["rt"][0, 0, :, 2], rtol=1e-3)
    assert np.isnan(growth[:, :2]).all()
    overall = (series["rt"] * infections)[..., :2].sum(axis=-1) / infections[..., 2]
    np.testing.assert_allclose(series["rt"][..., 2], overall, rtol=1e-4)
    np.testing.assert_allclose(fit.posterior.matrices["links"].sum(axis=2), infections[:, :, :-7, :2].sum(axis=2))


def test_the_truth_is_recovered_and_weeks_are_dated_by_their_last_day(fit):
    estimates = fit.estimates()
    rt = estimates[estimates["variable"] == "rt"].merge(DATA).query("kind == 'estimate'")
    assert np.abs(rt["median"] / rt["true_rt"] - 1).mean() < 0.12
    cases = estimates.query("variable == 'cases' and group == 'all'")
    assert cases["date"].tolist() == [*DATA["date"].unique()[2:], DATA["date"].max() + pd.Timedelta(days=7)]
    assert cases["kind"].tolist()[-2:] == ["partial", "forecast"]
    errors = fit.tables["monte_carlo_error"].query("variable == 'weight'")
    assert errors["group"].tolist() == ["0-59", "60+"] and np.all(errors["mcse"] > errors["mcse_paper"])


def test_a_backlog_is_reported():
    data = DATA.assign(cases=np.where(DATA.index == 21, 6 * DATA["cases"], DATA["cases"]))
    notices = rtjax.fit(data, MODEL, engine=ENGINE, horizon=0).notices
    assert any(n.code == "poor-fit" and "60+" in n.message and "2024-03-17" in n.message for n in notices)


def test_a_backtest_scores_the_groups_as_they_were_fitted():
    young, old = (DATA.loc[DATA["group"] == group, ["date", "group", "cases"]] for group in ("0-59", "60+"))
    third = young["cases"] // 3
    parts = [young.assign(group="0-29", cases=third), young.assign(group="30-59", cases=young["cases"] - third)]
    data = pd.concat([*parts, old, young.assign(group="00_59")])
    model = replace(MODEL, groups=("0-59", "60+"), ignore_groups=("00_59",), population="0-29:1e5,30-59:2e5,60+:6e4")
    scores = rtjax.backtest(data, model, engine=ENGINE, origins="2024-03-31", horizon=7).scores
    week = DATA[DATA["date"] == "2024-04-07"].set_index("group")["cases"]
    assert scores.groupby("location")["observed"].first().to_dict() == week.to_dict() | {"all": week.sum()}


def test_the_command_line_reads_files_and_the_saved_run_needs_none(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.sample(frac=1, random_state=0).to_csv("cases.csv", index=False)
    Path("m.csv").write_text(",60+,00_59\n60+,1.27,2.14\n0-59,0.66,6.81\n")
    line = (
        "fit cases.csv --model hawkes --generation-time gamma:6.7,1.8 --delay gamma:8.8,4.1 --set contacts=m.csv "
        "--set population=60+:59845,0-59:294191 --set engine.particles=4000 --set engine.chains=2 --horizon 7"
    )
    assert CliRunner().invoke(app, [*line.split(), "--out", "out"], catch_exceptions=False).exit_code == 0
    Path("m.csv").unlink()
    loaded = rtjax.load("out")
    assert loaded.plan.model == MODEL
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    assert pd.read_csv("out/links.csv")[["from", "to"]].to_numpy().tolist()[1] == ["0-59", "60+"]


def test_model_u_follows_model_a(fit):
    unstructured = Hawkes(**KERNELS, variant="unstructured")
    whole = rtjax.fit(DATA, unstructured, engine=ENGINE, horizon=7)
    errors = rtjax.pae(fit, whole).set_index("variable")
    assert set(errors["group"]) == {"all"} and errors["pae"].max() < 0.08
    a, u = (f.estimates().query("variable == 'rt' and group == 'all' and kind != 'forecast'") for f in (fit, whole))
    by_hand = np.abs(a["median"].to_numpy() - u["median"].to_numpy()).sum() / a["median"].sum()
    assert errors.loc["rt", "pae"] == pytest.approx(by_hand)
    old = rtjax.pae(fit, rtjax.fit(DATA, unstructured, engine=ENGINE, where={"group": "60+"})).set_index("variable")
    assert set(old["group"]) == {"60+"} and old.loc["weekly_infections", "pae"] < 0.15


@pytest.mark.heavy
def test_both_methods_count_the_same_links():
    links = rtjax.fit(DATA, replace(MODEL, record_parents=True), engine=ENGINE, horizon=7).posterior.matrices
    np.testing.assert_array_equal(links["links"].sum(axis=2), links["links_recorded"].sum(axis=2))
    np.testing.assert_allclose(links["links"].mean(axis=(0, 1)), links["links_recorded"].mean(axis=(0, 1)), rtol=0.02)


@pytest.mark.heavy
def test_ashford_forecasts_as_the_paper_does(shared):
    cases = rtjax.datasets.load("ashford", shared / "data")
    fit = rtjax.fit(cases, config=STUDY / "ashford.toml")
    week = fit.estimates().query("variable == 'cases' and kind == 'forecast'").set_index("group")
    assert cases[cases["date"].between("2022-04-10", "2022-04-16")]["cases"].sum() == 408
    np.testing.assert_allclose(
        week.loc[["all", "0-29", "30-49", "50-69", "70+"], "median"], [318, 62, 98, 91, 54], 0.25
    )
    assert week.loc["all", "lower_95"] < 408 < week.loc["all", "upper_95"] and fit.reliable
    assert fit.tables["fitted_data"].query("date >= '2022-04-09'")["cases"].tolist() == [133, 197, 180, 96, 606]


@pytest.mark.heavy
def test_particle_and_pmmh_agree_on_the_evidence_and_favour_the_true_weights():
    config = STUDY / "two-groups.toml"
    model = make_plan(config=config).model
    data = rtjax.simulate(model, scenario="random-walk", days=84, settings={"variant": "shared"})

    def fitted(variant, engine):
        return rtjax.fit(data, config=config, engine=engine, settings={"variant": variant})

    filters = rtjax.inference.Particle(particles=5000, chains=4)
    fits = {variant: fitted(variant, filters) for variant in ("shared", "separate")}
    assert rtjax.compare(fits).table.set_index("run").loc["shared", "probability"] > 0.9
    shared = fits["shared"].evidence
    chains = rtjax.inference.PMMH(chains=2, warmup=100, draws=200, max_iterations=400, particles=500)
    found = fitted("shared", chains).evidence
    assert found.data == shared.data and abs(found.log - shared.log) < 4 * np.hypot(found.se, shared.se)

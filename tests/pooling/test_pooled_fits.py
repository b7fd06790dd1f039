"""Whole pooled fits. All have 48 days of data and forecast, and share compiled code."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rtjax
from inference.pooling_cases import TIMES, regions
from rtjax.cli.app import app
from tests.hubs import configs as hubs

pytestmark = pytest.mark.slow

QUICK = {"settings": {"engine.draws": 600, "engine.nodes": 20}, "by": "region", "pool": True, "horizon": 7, **TIMES}
TRUTH = regions([8, 300, 300, 300], 48, 3, shared=0.3, own=0.01)
DATA = TRUTH[["region", "date", "cases"]]


@pytest.fixture(scope="module")
def messy():
    """One region starts late and has a gap, one ends early, one has no cases, and one is the sum of them all."""
    day = (DATA["date"] - DATA["date"].min()).dt.days
    absent = DATA["region"].eq("r001") & ((day < 6) | day.between(20, 24)) | DATA["region"].eq("r002") & (day > 40)
    total = DATA[~absent].groupby("date", as_index=False)["cases"].sum().assign(region="country")
    table = DATA.assign(cases=DATA["cases"].mask(absent))
    return pd.concat([table, total, total.assign(region="empty", cases=0)])


@pytest.fixture(scope="module")
def pooled(messy, tmp_path_factory):
    return rtjax.batch(messy, out=tmp_path_factory.mktemp("pooled"), forecasts=True, **QUICK)


def rows(fit, variable):
    return fit.estimates().query("variable == @variable").set_index("date")


def test_the_total_says_which_regions_it_did_not_learn_from(tmp_path, monkeypatch):
    monkeypatch.setattr("rtjax.pooling.messages._WORST_SPREAD", 0.0)
    total = rtjax.batch(DATA[DATA["region"] > "r001"], out=tmp_path, **QUICK).pooled()
    assert {notice.code: notice.message for notice in total.notices}["pool-unheard"].endswith("r002, r003.")


def test_a_small_region_borrows_the_trend(pooled):
    small, truth = rows(pooled.load("r000"), "rt")[:42], TRUTH.query("region == 'r000'")["true_rt"].to_numpy()[:42]
    alone = rows(rtjax.fit(DATA.query("region == 'r000'"), horizon=7, **TIMES), "rt")[:42]
    assert np.abs(small["median"] - truth).mean() < 0.7 * np.abs(alone["median"] - truth).mean()
    assert small.sd.mean() < 0.8 * alone.sd.mean()


@pytest.mark.heavy
@pytest.mark.agreement
def test_the_intervals_of_regions_and_of_their_total_hold_the_truth(tmp_path):
    scores = []
    for seed in range(20, 28):
        truth = regions([8, 8, 300, 300], 48, seed, shared=0.15, own=0.03)
        batch = rtjax.batch(truth[["region", "date", "cases"]], out=tmp_path / str(seed), **QUICK)
        sums = truth.assign(pressure=truth["true_infections"] / truth["true_rt"]).groupby("date")
        pairs = [(batch.load(name), own["true_rt"]) for name, own in truth.groupby("region")]
        pairs.append((batch.pooled(), sums["true_infections"].sum() / sums["pressure"].sum()))
        found = [(rows(fit, "rt")[:48], rt.to_numpy()) for fit, rt in pairs]
        scores.append([np.mean((own["lower_90"] < rt) & (rt < own["upper_90"])) for own, rt in found])
    # The days and regions of one set err together. Its coverage has an sd of about 0.07, and the mean of eight 0.025.
    for coverage in (np.mean(np.array(scores)[:, :4]), np.mean(np.array(scores)[:, 4])):
        assert 0.85 < coverage < 0.985, scores


def test_a_bad_region_is_reported_and_the_others_reach_one_horizon(pooled):
    status = pooled.status.set_index("series")
    assert status["status"].to_dict() == dict.fromkeys(status.index, "ok") | {"empty": "failed"}
    assert "zero" in status["reason"]["empty"]
    assert pooled.estimates().groupby("series")["date"].max().nunique() == 1
    assert 'href="pooled/renewal/report.html"' in (pooled.folder / "index.html").read_text()


def test_the_total_adds_up_the_draws_without_the_series_that_is_their_sum(pooled):
    total, parts = pooled.pooled(), [pooled.load(f"r00{index}").posterior.series["infections"] for index in range(4)]
    ours = total.posterior.series["infections"]
    np.testing.assert_allclose(ours, sum(part[..., -ours.shape[2] :] for part in parts), rtol=1e-4)
    assert np.corrcoef([np.log(part[0, :, -1]) for part in parts[1:]])[0, 1:].min() > 0.4
    assert "pool-aggregate" in {notice.code for notice in pooled.load("country").notices}
    shared = rows(total, "shared_rt")["median"]
    assert np.abs(shared - TRUTH.groupby("date")["true_rt"].mean()[shared.index])[:-6].mean() < 0.06


def test_a_hub_gets_the_total_and_samples_that_are_joint_over_the_regions(pooled, messy, tmp_path):
    days = list(pd.date_range("2019-01-01", "2026-01-01").strftime("%Y-%m-%d"))
    ids = {"reference_date": hubs.optional(*days), "horizon": hubs.optional(3), "target_end_date": None}
    ids["location"] = hubs.optional("r000", "r001", "r002", "r003", "all of them")
    joint = {"sample": hubs.samples(compound_taskid_set=["reference_date"])}
    tasks = hubs.written(tmp_path, hubs.task([hubs.target("inc case", time_unit="day")], joint, **ids))
    hub = rtjax.Hub(tasks, "a-b", locations={"total": "all of them"})
    (table,) = rtjax.batch(messy, out=pooled.folder, forecasts=True, hub=hub, **QUICK).submission.tables.values()
    samples = table.pivot(index="output_type_id", columns="location", values="value")
    assert samples.shape == (5, 5) and (samples.pop("all of them") == samples.sum(axis=1)).all()


def test_a_finished_pool_is_reused_and_a_changed_one_is_redone_whole(pooled, messy, monkeypatch):
    monkeypatch.setattr("rtjax.batches.pooled_runs.Pool", None)
    again = rtjax.batch(messy, out=pooled.folder, forecasts=True, **QUICK)
    assert again.reused == 5 and again.pooled().reliable
    asked = []
    monkeypatch.setattr("rtjax.batches.pooled_runs.Pool", lambda regions, *_: asked.extend(regions) or 1 / 0)
    monkeypatch.setattr("rtjax.batches.pooled_runs.folders.publish", lambda *_, **__: None)
    with pytest.raises(ZeroDivisionError):
        rtjax.batch(messy[messy["region"] != "r003"], out=pooled.folder, forecasts=True, **QUICK)
    assert [region.name for region in asked] == ["country", "r000", "r001", "r002"]


def test_a_backtest_learns_its_forecast_from_a_long_history(tmp_path):
    weeks, rng = pd.date_range("2022-01-01", periods=70, freq="7D"), np.random.default_rng(0)
    tables = [
        pd.DataFrame({"region": name, "date": weeks, "cases": rng.poisson(size * np.exp(np.sin(np.arange(70) / 3)))})
        for name, size in zip("abcd", (200, 400, 800, 1600), strict=True)
    ]
    options = QUICK | {"settings": QUICK["settings"] | {"window": 42}, "horizon": 21}
    result = rtjax.backtest(pd.concat(tables), origins=[weeks[61]], **options)
    ours = result.scores.query("model == 'renewal'")
    assert result.fits["status"].tolist() == ["ok"] * 4 and len(ours) == 12
    assert np.abs(np.log(ours["median"] / ours["observed"])).max() < 0.2

    batch = rtjax.batch(pd.concat(tables), out=tmp_path, **options)
    fit = batch.load("a")
    weeks_ahead = fit.posterior.series["cases"][0][:, [-15, -8, -1]]
    assert fit.forecaster == batch.pooled().forecaster == "combined"
    np.testing.assert_array_equal(weeks_ahead, fit.posterior.state["combined_counts"][0, :, :3])
    assert fit.forecast(forecaster="learned").forecaster == "learned"
    pd.testing.assert_frame_equal(fit.forecast().estimates(), fit.estimates())
    assert fit.forecast(changes={weeks[-1] + pd.Timedelta(days=1): 0.5}).posterior.parameters["cases_averted"].min() > 0
    assert "learned-forecast" not in {notice.code for notice in fit.forecast(forecaster="trend").notices}
    with pytest.raises(rtjax.InputError, match="Ask each region's fit"):
        batch.pooled().forecast()


def test_a_holiday_week_is_put_down_to_reporting_and_not_to_transmission(shared, tmp_path):
    """Nine weeks of COVID-19 admissions, with Thanksgiving and Christmas. California's last are 929 and 977."""
    table = pd.read_csv(shared / "data/covid_hub/nine_weeks.csv", dtype={"location": str})
    table = table[table["location"].isin(sorted(set(table["location"]))[:16])]
    options = {"config": "models/flusight/flu.toml", "columns": {"admissions": "value"}, "seed": 1}
    batch = rtjax.batch(table, by="location", pool=True, out=tmp_path, **options)
    california, checks = batch.load("06"), batch.pooled().diagnostics
    assert batch.ok and checks["hyperparameter_ess"] >= 100 and checks["last_move"] < 0.25
    assert rows(california, "rt")["median"].between(0.8, 1.3).all()
    ahead = rows(california, "admissions").query("kind == 'forecast'")
    assert ahead["median"].between(700, 1500).all() and ahead["upper_90"].max() < 4000


def test_the_command_refuses_other_models(tmp_path):
    DATA.to_csv(file := tmp_path / "regions.csv", index=False)
    flags = [
        "--by",
        "region",
        "--pool",
        "--model",
        "cori",
        "--generation-time",
        "fixed:4",
        "--out",
        str(tmp_path / "o"),
    ]
    result = CliRunner().invoke(app, ["batch", str(file), *flags])
    assert "renewal only" in f"{result.output}{result.exception}"


@pytest.mark.heavy
def test_exact_draws_of_the_whole_program_agree_with_the_default(tmp_path):
    table = regions([10, 30], 21, 0, shared=0.1, own=0.03)[["region", "date", "cases"]]
    engines = {"nuts": rtjax.inference.NUTS(chains=2, warmup=150, draws=250, acceptance=0.9), "laplace": "laplace"}
    exact, fast = (
        rtjax.batch(table, by="region", pool=True, engine=engine, horizon=7, out=tmp_path / name, **TIMES)
        for name, engine in engines.items()
    )
    for theirs, ours in ((exact.load("r000"), fast.load("r000")), (exact.pooled(), fast.pooled())):
        ahead = [rows(fit, "cases")["median"].iloc[-7:].sum() for fit in (theirs, ours)]
        assert ahead[0] == pytest.approx(ahead[1], rel=0.15)
        theirs, ours = rows(theirs, "rt")[:21], rows(ours, "rt")[:21]
        # At an ESS of 200, a median has an error of 0.09 sd, and an sd one of 5%.
        assert np.mean(np.abs(ours["median"] - theirs["median"]) / theirs["sd"]) < 0.3
        assert np.mean(ours["sd"] / theirs["sd"]) == pytest.approx(1, abs=0.2)


@pytest.mark.heavy
def test_workers_give_the_same_results(pooled, messy, tmp_path):
    other = rtjax.batch(messy, out=tmp_path, workers=2, **QUICK)
    pd.testing.assert_frame_equal(other.estimates(), pooled.estimates())
    pd.testing.assert_frame_equal(rows(other.pooled(), "rt"), rows(pooled.pooled(), "rt"))
    # Rounding decides which of two equal draws of Rt is matched, and their predicted counts differ.
    pd.testing.assert_frame_equal(other.pooled().estimates(), pooled.pooled().estimates(), rtol=0.02, atol=3)


@pytest.mark.heavy
def test_a_covariate_has_one_effect_for_all_regions(tmp_path):
    rng, model, tables = np.random.default_rng(0), rtjax.models.Renewal(**TIMES), []
    for index in range(4):
        closed = 1.0 * (np.arange(-30, 48) >= 10 + 6 * index)
        infections, _ = rtjax.models.renewal.simulation.outbreak(
            1.15 * 0.6**closed, model.generation_time.pmf(first_day=1), 100, rng
        )
        cases = rng.poisson(np.convolve(infections, model.delay.pmf())[30:78])
        tables.append(pd.DataFrame({"region": index, "date": DATA["date"][:48], "cases": cases, "closed": closed[30:]}))
    settings = QUICK["settings"] | {"covariates": "closed", "varying_covariates": "closed"}
    batch = rtjax.batch(pd.concat(tables), out=tmp_path, **QUICK | {"settings": settings})
    for fit in (batch.pooled(), batch.load("3")):
        (effect,) = fit.tables["covariates"].itertuples()
        assert 0.45 < effect.lower_90 < 0.6 < effect.upper_90 < 0.8


@pytest.mark.heavy
def test_wastewater_alone_is_pooled(tmp_path):
    model = rtjax.models.Renewal(generation_time=TIMES["generation_time"], shedding="gamma:8,5")
    tables = [rtjax.simulate(model, scenario="waves", days=70, seed=0).assign(region=name) for name in "abc"]
    for index, table in enumerate(tables):
        table["concentration"] = table["concentration"].mask(table.index % 3 != index)
    batch = rtjax.batch(pd.concat(tables), model, by="region", pool=True, out=tmp_path)
    truth = tables[0].groupby("date")["true_rt"].mean()
    assert batch.ok and np.abs(rows(batch.pooled(), "rt")["median"] - truth).mean() < 0.1

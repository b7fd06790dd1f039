"""The default form of sird, against outbreaks that an independent simulator made. All fits share one compilation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rtjax
from rtjax.core import registry
from rtjax.models.sird import SIRD
from rtjax.models.sird.simulation import carried_on
from rtjax.planning.plans import make_plan
from tests.filters import outbreaks, support

pytestmark = pytest.mark.slow

MODEL = SIRD(population=1e6)
QUICK = rtjax.inference.Laplace(draws=500)
DATA = outbreaks.sird(outbreaks.lockdown(80), seed=0, late=0.5)


@pytest.fixture(scope="module")
def fit():
    return rtjax.fit(DATA[:70], MODEL, engine=QUICK, horizon=10)


def held(rows, truth):
    return truth[rows.index].between(rows["lower_90"], rows["upper_90"]).mean()


def test_it_learns_rt_the_removal_rate_and_the_share_who_die(fit):
    truth = DATA.set_index("date")
    rt = support.rows_of(fit).query("kind == 'estimate'")
    assert fit.reliable and (rt["median"] - truth["true_rt"]).abs().mean() < 0.06
    assert support.rows_of(fit, "removal_rate")["median"][20:69].to_numpy() == pytest.approx(1 / 9, rel=0.05)
    assert support.rows_of(fit, "fatality_rate")["median"][20:69].to_numpy() == pytest.approx(0.02, rel=0.2)
    # A uniform share up to a half has an sd of 0.14, and its effect on the reports is a little more.
    assert 0.08 < np.median(fit.posterior.parameters["timing_noise"]) < 0.22


def test_totals_go_on_from_the_last_row(fit):
    series, last = fit.posterior.series, DATA.iloc[69]
    cases = (series["active"] + series["recovered"] + series["deaths"])[..., 69:]
    before = last[["active", "recovered", "deaths"]].sum()
    np.testing.assert_allclose(cases, before + series["new_cases"][..., 69:].cumsum(axis=-1))
    for name in ("recovered", "deaths"):
        rows = support.rows_of(fit, name).query("kind == 'forecast'")
        assert len(rows) == 10 and np.abs(rows["median"] / DATA.set_index("date")[name] - 1).max() < 0.02


def test_slow_recoveries_change_neither_rt_nor_the_infections(fit):
    slow = DATA.assign(
        recovered=DATA["recovered"] // 4, active=DATA["active"] + DATA["recovered"] - DATA["recovered"] // 4
    )
    other = rtjax.fit(slow[:70], MODEL, engine=QUICK, horizon=10)
    for name in ("rt", "infections"):
        np.testing.assert_allclose(*(support.rows_of(one, name)["median"][25:65] for one in (other, fit)), rtol=0.05)
    assert "period-mismatch" in support.messages(other) and "period-mismatch" not in support.messages(fit)


def test_the_sensitivity_band_ends_at_the_estimate_under_another_period(fit):
    longer = rtjax.fit(DATA[:70], replace(MODEL, infectious_period=10.96), engine=QUICK, horizon=10)
    growing = slice(12, 24)
    np.testing.assert_allclose(
        fit.tables["sensitivity_band"]["upper"][growing], support.rows_of(longer)["median"][growing], rtol=0.03
    )


def test_rows_with_gaps_and_a_falling_total(fit):
    data = DATA[:70].drop(index=[40, 41, 42])
    data.loc[55, "active"] -= 2000
    other = rtjax.fit(data, MODEL, engine=QUICK, horizon=10)
    assert "2024-02-25" in support.messages(other)["cases-falls"]
    np.testing.assert_allclose(*(support.rows_of(one)["median"][38:46] for one in (other, fit)), atol=0.1)


def test_an_update_is_the_fit_of_all_rows(fit, tmp_path):
    saved = rtjax.fit(DATA[:69], MODEL, engine=QUICK, horizon=10).save(tmp_path / "fit", report=False)
    pd.testing.assert_frame_equal(rtjax.load(saved).update(DATA[69:70]).estimates(), fit.estimates())


@pytest.mark.parametrize(
    ("settings", "engine"),
    [
        ({}, "laplace"),
        ({"engine.draws": 1000, "fatality_rate": 0.1}, "laplace"),
        ({"engine.draws": 200}, "ekf"),
        ({"engine.smooth": True}, "ekf"),
        ({"causal": True}, "ekf"),
        ({"fatality_rate": "final"}, "ekf"),
    ],
)
def test_a_setting_of_the_filter_selects_it(settings, engine):
    assert registry.name_of(make_plan(MODEL, settings=settings).engine) == engine


def test_a_setting_of_the_filter_is_refused_with_another_engine():
    with pytest.raises(rtjax.InputError, match="has window.*engine ekf"):
        make_plan(replace(MODEL, window=5), engine="laplace")


def test_the_program_has_the_means_of_the_independent_simulator():
    """The oracle's eight steps a day fall short of the exact growth by 0.1% a day."""
    start, rng = np.tile([[300], [100], [10]], 2000), np.random.default_rng(0)
    drawn, counts = carried_on(start, np.full((2000, 10), 1.6), 5000.0, 5.0, 0.1, seed=0), start
    for _ in range(10):
        counts = outbreaks.advance(counts, 1.6 * (1 - counts.sum(axis=0) / 5000), 5000, 5.0, 0.1, rng)
    for name, expected in zip(("active", "recovered", "deaths"), counts, strict=True):
        found = drawn[name][:, -1]
        error = np.hypot(found.std(), expected.std()) / 2000**0.5
        assert abs(found.mean() - expected.mean()) < 4 * error + 0.01 * expected.mean()
        assert found.min() >= 0 and np.all(found % 1 == 0)


@pytest.mark.heavy
def test_the_prior_gives_possible_outbreaks():
    series = rtjax.fit(DATA[:20], MODEL, engine="prior", horizon=0).posterior.series
    assert all(series[name].min() >= 0 for name in ("rt", "active", "recovered", "deaths", "new_cases"))
    assert np.quantile(series["rt"][..., 0], [0.05, 0.95]) == pytest.approx([0.4, 5.6], rel=0.2)


@pytest.mark.heavy
@pytest.mark.agreement
def test_rt_is_calibrated_when_reports_are_late():
    """Lockdowns, waves and random walks, with up to 30% or 60% of a day's cases reported on the next."""
    found = []
    for seed in range(24):
        rng, days = np.random.default_rng(seed), np.arange(80)
        walk = 1.4 * np.exp(rng.normal(0, 0.04, 80).cumsum())
        rt = (outbreaks.lockdown(80), 1.2 + 0.5 * np.sin(days / 8 + seed), walk)[seed % 3]
        data = outbreaks.sird(rt, seed, late=(0.3, 0.6)[seed % 2])
        rows = support.rows_of(rtjax.fit(data, MODEL, engine=QUICK, horizon=0))
        found.append(held(rows, data.set_index("date")["true_rt"]))
    print(f"coverage {np.mean(found):.3f}, se {np.std(found) / 24**0.5:.3f}", np.reshape(found, (-1, 3)).mean(axis=0))
    assert 0.85 <= np.mean(found) <= 0.95

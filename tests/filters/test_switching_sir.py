"""The model switching-sir: its grids, its trend and forecast, and its estimates against the truth."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import rtjax
from rtjax.inference.mixture import Mixture
from rtjax.models.switching_sir import SwitchingSIR, forecasting, grids
from rtjax.models.switching_sir.dynamics import Drift
from rtjax.statespace import generative, sites
from tests.filters import outbreaks, support

pytestmark = pytest.mark.slow

MODEL = SwitchingSIR(population=1e6, **support.GRIDS)
DATA = outbreaks.switching(outbreaks.gradual(80), seed=0)
DYNAMICS = support.bound(MODEL, DATA).dynamics


def covered(fit, data, variable):
    rows = support.rows_of(fit, variable).query("kind == 'estimate'")
    truth = data.set_index("date")[f"true_{variable}"][rows.index]
    return ((rows["lower_90"] <= truth) & (truth <= rows["upper_90"])).mean()


@pytest.mark.parametrize("scenario", SwitchingSIR.scenarios)
def test_its_defaults_follow_its_own_simulations(scenario):
    data = rtjax.simulate("switching-sir", scenario=scenario)
    fit = rtjax.fit(data, SwitchingSIR(population=1e6))
    assert fit.reliable
    assert min(covered(fit, data, name) for name in ("rt", "infection_rate", "recovery_rate")) > 0.75
    late = support.rows_of(fit, "infection_rate")["median"][data["date"][50:]]
    assert np.abs(late.to_numpy() - data["true_infection_rate"][50:]).mean() < 0.04


def test_the_forecast_halves_the_error_of_the_last_value():
    rows = support.rows_of(rtjax.fit(DATA[:60], MODEL), "active").query("kind == 'forecast'")
    truth = DATA.set_index("date")["true_active"][rows.index]
    assert len(rows) == 14
    assert np.abs(rows["mean"] / truth - 1).mean() < 0.5 * np.abs(DATA["active"][59] / truth - 1).mean()


def test_warns_of_a_grid_that_is_too_narrow():
    assert "grid-edge" not in support.messages(rtjax.fit(DATA, MODEL))
    narrow = rtjax.fit(DATA, MODEL, settings={"infection_grid": "0,0.25,25"})
    assert "infection rate piles up on the top" in support.messages(narrow)["grid-edge"]
    high = rtjax.fit(DATA, MODEL, settings={"recovery_grid": "0.12,0.3,10"})
    assert "recovery rate piles up on the bottom" in support.messages(high)["grid-edge"]


def test_without_recoveries_rt_is_finite_and_doubted():
    fit = rtjax.fit(DATA.assign(recovered=0, deaths=0), MODEL)
    assert {"no-removals", "recovered-stalls"} <= set(support.messages(fit))
    assert np.isfinite(support.rows_of(fit)["upper_95"]).all()


def test_a_doubtful_recovery_rate_keeps_its_moments_and_stays_above_zero():
    rng, count = np.random.default_rng(0), 2000
    gamma = rng.choice([0.002, 0.01, 0.05], count)
    now = forecasting.Members(np.full(count, 1e3), np.zeros(count), rng.uniform(0.1, 0.2, count), gamma)
    later = forecasting.ensemble(DYNAMICS, now, Drift(0.0, 0.0), 1, rng)[0].recovery_rate
    assert later.min() > 0
    assert later.mean() == pytest.approx(gamma.mean(), abs=4 * gamma.std() / count**0.5)


def test_a_days_infections_are_those_that_end_on_it():
    active = 1e4 * 1.2 ** np.arange(15)
    data = support.frame(active.round(), (0.1 * (active.cumsum() - active)).round())
    fit = rtjax.fit(data, MODEL, settings={"population": 1e9}, horizon=0)
    # A day too early would be 20% too high. The grid's cells are 8% of the rate wide.
    np.testing.assert_allclose(support.rows_of(fit, "infections")["median"][-8:], 0.3 * active[-9:-1], rtol=0.08)


@pytest.mark.parametrize(
    "model", [MODEL, rtjax.models.SIRD(population=1e6, window=2), rtjax.baselines.SIRFit(population=1e6)]
)
def test_days_of_incomplete_last_rows_are_not_called_estimates(model):
    data = DATA.assign(recovered=DATA["recovered"].where(DATA.index < len(DATA) - 2))
    kinds = support.rows_of(rtjax.fit(data, model, horizon=5), "active")["kind"]
    assert list(kinds[-8:]) == ["estimate", "partial", "partial", *["forecast"] * 5]


@pytest.mark.parametrize("first_state", ["row", pytest.param("paper", marks=pytest.mark.heavy)])
def test_the_program_keeps_everyone_within_the_population(first_state):
    problem = support.bound(replace(MODEL, population=300, first_state=first_state), support.frame([3] * 30, [0] * 30))
    keys = jax.random.split(jax.random.key(0), 200)
    drawn = jax.vmap(lambda key: generative.simulate(problem.dynamics, problem.series.inputs, key))(keys)
    assert all(drawn[name].min() >= 0 for name in ("_active", "_removed", "active", "removed"))
    assert 250 < (drawn["_active"] + drawn["_removed"]).max() <= 300.001


def test_the_papers_first_mixture_has_the_moments_of_its_program():
    problem = support.bound(replace(MODEL, first_state="paper"), support.frame([900] * 8, [500] * 8))
    with jax.enable_x64(True):
        belief = support.first_belief(Mixture().task(problem))
        first = jax.vmap(lambda key: sites.call(problem.dynamics.initial, None, draw=sites.seeded(key)).value.counts)
        drawn = np.asarray(first(jax.random.split(jax.random.key(0), 20_000)))
    means = np.asarray(belief.mean[:, 0])
    assert np.exp(belief.log_weight).sum() == pytest.approx(1) and len(np.unique(means[:, 0])) == 20
    np.testing.assert_allclose(means.mean(axis=0), drawn.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(means.var(axis=0) + np.diag(belief.covariance[0, 0]), drawn.var(axis=0), rtol=0.08)


@pytest.mark.heavy
def test_there_is_no_evidence_while_the_data_chose_a_setting():
    engine, data = rtjax.inference.Particle(particles=20_000, chains=4), DATA[30:37]
    assert not isinstance(rtjax.fit(data, MODEL, engine=engine).evidence, str)
    assert "noise came from the data" in rtjax.fit(data, replace(MODEL, noise=None), engine=engine).evidence


def test_the_chain_is_the_papers():
    moves = grids.chain(np.arange(4.0), None, 0.9).moves
    np.testing.assert_allclose(moves, [[0.9, 0.1, 0, 0], [0.05, 0.9, 0.05, 0], [0, 0.05, 0.9, 0.05], [0, 0, 0.1, 0.9]])


def test_automatic_noise_scales_with_the_true_noise():
    rng, counts = np.random.default_rng(0), np.linspace(1e4, 1e5, 2000)
    assert [grids.automatic_noise(rng.normal(counts, np.sqrt(noise * counts))) for noise in (3, 48)] == [4, 64]


def test_the_trend_is_a_regression_with_the_papers_variance():
    values = np.random.default_rng(0).normal(size=9).cumsum()
    trend, slope = forecasting.fitted_trend(values), stats.linregress(np.arange(9), values).slope
    assert (trend.window, trend.slope) == (8, pytest.approx(slope))
    assert trend.sd**2 == pytest.approx(np.sum((np.diff(values) - slope) ** 2) / 7 / 60)


def test_the_window_is_the_longest_that_passes_while_the_next_fails():
    changes = np.r_[np.tile([3.0, -3.0], 3), np.zeros(7), 1.0]  # the last change is odd only among the calm days
    values = np.r_[0, changes.cumsum()]
    assert forecasting.adaptive_trend(values, (5, 14), 0.05).window == 9
    assert forecasting.adaptive_trend(0.01 * np.arange(30.0), (5, 14), 0.05)[:2] == (5, pytest.approx(0.01))
    assert forecasting.adaptive_trend(values[:2], (5, 14), 0.05).slope == 0


def test_the_ensemble_follows_the_sir_equations_with_a_moving_rate():
    now = forecasting.Members(*(np.full(2000, value) for value in (1e5, 2e5, 0.2, 0.1)))
    later = forecasting.ensemble(DYNAMICS, now, Drift(-0.03, 0.0), 10, np.random.default_rng(0))[0]
    active, removed = 1e5, 2e5
    for day in range(10):
        infected = max(0.2 - 0.03 * day, 0) * active * (1 - (active + removed) / 1e6)
        active, removed = 0.9 * active + infected, removed + 0.1 * active
    assert later.active[:, -1].mean() == pytest.approx(active, abs=4 * later.active[:, -1].std() / 2000**0.5)


@pytest.mark.parametrize(
    "wrong", [{"infection_grid": (0.5, 0.1, 9)}, {"recovery_grid": (0, 2, 9)}, {"slope_window": (9, 5)}]
)
def test_contradictory_settings_are_named(wrong):
    with pytest.raises(rtjax.InputError, match=next(iter(wrong))):
        SwitchingSIR(population=1e6, **wrong)

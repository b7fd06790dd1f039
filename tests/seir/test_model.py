import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtjax
from rtjax import InputError
from rtjax.core.settings import build, to_plain
from rtjax.data.reading import read
from rtjax.models import SEIR, SIR
from rtjax.models.seir import flows
from rtjax.models.seir.dynamics import NormalReports
from rtjax.models.seir.priors import CompartmentPrior
from rtjax.statespace import generative, sites
from tests.seir import oracle

WEEKS = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=6, freq="7D"), "cases": [50, 70, 90, 99, 90, 70]})


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def bound(model, data=WEEKS, horizon=7):
    return model.bind(read(data, model.needs), horizon)


def solved(contact, onset, steps):
    def day(flow, rate):
        flow = flow._replace(infections=0.0, onsets=0.0)
        for _ in range(steps):
            flow = flows.advance(flow, rate / steps, 0.2 / steps, onset and onset / steps)
        return flow, flow

    return jax.lax.scan(day, flows.Flow(1 - 1e-3, onset and 0.0, 1e-3), contact)[1]


@pytest.mark.parametrize("onset", [None, 0.2, 500.0], ids=["sir", "seir", "stiff"])
def test_the_solver_matches_scipy_to_second_order(onset):
    contact = np.full(140, 0.5)
    exact = np.diff(oracle.solve(contact, 0.2, onset, [1 - 1e-3, 0.0, 1e-3])[3]).reshape(-1, 7).sum(axis=1)
    one, two = (np.abs(solved(contact, onset, n).onsets.reshape(-1, 7).sum(axis=1) / exact - 1).max() for n in (1, 2))
    assert one < 0.01 and two < one / 3


@pytest.mark.parametrize("onset", [None, 0.2, 1e6])
def test_an_absurd_contact_rate_leaves_the_compartments_within_the_population(onset):
    parts = np.array([part for part in solved(np.tile([54.0, 1e-9, 0.2], 10), onset, 1)[:3] if part is not None])
    assert np.all(parts > 0) and np.all(parts.sum(axis=0) <= 1)


def test_the_papers_observation_is_a_truncated_normal():
    ours, exact = NormalReports(np.float64(1.5), np.float64(2.0)), stats.truncnorm(-0.75, np.inf, 1.5, 2.0)
    assert ours.log_prob(np.array([0.0, 4.0])) == pytest.approx(exact.logpdf([0.0, 4.0]))
    assert stats.kstest(ours.sample(jax.random.key(0), (5000,)), exact.cdf).pvalue > 1e-3


def test_the_first_exposed_and_infectious_fractions_are_independent_and_log_uniform():
    dynamics = bound(
        SEIR(population=1e6, latent_period=3, infectious_period=5, initial_infectious=(1e-6, 1e-2))
    ).dynamics

    def first(key):
        return sites.call(lambda: dynamics.initial(dynamics.prior()), draw=sites.seeded(key)).outputs

    drawn = jax.jit(jax.vmap(first))(jax.random.split(jax.random.key(0), 8000))
    counts = np.histogram2d(*np.log10(list(drawn.values())), bins=4, range=[(-6, -2)] * 2)[0]
    assert counts.sum() == 8000 and stats.chisquare(counts.ravel()).pvalue > 1e-3


def test_a_rows_mean_is_the_reported_share_of_its_days_onsets():
    model = SEIR(
        population=1e11,
        infectious_period=5,
        latent_period=2,
        volatility=0,
        overdispersion=0,
        initial_contact_rate=0.3,
        initial_infectious=(1e-4, 1e-4),
        initial_removed=0.2,
        reporting_rate=[0.2, 0.6],
        reporting_changes=["2024-01-18"],
        observation="normal",
    )
    problem = bound(model, WEEKS.drop(index=3).assign(date=WEEKS["date"][:5].to_numpy()))
    drawn = jax.jit(generative.simulate)(problem.dynamics, problem.series.inputs, jax.random.key(0))
    susceptible, _, _, onsets = oracle.solve(np.full(42, 0.3), 0.2, 0.5, [0.8 - 2e-4, 1e-4, 1e-4])
    reported = 1e11 * np.diff(onsets) * np.where(np.arange(42) < 17, 0.2, 0.6)
    np.testing.assert_allclose(drawn["cases"][6:42:7], reported.reshape(6, 7).sum(axis=1), rtol=2e-3)
    np.testing.assert_allclose(drawn["rt"][:42], 1.5 * susceptible[1:], rtol=1e-3)
    np.testing.assert_allclose(sum(drawn[name] for name in ("susceptible", "exposed", "infectious", "removed")), 1e11)
    np.testing.assert_allclose(
        drawn["growth_rate"][30], np.log(drawn["infections"][31] / drawn["infections"][30]), 0.02
    )


def test_an_epidemic_that_is_too_fast_for_the_solver_is_flagged():
    def codes(daily, **settings):
        problem = bound(SIR(population=1000, infectious_period=3, **settings))
        draws = np.full((1, 2, len(problem.days)), daily)
        return [
            notice.code for notice in problem.finish(problem.posterior({"infections": draws, "cases": draws})).notices
        ]

    assert (codes(40.0), codes(80.0), codes(80.0, steps_per_day=2)) == ([], ["coarse-solver"], [])


def test_priors_have_the_moments_that_are_written():
    for text in ("gamma:3,1.5", "lognormal:3,1.5"):
        distribution = CompartmentPrior.of(text).distribution()
        assert (distribution.mean, distribution.variance) == pytest.approx((3, 2.25))


def test_settings_survive_being_saved_and_being_typed():
    model = SEIR(population=1e6, reporting_rate=["uniform:0,0.5", 0.8], reporting_changes=["2024-01-18"])
    assert build(SEIR, to_plain(model)) == model
    typed = {"population": "1e6", "reporting_rate": '["uniform:0,0.5", "0.8"]', "reporting_changes": "2024-01-18"}
    assert build(SEIR, typed) == model


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"population": 100}, "add up to 469"),
        ({"volatility": "uniform:1,0"}, "LOW below HIGH"),
        ({"volatility": "cauchy:0,1"}, "not a prior"),
        ({"volatility": "nan"}, "not a prior"),
        ({"infectious_period": 0}, "cannot be 0"),
        ({"infectious_period": -2}, "only positive"),
        ({"reporting_rate": "gamma:0.5,0.1"}, "above 1"),
        ({"reporting_rate": [0.2, 0.4]}, "1 period"),
        ({"reporting_changes": ["2025-01-01"]}, "2025-01-01 is not"),
        ({"reporting_changes": ["2024-01-20", "2024-01-10"]}, "out of order"),
        ({"initial_infectious": (0.1, 0.01)}, "LOW,HIGH"),
        ({"initial_removed": 1}, "nobody"),
    ],
)
def test_bad_settings_name_their_fix(settings, message):
    with pytest.raises(InputError, match=message):
        bound(SIR(**{"population": 1e6} | settings))


@pytest.mark.parametrize("state, last", [("tennessee", 10358), ("new-york", 4614)])
def test_the_studys_data_match_the_new_york_times(shared, state, last):
    weeks = rtjax.datasets.load(f"spannaus2021-{state}", shared / "data").set_index("date")["cases"]
    times = rtjax.datasets.load("nyt", shared / "data", where={"state": state.replace("-", " ").title()})
    totals = times.set_index("date")["cases"]
    assert weeks["2020-08-31"] == last and len(weeks) == 29
    assert weeks.to_numpy()[1:] == pytest.approx(np.diff(totals[weeks.index]), rel=0.03)

"""Each design's likelihood, which knows only cohort sizes, against people simulated one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from rtjax.models.screening.binding import LEAD_DAYS, bind
from rtjax.models.screening.dynamics import Parameters
from rtjax.models.screening.simulation import screen
from rtjax.statespace import sites
from tests.screening.programmes import PCR, SEROLOGY, model, observations

DAYS, RUNS = 68, 60
# A wave that infects a third of the 20,000 people.
INFECTIONS = np.round(10 + 130 * np.exp(-(((np.arange(LEAD_DAYS + DAYS) - 50) / 25) ** 2))).astype(int)

CROSS = {"design": "cross-sectional", "tested_fraction": 0.003}
PANEL = {"design": "longitudinal", "tested_fraction": 0.1, "retest_days": 7}
UNIFORM = {"design": "uniform", "tested_fraction": 0.05, "test_delay": "gamma:3,2"}
CASES = {
    "cross-sectional pcr": CROSS | PCR,
    "cross-sectional serology with false positives": CROSS | SEROLOGY | {"specificity": 0.97},
    "longitudinal pcr": PANEL | PCR,
    "longitudinal serology from the first round": PANEL | SEROLOGY | {"first_round": True},
    "longitudinal with false positives": PANEL | PCR | {"specificity": 0.99, "first_round": True},
    "longitudinal from a curve": PANEL | {"positivity": [0, 0.1, 0.5, 0.8, 0.7, 0.7, 0.6, 0.5, 0.4, 0.4, 0.3, 0.1]},
    "uniform pcr": UNIFORM | PCR,
    "uniform serology with false positives": UNIFORM | SEROLOGY | {"specificity": 0.98},
}


@jax.jit
def _means(dynamics, inputs, infections):
    params = Parameters(0.3, 1.0, 0.0, 0.0)

    def step(state, now):
        draw = sites.given({"rt_noise": 0.0, "new_infections": now[1]})
        state = sites.call(dynamics.transition, params, state, now[0], draw=draw).value
        return state, sites.observe(dynamics, params, state, now[0], {}).sites["positive"].distribution.mean

    start = sites.call(dynamics.initial, params, draw=sites.placeholder).value
    return jax.lax.scan(step, start, (inputs, infections))[1]


def expected(settings, data):
    """The model's mean of each day's positives, given the true infections."""
    problem = settings.bind(data, 0)
    with jax.enable_x64(True):
        return np.asarray(_means(problem.dynamics, problem.series.inputs, jnp.asarray(INFECTIONS, float)))[LEAD_DAYS:]


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_people(case):
    settings, rng = model(**CASES[case]), np.random.default_rng(0)
    residuals, ranks = [], []
    for _ in range(RUNS):
        tested, positive = screen(settings, INFECTIONS, LEAD_DAYS, rng)
        mean = expected(settings, observations(tested, positive))
        law = stats.poisson(mean) if settings.design == "uniform" else stats.binom(tested, mean / tested)
        residuals.append((positive - mean) / law.std())
        ranks.append(law.cdf(positive) - rng.random(DAYS) * law.pmf(positive))
    residuals = np.array(residuals)
    assert abs(residuals.mean()) < 4 * residuals.mean(axis=1).std() / np.sqrt(RUNS)
    assert np.abs(residuals.mean(axis=0)).max() < 4.2 / np.sqrt(RUNS)
    assert residuals.var() == pytest.approx(1, abs=4 * (residuals**2).std() / np.sqrt(residuals.size))
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("design", [CROSS, UNIFORM])
def test_a_weekly_row_expects_the_sum_of_its_days(design):
    settings, uniform = model(**design | PCR), design is UNIFORM
    daily = expected(settings, observations(None if uniform else [60] * DAYS, [1] * DAYS))
    weekly = expected(settings, observations(None if uniform else [420] * 9, [7] * 9, span=7))
    np.testing.assert_allclose(weekly[6:63:7], daily[:63].reshape(9, 7).sum(axis=1), rtol=3e-3)


def test_a_skipped_round_leaves_its_conversions_to_the_next():
    settings, tested = model(**PANEL | SEROLOGY), np.full(DAYS, 100)
    every = expected(settings, observations(tested, np.zeros(DAYS)))
    tested[28:35] = 0
    skipped = expected(settings, observations(tested, np.zeros(DAYS)))
    np.testing.assert_allclose(skipped[35:42], every[28:35] + every[35:42], rtol=3e-3)
    np.testing.assert_allclose(skipped[42:], every[42:], rtol=3e-3)


@pytest.mark.parametrize(
    ("period", "days", "gaps"),
    [
        (7, [0, 7, 15, 21, 28], [7, 7, 8, 6, 7]),
        (7, [0, 3, 7, 10, 13, 17, 21, 31], [7, 7, 7, 7, 6, 7, 8, 14]),
        (3, [0, 3, 7, 10, 14], [3, 3, 4, 3, 4]),
    ],
)
def test_a_round_that_slips_is_still_of_the_same_people(period, days, gaps):
    tested = 100 * np.isin(np.arange(days[-1] + 1), days)
    settings = model(**PANEL | SEROLOGY | {"retest_days": period})
    assert bind(settings, observations(tested, 0 * tested), 0).gaps.tolist() == gaps

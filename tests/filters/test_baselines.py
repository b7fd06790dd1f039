"""The curve fits against SciPy's ODE solver, and Bettencourt-Ribeiro against Bayes' rule on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import rtjax
from rtjax.baselines import BettencourtRibeiro, GSEIRFit, SIRFit
from tests.filters import outbreaks, support


def solution(slope, start, days=64):
    return integrate.solve_ivp(lambda _, y: slope(*y), (0, days), start, t_eval=np.arange(days), rtol=1e-10).y


def test_sir_fit_recovers_the_rates_and_forecasts():
    s, i, r = solution(lambda s, i, r: [-3e-7 * s * i, 3e-7 * s * i - 0.1 * i, 0.1 * i], [999_000, 1000, 0])
    fit = rtjax.fit(support.frame(i, r)[:50].round({"active": 0, "recovered": 0}), SIRFit(population=1e6))
    assert fit.diagnostics["least_squares"] == pytest.approx({"infection_rate": 0.3, "recovery_rate": 0.1}, rel=1e-4)
    np.testing.assert_allclose(support.rows_of(fit, "active")["median"], i, rtol=1e-3)
    np.testing.assert_allclose(support.rows_of(fit)["median"], 3 * s / 1e6, rtol=1e-3)
    assert not fit.notices


@pytest.mark.heavy
def test_sir_fit_has_honest_intervals_when_errors_are_independent():
    _, i, r = solution(lambda s, i, r: [-3e-7 * s * i, 3e-7 * s * i - 0.1 * i, 0.1 * i], [980_000, 10_000, 10_000], 40)
    rng, scores = np.random.default_rng(0), []
    for _ in range(30):
        noise = rng.normal(0, 300, (2, 40)) * (np.arange(40) > 0)
        rate = rtjax.fit(support.frame(i + noise[0], r + noise[1]), SIRFit(population=1e6)).posterior.parameters
        scores.append((rate["infection_rate"].mean() - 0.3) / rate["infection_rate"].std())
    assert stats.kstest(scores, "norm").pvalue > 0.01


def test_gseir_fit_forecasts_its_own_equations():
    def slope(s, e, i, q, r, d):
        new = 1.2e-7 * s * i
        return [-new - 0.06 * s, new - 0.25 * e, 0.25 * e - 0.15 * i, 0.15 * i - 0.05 * q, 0.04 * q, 0.01 * q]

    *_, q, r, d = solution(slope, [1e7 - 2500, 1000, 1000, 500, 0, 0])
    fit = rtjax.fit(support.frame(*np.rint([q, r, d]))[:50], GSEIRFit(population=1e7))
    np.testing.assert_allclose(support.rows_of(fit, "active")["median"], q, rtol=0.01)
    assert fit.diagnostics["least_squares"]["death_rate"] == pytest.approx(0.01, rel=0.01)


def test_a_curve_that_misses_says_so():
    data = outbreaks.sird(outbreaks.lockdown(100), seed=0)
    assert "poor-fit" in support.messages(rtjax.fit(data, SIRFit(population=1e6)))
    never = rtjax.fit(data.assign(recovered=0, deaths=0, active=1000 + 10 * data.index), SIRFit(population=1e6))
    assert "recovery_rate" in support.messages(never)["rate-at-limit"]


@pytest.mark.parametrize("sequential", [False, True])
def test_bettencourt_ribeiro_is_bayes_rule_on_a_grid(sequential):
    cases = np.array([3, 5, 4, 9, 12, 11, 19, 24, 20, 15, 16, 9, 7, 8, 3, 2])
    data = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(cases)), "cases": cases})
    rows = support.rows_of(rtjax.fit(data, BettencourtRibeiro(generation_time="fixed:5", sequential=sequential)))
    grid = np.arange(0.0005, 20, 0.001)
    logs = stats.poisson.logpmf(cases[1:, None], cases[:-1, None] * np.exp((grid - 1) / 5))
    for day in (7, 15):
        weights = special.softmax(logs[0 if sequential else day - 7 : day].sum(axis=0))
        expected = [weights @ grid, *np.interp([0.05, 0.95], weights.cumsum(), grid)]
        np.testing.assert_allclose(
            rows.loc[data["date"][day], ["mean", "lower_90", "upper_90"]].astype(float), expected, atol=0.01
        )

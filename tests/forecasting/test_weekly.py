"""The forecasters of pooled weekly totals, on simulated panels."""

import numpy as np
import pytest
from scipy import stats

from rtjax.forecasting.weekly import combination, constants, renewal
from rtjax.forecasting.weekly.panel import Panel, Smoothed
from rtjax.forecasting.weekly.regression import Regression

APART = np.abs(np.subtract.outer(*2 * [np.arange(renewal.DAYS)]))
MODEL = renewal.Linearised(
    np.array([0.2, 0.4, 0.3, 0.1]), np.full(8, 1 / 8), 0.01 * np.exp(-APART / 30), 0.001 * np.exp(-APART / 30), 0.03
)


def panel(counts, **more):
    return Panel(counts, np.zeros(counts.shape), **more)


def outlook(given, weeks, rng, draws=500, name="combined"):
    return combination.outlooks(given, MODEL, weeks, draws, rng)[name]


def seasons_of(regions, rng):
    """Weekly counts of four yearly SIR waves, which start at somewhat different times in each region."""
    weeks = []
    for _ in range(4):
        susceptible, infected = np.ones(regions), 2e-5 * np.exp(rng.normal(0, 0.7, regions))
        beta = rng.normal(1.3, 0.02)
        for _ in range(52):
            for _ in range(2):
                infected = beta * susceptible * infected * np.exp(rng.normal(0, 0.04)) + 1e-6
                susceptible = susceptible - infected
            weeks.append(rng.poisson(5 + 2e4 * infected))
    return np.array(weeks, float)


@pytest.mark.parametrize("name", combination.FORECASTERS)
def test_a_long_history_foresees_the_peak_and_is_calibrated(name):
    rng = np.random.default_rng(0)
    counts, inside, errors = seasons_of(12, rng), [], []
    for origin in range(160, 196, 2):
        ahead = outlook(panel(counts[:origin]), 4, rng, name=name).counts
        lower, median, upper = np.quantile(ahead, [0.05, 0.5, 0.95], axis=0)
        came, last = counts[origin : origin + 4], np.log1p(counts[origin - 2 : origin])
        inside.append((lower <= came) & (came <= upper))
        guesses = np.log1p(median[3]), last[1], last[1] + 4 * (last[1] - last[0])
        errors.append([np.abs(guess - np.log1p(came[3])).mean() for guess in guesses])
    ours, flat, trend = np.mean(errors, axis=0)
    assert 0.82 < np.mean(inside) < 0.97 and ours < 0.6 * min(flat, trend)


def test_five_rising_weeks_go_on_rising_and_no_faster():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.geomspace(5, 2000, 30) * np.exp(0.3 * np.arange(5))[:, None]).astype(float)
    growth = np.log(np.median(outlook(panel(counts), 4, rng).counts.sum(axis=2), axis=0) / counts[-1].sum())
    assert np.all(np.diff(growth, prepend=0) > 0.1) and np.all(growth < 0.3 * np.arange(1, 5))


def test_errors_are_as_correlated_between_regions_as_they_have_been():
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.normal(0, 0.1, (150, 1)) + rng.normal(0, 0.1, (150, 10)), axis=0)
    logs = np.log(outlook(panel(np.round(1e6 * np.exp(walk))), 2, rng, 4000).counts)
    assert stats.spearmanr(logs[:, 0, 0], logs[:, 0, 1])[0] == pytest.approx(0.5, abs=0.12)
    assert stats.spearmanr(logs[:, 0, 0], logs[:, 1, 0])[0] == pytest.approx(0.5**0.5, abs=0.1)


def test_the_member_that_did_worst_at_earlier_weeks_loses_its_weight():
    """A trend misleads where each week's counts fall back to one level."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(500 * np.exp(rng.normal(0, 0.3, (100, 1)) + np.zeros(10))).astype(float)
    prior = np.array(list(constants.PRIOR_WEIGHTS.values()))
    early, late = (outlook(panel(counts[:weeks]), 2, rng).weights for weeks in (3, 100))
    np.testing.assert_allclose(early, prior)
    assert late.sum() == pytest.approx(1) and np.all(late[1:] < 0.3 * prior[1:])


def test_a_forecast_from_an_earlier_week_does_not_see_what_came_after_it():
    rng = np.random.default_rng(0)
    counts = seasons_of(8, rng)[:24]
    other = np.vstack([counts[:16], rng.poisson(3 * counts[16:])])
    found = []
    for past in (Smoothed.of(panel(own)) for own in (counts, other)):
        members = Regression(past)
        found.append(np.array([members.learned(2), members.damped(2), MODEL.changes(past, 2)[1]]))
    np.testing.assert_allclose(found[0][:, :16], found[1][:, :16], atol=0.01)  # but for the strength of the prior
    assert np.abs(found[0][:, 16] - found[1][:, 16]).min() > 0.1


def test_the_linearised_response_is_that_of_the_renewal_equation():
    change, infections = 1e-4 * np.random.default_rng(0).standard_normal(renewal.DAYS), [1.0] * 8
    fading = np.exp(-np.arange(1, 15) / (constants.RENEWAL_PERSISTENCE * 2.3))
    for log_rt in np.append(change, change[-1] * fading):
        infections.append(np.exp(log_rt) * MODEL.generation_time @ infections[:-5:-1])
    reports = np.convolve(infections, MODEL.delay)[8 + constants.RENEWAL_LEAD_DAYS : len(infections)]
    np.testing.assert_allclose(MODEL.response(2) @ change, np.log(reports.reshape(-1, 7).mean(axis=1)), atol=2e-7)


def test_visits_that_lead_the_counts_foretell_them_and_a_region_may_have_none():
    rng = np.random.default_rng(0)
    logs = 6 + np.cumsum(rng.normal(0, 0.15, (61, 1)) + rng.normal(0, 0.03, (61, 10)), axis=0)
    counts, visits, errors = rng.poisson(np.exp(logs[:-1])).astype(float), 1e-4 * np.exp(logs[1:]), []
    visits[:, 0] = np.nan
    for origin in range(45, 60):
        both = (outlook(panel(counts[:origin], visits=own), 1, rng).counts for own in (None, visits[:origin]))
        errors.append([np.abs(np.log(np.median(own[:, 0], axis=0) / counts[origin])).mean() for own in both])
    without, with_them = np.mean(errors, axis=0)
    assert with_them < 0.7 * without

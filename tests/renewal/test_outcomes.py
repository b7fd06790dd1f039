"""Beds and projected outcomes, from given draws."""

import numpy as np
import pytest
from scipy import stats

from models.parts import people
from rtjax.contracts.posterior import Posterior
from rtjax.epidemiology.durations import Duration
from rtjax.epidemiology.uncertain_times import Candidates
from rtjax.models.renewal.outcomes.beds import occupancy
from rtjax.models.renewal.outcomes.projections import Projection

RATES = 60 * np.exp(np.sin(np.arange(160) / 14))


def test_beds_without_data_have_the_mean_and_spread_of_single_patients():
    rng = np.random.default_rng(0)
    admissions = rng.poisson(RATES)
    truths = np.array([people.in_beds(admissions, (9, 7), rng) for _ in range(1000)])[:, 80:]
    drawn = occupancy(np.tile(admissions, (1000, 1)), 0.0, Candidates.of(Duration.of("gamma:9,7")), None, rng)[0][
        :, 80:
    ]
    np.testing.assert_allclose(drawn.mean(axis=0), truths.mean(axis=0), rtol=0.01)
    for change in (lambda x: x, np.diff):  # the ratio of two sds of 1,000 draws has an error of 3%
        np.testing.assert_allclose(change(drawn).std(axis=0), change(truths).std(axis=0), rtol=0.14)


def test_a_learned_stay_forecasts_beds_with_honest_intervals():
    held, errors = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        admissions, mean = rng.poisson(RATES), rng.uniform(4, 14)
        truth = people.in_beds(admissions, (mean, 0.8 * mean), rng)[50:]
        listed, seen = np.tile(rng.binomial(admissions, 0.85)[50:], (400, 1)), (np.arange(96), truth[:96])
        stays = Candidates.gammas((8, 0.7), (0.9, 0.35))
        drawn, chosen, _ = occupancy(listed.astype(float), 0.0, stays, seen, rng)
        lower, upper = np.quantile(drawn[:, 96:], [0.05, 0.95], axis=0)
        held.append(np.mean((lower <= truth[96:]) & (truth[96:] <= upper)))
        errors.append(np.median(stays.mean[chosen]) / mean - 1)
        assert np.all(upper / lower < 1.5)
    assert np.mean(held) > 0.9 - 3 * stats.sem(held) and np.mean(np.abs(errors)) < 0.12


def test_a_projection_of_steady_growth_has_the_closed_form():
    growth, shape = 0.04, (1, 20_000, 30)
    series = {
        "infections": np.broadcast_to(1e4 * np.exp(growth * np.arange(30)), shape),
        "growth_rate": np.full(shape, growth),
    }
    projection = Projection(ratio=(0.1, 0.02), delay="gamma:20,8")
    counts, first = projection.daily(Posterior(np.arange(30), series), None, np.random.default_rng(0))
    expected = 0.1 * series["infections"][0, 0] * (1 + growth * 8**2 / 20) ** -((20 / 8) ** 2)
    np.testing.assert_allclose(counts[0].mean(axis=0), expected, rtol=0.006)
    np.testing.assert_allclose(counts[0].var(axis=0), expected + (0.2 * expected) ** 2, rtol=0.05)
    assert first == round(stats.gamma.median((20 / 8) ** 2, scale=8**2 / 20))


def test_an_uncertain_time_has_the_given_moments():
    times = Candidates.of(Duration.of("lognormal:12,5"), (2, 1))
    means = times.pmf @ np.arange(times.pmf.shape[1])
    assert times.chance @ means == pytest.approx(12, rel=0.01)
    assert np.sqrt(times.chance @ (means - 12) ** 2) == pytest.approx(2, rel=0.03)

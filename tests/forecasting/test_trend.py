"""What the forecasters make of pasts whose nature is known. Nothing here is fitted."""

import numpy as np
import pytest

from rtjax.epidemiology.durations import Duration
from rtjax.epidemiology.uncertain_times import convolved
from rtjax.forecasting.history import History
from rtjax.forecasting.learned import Learned
from rtjax.forecasting.protocol import Past, Seed
from rtjax.forecasting.spread import Offspring, spread
from rtjax.forecasting.trend import Trend
from rtjax.forecasting.weekly.combination import WeeksAhead

DRAWS = 4000


def past(log_rt, generation=5, counts=None, **fields):
    """Generations of a fixed length, and a posterior sd of 0.02."""
    infections = 1e4 * np.exp(np.cumsum(np.append(np.full(40, log_rt[0]), log_rt)) / generation)
    draws = log_rt[:, None] + 0.02 * np.random.default_rng(0).standard_normal(DRAWS)
    times = np.eye(40)[generation - 1], np.pad(delay := Duration.of("gamma:6,2").pmf(), (0, 40 - len(delay)))
    counts = infections[40:] if counts is None else counts
    return Past(draws, np.tile(infections[:, None], DRAWS), *times, 0, counts, False)._replace(**fields)


def course(own, days=28):
    return Trend().course(own, days, Seed(0))


def waves(days, period=100, size=0.2):
    return size * np.cos(2 * np.pi * np.arange(1 - days, 1) / period)


@pytest.mark.parametrize("level", [0.15, -0.15])
def test_a_trend_that_has_lasted_goes_on_and_one_of_many_waves_does_not(level):
    steady, wavy = (np.median(course(past(own)).log_rt[13]) for own in (np.full(150, level), waves(400, size=level)))
    assert steady / level > 0.85 and wavy / level < 0.5


def test_a_short_series_has_the_priors():
    history = History.of(past(np.full(8, 0.15)))
    assert (history.correlation, history.change, history.roughness) == pytest.approx((0.3, 0.15, 0.1))


def test_the_measures_of_a_long_series_are_those_of_its_process():
    """For a cosine, the correlation is the cosine of the lag, but for its prior and the fading of the past."""
    counts = np.repeat(1e4 * np.exp(0.3 * np.tile([1, 1, -1, -1], 40)), 7)
    history = History.of(past(waves(1100, period=240, size=0.8), counts=counts))
    assert history.correlation == pytest.approx((40 * np.cos(2 * np.pi * 30 / 240) + 1.5 * 0.3) / 41.5, abs=0.04)
    assert history.change == pytest.approx(0.8 * np.sqrt(2) * np.sin(np.pi * 10 / 240), rel=0.08)
    assert history.roughness == pytest.approx(2 * 0.3 / np.sqrt(6), rel=0.05)


def test_a_flat_series_stays_flat_within_a_narrower_band_than_a_restless_one():
    flat, restless = (course(past(own)).log_rt for own in (np.zeros(300), waves(300, period=30, size=0.4)))
    assert np.abs(np.median(flat, axis=1)).max() < 0.01 and flat[-1].std() < restless[-1].std() / 2


def test_waves_turn_down_from_a_peak_and_up_from_a_trough():
    peak, trough = (past(waves(1000 + later, period=240)[:1000]) for later in (150, 30))
    assert History.of(peak).target < -0.02 and History.of(trough).target > 0.02


def test_time_is_counted_in_generations():
    """An outbreak of eight generations, of a quick disease and of one three times as slow."""
    quick, slow = (past(np.repeat([0.6, -0.6], 4 * days), days) for days in (4, 12))
    ones, threes = course(quick, 12).log_rt[3::4], course(slow, 36).log_rt[11::12]
    assert np.median(threes, axis=1) == pytest.approx(np.median(ones, axis=1), abs=0.04)
    assert threes.std(axis=1) == pytest.approx(ones.std(axis=1), rel=0.1) and np.median(ones[1]) < -0.25


def test_reporting_wanders_with_a_mean_of_one():
    factor = np.exp(course(past(np.zeros(300), counts=np.repeat(np.tile([900, 1100], 21), 7))).log_reporting[-1])
    assert factor.std() > 0.1 and factor.mean() == pytest.approx(1, abs=4 * factor.std() / np.sqrt(DRAWS))


def test_the_regions_of_a_pool_go_together():
    shared = np.random.default_rng(1).standard_normal(DRAWS)
    one, other = (Trend().course(past(np.zeros(100), shared=shared), 28, Seed(seed)).log_rt for seed in (1, 2))
    assert np.corrcoef(one.sum(axis=0), other.sum(axis=0))[0, 1] > 0.5


def test_the_learned_forecasters_rt_leads_to_its_weekly_totals():
    own, expected = past(np.zeros(60)), np.tile(7e4 * np.array([1.0, 1.2, 1.5, 1.6, 1.4]), (DRAWS, 1))
    found = Learned(WeeksAhead(expected, expected, np.ones(1)), Trend(), "learned").course(own, 21, Seed(0))
    times, noise = np.broadcast_to(own.generation_time[:, None], (21, 40, 1)), Offspring(1.0, *np.ones((2, DRAWS)))
    later = spread(own.infections, found.log_rt, times, np.zeros(21), noise, Seed(0), settled=35).infections
    due = convolved(np.concatenate([own.infections, later]).T, own.delay)[:, -21:]
    np.testing.assert_allclose(due.reshape(DRAWS, 3, 7).sum(axis=2), expected[:, :3], rtol=0.04)

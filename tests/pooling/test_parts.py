"""The pieces of pooling that need no fit, each against an exact answer."""

import numpy as np
import pytest
from scipy import stats

from rtjax.data.observations import Counts
from rtjax.forecasting import seasons
from rtjax.models.renewal.binding import Scales
from rtjax.models.renewal.rt_prior import Medians
from rtjax.pooling import pairing
from rtjax.pooling.forecasting import weekly_totals
from rtjax.pooling.hierarchy import TAILS, Hierarchy
from rtjax.pooling.messages import Message
from rtjax.pooling.sharing import Gibbs

MEDIANS = Medians.of(100, 4.7, 3.5, sharp_change=False)
HIERARCHY = Hierarchy.of(range(28), True, MEDIANS, None, Scales(np.zeros(0), np.zeros(0)), np.zeros(0, bool))


def messages(paths, precision, rng):
    rows = precision * np.eye(HIERARCHY.size)[:4]
    return [Message(rows, rows @ path + rng.standard_normal(4), True, None) for path in paths]


def test_the_sampler_matches_weighted_draws_from_the_prior():
    rng = np.random.default_rng(0)
    given = messages(0.3 * rng.standard_normal((3, HIERARCHY.size)), 8.0, rng)
    rows, values = np.kron(np.eye(3), given[0].rows), np.concatenate([message.values for message in given])
    drawn, weights = [], []
    for _ in range(4000):
        hyper = HIERARCHY.values(scores := rng.standard_normal(len(HIERARCHY.names)))
        own = HIERARCHY.deviations(hyper, amplitudes := HIERARCHY.amplitudes(hyper, rng.standard_t(TAILS, 3)))
        shared = np.kron(np.ones((1, 3)), HIERARCHY.shared(hyper))
        joint = np.tile(shared, (3, 1)) + sum(np.kron(np.diag(np.eye(3)[r]), own[r]) for r in range(3))
        covariance = rows @ joint @ rows.T + np.eye(12)
        weights.append(
            np.exp(-0.5 * (values @ (pull := np.linalg.solve(covariance, values)) + np.linalg.slogdet(covariance)[1]))
        )
        drawn.append([scores[0], scores[3], np.log(amplitudes[0]), (shared @ rows.T @ pull)[1]])
    exact = np.average(drawn, axis=0, weights=weights)
    found = Gibbs(HIERARCHY, 3, rng).run(given, 100, 3000, 3000)
    ours = np.column_stack([found.scores[:, [0, 3]], np.log(found.amplitudes[:, 0]), found.coefficients[:, 1]])
    assert np.all(np.abs(ours.mean(axis=0) - exact) < 0.35 * ours.std(axis=0))  # 3 standard errors at an ESS of 75
    assert abs(exact[1]) > 0.5  # or the prior itself would pass


def test_one_region_may_go_its_own_way_while_the_others_share():
    rng, paths = np.random.default_rng(0), np.zeros((12, HIERARCHY.size))
    paths[0, :4] = [0.5, 0.2, -0.2, -0.5]
    found = Gibbs(HIERARCHY, 12, rng).run(messages(paths, 50.0, rng), 300, 300, 300)
    amplitudes = np.median(found.amplitudes, axis=0)
    assert amplitudes[0] > 0.15 and amplitudes[1:].max() < 0.04
    assert np.abs(found.coefficients.mean(axis=0)[:4]).max() < 0.03


@pytest.mark.parametrize("own_sd", [1.0, 3.0])
def test_pairing_restores_the_variance_of_a_sum_on_every_day(own_sd):
    """The last eight coefficients vary most, but bear on no day, as the knots before the data do."""
    rng, draws, sds = np.random.default_rng(0), 1000, np.repeat([1.0, 10.0], 8)
    shared, deviation = sds * rng.standard_normal((draws, 16)), np.diag((own_sd * sds) ** 2)
    silent, total = Message(np.zeros((0, 16)), np.zeros(0), True, None), 0
    for _ in range(30):
        own = rng.permutation(pairing.joint_draws(shared, deviation, silent, rng)[1])
        joint = pairing.joint_draws(shared, deviation, silent, rng)
        order = pairing.order_for(own, own[:, :8], joint)
        assert sorted(order) == list(range(draws))
        total += own[order, :8]
    # An sd of 1,000 draws has an error of 2%, and the matching adds its own. Unpaired, it is 0.25 or 0.5 of this.
    assert total.std(axis=0) == pytest.approx(np.sqrt(30**2 + 30 * own_sd**2), rel=0.12)


def test_weekly_totals_spread_rows_and_leave_broken_weeks_out():
    counts = Counts(np.array([6, 10, 20, 27]), np.array([7, 4, 10, 6]), np.array([7.0, 8.0, 30.0, 6.0]))
    np.testing.assert_array_equal(weekly_totals(counts, 27, 5), [np.nan, 7, 17, 21, np.nan])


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


def test_a_learned_forecast_foresees_the_peak_and_is_calibrated():
    rng = np.random.default_rng(0)
    counts, inside, errors = seasons_of(12, rng), [], []
    for origin in range(160, 196, 2):
        ahead = seasons.outlook(counts[:origin], None, 4, 500, rng).counts
        lower, median, upper = np.quantile(ahead, [0.05, 0.5, 0.95], axis=0)
        came, last = counts[origin : origin + 4], np.log1p(counts[origin - 2 : origin])
        inside.append((lower <= came) & (came <= upper))
        guesses = np.log1p(median[3]), last[1], last[1] + 4 * (last[1] - last[0])
        errors.append([np.abs(guess - np.log1p(came[3])).mean() for guess in guesses])
    learned, flat, trend = np.mean(errors, axis=0)
    assert 0.8 < np.mean(inside) < 0.97 and learned < 0.6 * min(flat, trend)


def test_errors_are_as_correlated_between_regions_as_they_have_been():
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.normal(0, 0.1, (150, 1)) + rng.normal(0, 0.1, (150, 10)), axis=0)
    logs = np.log(seasons.outlook(np.round(1e6 * np.exp(walk)), None, 2, 4000, rng).counts)
    assert stats.spearmanr(logs[:, 0, 0], logs[:, 0, 1])[0] == pytest.approx(0.5, abs=0.12)
    assert stats.spearmanr(logs[:, 0, 0], logs[:, 1, 0])[0] == pytest.approx(0.5**0.5, abs=0.1)

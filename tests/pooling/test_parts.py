"""The pieces of pooling that need no fit, each against an exact answer."""

from types import SimpleNamespace

import numpy as np
import pytest

from rtjax.contracts.posterior import Posterior
from rtjax.data.observations import Counts
from rtjax.models.renewal.binding import Scales
from rtjax.models.renewal.rt_prior import Medians
from rtjax.pooling import pairing
from rtjax.pooling.expectation_propagation import propagate, wide_prior
from rtjax.pooling.forecasting import weekly_totals
from rtjax.pooling.hierarchy import TAILS, Hierarchy
from rtjax.pooling.messages import Message, in_common
from rtjax.pooling.sampler import Sampler

MEDIANS = Medians.of(100, 4.7, 3.5, sharp_change=False)
HIERARCHY = Hierarchy.of(range(28), True, MEDIANS, None, Scales(np.zeros(0), np.zeros(0)), np.zeros(0, bool))


def messages(paths, precision, rng):
    rows = precision * np.eye(HIERARCHY.size)[:4]
    return [Message(rows, rows @ path + rng.standard_normal(4), True, None, path) for path in paths]


def sampled(given, draws, rng):
    """The shared coefficients, the scores, the amplitudes, and how the chains mixed."""
    sampler = Sampler(HIERARCHY, len(given), rng)
    sampler.hear(given)
    sampler.warm_up()
    (shared, scores, own), mixing = sampler.sample(draws)
    return shared, scores, HIERARCHY.amplitudes(HIERARCHY.values(scores), own.T).T, mixing


def test_the_sampler_matches_weighted_draws_from_the_prior():
    rng = np.random.default_rng(0)
    given = messages(0.4 * rng.standard_normal((3, HIERARCHY.size)), 8.0, rng)
    rows, values = np.kron(np.eye(3), given[0].rows), np.concatenate([message.values for message in given])
    drawn, weights = [], []
    for _ in range(8000):
        hyper = HIERARCHY.values(scores := rng.standard_normal(len(HIERARCHY.names)))
        own = HIERARCHY.deviations(hyper, amplitudes := HIERARCHY.amplitudes(hyper, rng.standard_t(TAILS, 3)))
        shared = np.kron(np.ones((1, 3)), HIERARCHY.shared(hyper))
        joint = np.tile(shared, (3, 1)) + sum(np.kron(np.diag(np.eye(3)[r]), own[r]) for r in range(3))
        covariance = rows @ joint @ rows.T + np.eye(12)
        weights.append(
            np.exp(-0.5 * (values @ (pull := np.linalg.solve(covariance, values)) + np.linalg.slogdet(covariance)[1]))
        )
        drawn.append([*scores[[0, 4, 7]], np.log(amplitudes[0]), (shared @ rows.T @ pull)[1]])
    exact = np.average(drawn, axis=0, weights=weights)
    shared, scores, amplitudes, mixing = sampled(given, 6000, rng)
    ours = np.column_stack([scores[:, [0, 4, 7]], np.log(amplitudes[:, 0]), shared[:, 1]])
    error = np.sqrt(1 / mixing.ess + np.sum(np.square(weights)) / np.sum(weights) ** 2)
    assert mixing.enough and error < 0.08
    assert np.all(np.abs(ours.mean(axis=0) - exact) < 3 * error * ours.std(axis=0))
    assert np.abs(exact[:3]).max() > 5 * error  # or the prior itself would pass


def test_one_region_may_go_its_own_way_while_the_others_share():
    rng, paths = np.random.default_rng(0), np.zeros((12, HIERARCHY.size))
    paths[0, :4] = [0.5, 0.2, -0.2, -0.5]
    shared, _, amplitudes, _ = sampled(messages(paths, 50.0, rng), 500, rng)
    amplitudes = np.median(amplitudes, axis=0)
    assert amplitudes[0] > 0.15 and amplitudes[1:].max() < 0.04
    assert np.abs(shared.mean(axis=0)[:4]).max() < 0.03


def test_messages_keep_what_regions_show_and_lose_what_none_does():
    """All see the first three coefficients, one also the fourth, and each leans a little into the others."""
    rng, size = np.random.default_rng(0), HIERARCHY.size
    given = {}
    for index in range(10):
        rows = 30 * (np.eye(size)[: 3 + (index == 0)] + 0.02 * rng.standard_normal((3 + (index == 0), size)))
        centre = rng.standard_normal(size)
        given[index] = Message(rows, rows @ centre + 1.0, True, None, centre)
    found = in_common(given, np.eye(size))
    before, after = (
        np.linalg.svd(np.vstack([own.rows for own in each.values()]), compute_uv=False) for each in (given, found)
    )
    assert before[4] > 2 and after[4] < 1e-9
    np.testing.assert_allclose(after[:4], before[:4], rtol=1e-4)
    for own in found.values():  # at its own centre, a message says what it said
        np.testing.assert_allclose(own.values - own.rows @ own.centre, 1.0)


def propagated(messages_of):
    plan = SimpleNamespace(engine=SimpleNamespace(draws=200))
    regions = [SimpleNamespace(name=name, plan=plan) for name in "abc"]
    return propagate(regions, HIERARCHY, None, messages_of, np.random.default_rng(0))


def test_passes_end_when_the_messages_stay_and_say_so_if_they_never_do():
    rng = np.random.default_rng(0)
    steady = dict(zip("abc", messages(np.zeros((3, HIERARCHY.size)), 20.0, rng), strict=True))
    found = propagated(lambda jobs: steady)
    assert found.checks["passes"] == 2 and found.checks["last_move"] < 1e-6 and not found.notices
    assert np.trace(found.regions["a"].prior.root[:4]) < np.trace(wide_prior(HIERARCHY).root[:4])

    signs = iter([0.3, -0.3] * 4)
    found = propagated(
        lambda jobs: dict(zip("abc", messages(np.full((3, HIERARCHY.size), next(signs)), 20.0, rng), strict=True))
    )
    assert [(notice.code, notice.level) for notice in found.notices] == [("pool-not-converged", "unreliable")]


def test_chains_that_have_not_mixed_make_the_pool_unreliable(monkeypatch):
    monkeypatch.setattr("rtjax.pooling.sampler.LEAST_ESS", 1e6)
    monkeypatch.setattr("rtjax.pooling.sampler._MOST_STRETCHES", 2)
    given = dict(zip("abc", messages(np.zeros((3, HIERARCHY.size)), 20.0, np.random.default_rng(0)), strict=True))
    (notice,) = propagated(lambda jobs: given).notices
    assert notice.level == "unreliable" and "have not mixed" in notice.message


@pytest.mark.parametrize(("own_sd", "days"), [(1.0, 8), (3.0, 8), (1.0, 60)])
def test_pairing_restores_the_variance_of_a_sum_on_every_day(own_sd, days):
    """The last eight coefficients vary most, but bear on no day, as the knots before the data do."""
    rng, draws, sds = np.random.default_rng(0), 1000, np.repeat([0.1, 1.0], [days, 8])
    shared, deviation = sds * rng.standard_normal((draws, len(sds))), np.diag((own_sd * sds) ** 2)
    silent, total = Message(np.zeros((0, len(sds))), np.zeros(0), True, None, None), 0
    for _ in range(30):
        own = rng.permutation(pairing.joint_draws(shared, deviation, silent, rng))[None]
        alone = Posterior(np.arange(days), {"rt": np.exp(own[..., :days])}, parameters={"_coefficients": own})
        rt = pairing.matched(alone, pairing.joint_draws(shared, deviation, silent, rng)).series["rt"]
        np.testing.assert_array_equal(np.sort(rt, axis=1), np.sort(alone.series["rt"], axis=1))
        total += np.log(rt[0])
    # An sd of 1,000 draws has an error of 2.2%. Unpaired, it is 0.25 or 0.5 of this.
    assert total.std(axis=0) == pytest.approx(0.1 * np.sqrt(30**2 + 30 * own_sd**2), rel=0.08)


def test_weekly_totals_spread_rows_and_leave_broken_weeks_out():
    counts = Counts(np.array([6, 10, 20, 27]), np.array([7, 4, 10, 6]), np.array([7.0, 8.0, 30.0, 6.0]))
    np.testing.assert_array_equal(weekly_totals(counts, 27, 5), [np.nan, 7, 17, 21, np.nan])

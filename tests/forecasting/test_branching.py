"""The branching process after the data, against closed forms and a simulation of single people."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from rtjax.forecasting import whole_numbers
from rtjax.forecasting.extinction import Chains, Ending
from rtjax.forecasting.protocol import Seed
from rtjax.forecasting.spread import Immunity, Offspring, spread

GENERATION = np.array([0.1, 0.3, 0.3, 0.2, 0.1, 0.0])
DELAY = np.array([0.0, 0.1, 0.2, 0.4, 0.2, 0.1])
LEVELS = (np.arange(4000) + 0.5) / 4000


def offspring(draws, unit=1.0, clustering=0.0, swing=0.0):
    return Offspring(unit, np.full(draws, clustering), np.full(draws, swing))


def run(earlier, rt, own, **options):
    days, draws = len(rt), len(own.swing)
    times = np.broadcast_to(GENERATION[:, None], (days, 6, 1))
    log_rt = np.repeat(np.log(rt)[:, None], draws, axis=1)
    imported = options.pop("imported", np.zeros(days))
    return spread(np.repeat(earlier[:, None], draws, axis=1), log_rt, times, imported, own, Seed(0), **options)


@pytest.mark.parametrize("clustering", [0.0, 0.4, 9.0, 24.0, 26.0, 1000.0])
@pytest.mark.parametrize("mean", [0.0, 0.02, 3.0, 24.9, 25.1, 400.0, 1e9])
def test_counts_are_the_quantiles_of_a_negative_binomial(mean, clustering):
    exact = stats.nbinom(mean / clustering, 1 / (1 + clustering)) if clustering and mean else stats.poisson(mean)
    found = whole_numbers.quantile(np.full(len(LEVELS), mean), clustering, special.ndtri(LEVELS))
    if mean < 25 and clustering < 25:
        np.testing.assert_array_equal(found, exact.ppf(LEVELS))
    else:  # each level lies within its count's step of the distribution function, or nearly
        assert np.max(np.maximum(exact.cdf(found - 1) - LEVELS, LEVELS - exact.cdf(found))) < 0.02


def test_infections_have_the_mean_and_the_variance_of_the_model():
    own, rt = offspring(20_000, unit=0.35, clustering=1.5, swing=0.1), np.array([1.4, 0.8, 1.1, 0.9, 1.2, 1.0, 0.7])
    found = run(np.full(6, 8.0), rt, own, imported=np.full(7, 0.5)).infections
    expected = [8.0] * 6
    for value in rt:
        expected.append(value * (np.dot(GENERATION[::-1], expected[-6:]) + 0.5))
    assert np.all(np.abs(found.mean(axis=1) - expected[6:]) < 4 * found.std(axis=1) / np.sqrt(20_000))
    assert found[0].var() == pytest.approx(0.35 * 2.5 * expected[6] + (0.1 * expected[6]) ** 2, rel=0.05)
    np.testing.assert_allclose(found / 0.35, np.round(found / 0.35))


def test_one_case_dies_out_as_a_galton_watson_process_does():
    chance = optimize.brentq(lambda q: np.exp(1.5 * (q - 1)) - q, 0, 0.99)
    found = run(np.eye(6)[-1], np.full(90, 1.5), offspring(4000)).infections
    assert np.mean(found[-6:].sum(axis=0) == 0) == pytest.approx(chance, abs=4 * np.sqrt(0.25 / 4000))


def test_an_epidemic_has_the_final_size_of_kermack_and_mckendrick():
    size = optimize.brentq(lambda share: 1 - share - np.exp(-2 * share), 0.1, 1)
    immunity = Immunity(1e6, 0.0, np.ones(50))
    found = run(np.full(6, 20.0), np.full(120, 2.0), offspring(50), immunity=immunity)
    assert found.infections.sum(axis=0).mean() / 1e6 == pytest.approx(size, abs=0.001)
    assert found.rt[-1].mean() == pytest.approx(2 * (1 - size), abs=0.002)


def test_less_transmission_gives_fewer_infections_in_every_draw():
    usual, cut = (run(np.full(6, 3.0), np.full(60, rt), offspring(500, 0.35, 0.5, 0.1)).infections for rt in (1.3, 1.2))
    assert np.all(cut <= usual) and np.corrcoef(np.log1p([cut.sum(axis=0), usual.sum(axis=0)]))[0, 1] > 0.95


def people(rt, unit, clustering, runs, rng):
    """Each run's infections and reports by day, after two infections that are not reported."""
    infected, reported = np.zeros((2, runs, len(rt) + 6), int)
    parents = np.pad(infected, ((0, 0), (6, 0)))
    parents[:, 5] = 2
    for day, value in enumerate(rt):
        mean = value * parents[:, day : day + 6] @ GENERATION[::-1]
        infected[:, day] = parents[:, day + 6] = rng.poisson(rng.gamma(mean / clustering, clustering))
        reported[:, day : day + 6] += rng.multinomial(rng.binomial(infected[:, day], unit), DELAY)
    return infected, reported


@pytest.mark.parametrize(("unit", "clustering"), [(1.0, 1e-6), (0.35, 1e-6), (0.35, 1.0)])
def test_the_chance_of_an_end_is_that_among_simulated_outbreaks_that_were_as_quiet(unit, clustering):
    rt, quiet, draws = np.repeat([1.1, 0.7], [6, 60]), 8, 20_000
    infected, reported = people(rt, unit, clustering, 60_000, np.random.default_rng(0))
    earlier = np.repeat(2 * unit * np.eye(6)[-1][:, None], draws, axis=1)
    own = offspring(draws, unit, clustering)
    chains = Chains(earlier, rt[:, None], np.ones(quiet), np.zeros(14), GENERATION[:, None], DELAY[:, None], own)
    ending = Ending(chains._replace(earlier=earlier[:, :1], offspring=offspring(1, unit, clustering)))
    chances = []
    for wait in range(25):
        silent = ~reported[:, : quiet + wait].any(axis=1)
        chances.append(np.mean(~reported[silent].any(axis=1)))
        assert ending.chance(wait) == pytest.approx(chances[-1], abs=4 * np.sqrt(0.25 / silent.sum()))
    assert abs(ending.days_until(0.95, 30) - np.argmax(np.array(chances) >= 0.95)) <= 1

    hidden, redrawn = infected[~reported[:, :quiet].any(axis=1), :quiet], chains.redrawn(Seed(0)).T / unit
    error = np.sqrt(hidden.var(axis=0) / len(hidden) + redrawn.var(axis=0) / draws)
    assert np.all(np.abs(hidden.mean(axis=0) - redrawn.mean(axis=0)) <= 4 * error)


def test_reports_that_are_still_due_count_against_an_end():
    """Without transmission, they are Poisson."""
    earlier, none = np.array([0, 0, 0, 1.0, 0, 2.0])[:, None], np.zeros((9, 1))
    chains = Chains(earlier, none, np.ones(2), np.zeros(8), GENERATION[:, None], DELAY[:, None], offspring(1))
    assert Ending(chains).chance() == pytest.approx(np.exp(-2 * DELAY[3:].sum() - DELAY[5]))
    assert Ending(chains._replace(earlier=1e3 * earlier)).days_until(0.95, 5) is None

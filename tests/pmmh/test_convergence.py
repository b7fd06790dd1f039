import numpy as np
import pytest
from scipy import signal

from rtjax.inference import convergence

MIXING = np.array([[1.0, 0.0], [0.6, 0.8]])
MEMORY = np.array([0.8, 0.2])


def autoregression(chains, draws):
    """Two mixed AR(1) series of unit variance, for which a draw is worth (1 - memory) / (1 + memory)."""
    noise = np.random.default_rng(0).normal(size=(2, chains, draws))
    series = [signal.lfilter([(1 - m**2) ** 0.5], [1, -m], own) for m, own in zip(MEMORY, noise, strict=True)]
    return np.stack(series, axis=2) @ MIXING.T


def test_initial_sequence_estimates_match_an_autoregressions_closed_form():
    chains, times = autoregression(1, 200_000), (1 + MEMORY) / (1 - MEMORY)
    exact = MIXING @ np.diag(times) @ MIXING.T
    np.testing.assert_allclose(convergence.initial_sequence_covariance(chains[0]), exact, rtol=0.08)
    assert convergence.multivariate_ess(chains[0]) == pytest.approx(200_000 / times.prod() ** 0.5, rel=0.06)
    assert convergence.correlation(chains)[0, 1] == pytest.approx(exact[0, 1] / np.diag(exact).prod() ** 0.5, abs=0.02)


def test_psrf_of_one_column_is_gelman_and_rubins():
    draws = autoregression(4, 200)[:, :, :1]
    ratio = draws.mean(axis=1).var(ddof=1) / draws.var(axis=1, ddof=1).mean()
    assert convergence.multivariate_psrf(draws) == pytest.approx(199 / 200 + 5 / 4 * ratio)


def test_chains_that_differ_only_across_a_ridge_have_not_converged():
    along, across = np.random.default_rng(0).normal(size=(2, 4, 500))
    assert not convergence.assess({"a": along, "b": along + 0.01 * across}, [], "").notices
    found = convergence.assess({"a": along, "b": along + 0.01 * (across + np.arange(4)[:, None])}, [], "Run longer.")
    assert found.diagnostics["rhat"] < 1.01
    assert [(notice.code, notice.level) for notice in found.notices] == [("not-converged", "unreliable")]


def test_stuck_chains_are_unreliable_and_constants_and_copies_are_not():
    moving, stuck = np.random.default_rng(0).normal(size=(4, 500)), np.repeat(np.arange(4.0)[:, None], 500, axis=1)
    assert convergence.assess({"a": stuck}, [], "").notices[0].level == "unreliable"
    found = convergence.assess({"a": moving, "twice": 2 * moving, "known": np.ones((4, 500))}, [], "")
    assert not found.notices
    assert found.table["mcse"].tolist() == pytest.approx(np.array([1, 2]) / 2000**0.5, rel=0.15)

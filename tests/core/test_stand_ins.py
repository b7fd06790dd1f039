"""What is written by hand only to spare a command some slow imports must agree with the library that it stands for."""

import warnings

import numpy as np
import pytest
from scipy import signal, special
from scipy.stats import qmc

from rtjax.inference.laplace.search import highest_peaks
from rtjax.inference.pareto import psis
from rtjax.inference.sobol import sobol


@pytest.mark.parametrize("dimensions", [1, 7, 24, 25])
def test_sobol_points_are_scipys(dimensions):
    ours, theirs = np.random.default_rng(3), np.random.default_rng(3)
    for _ in range(2):
        np.testing.assert_array_equal(sobol(64, dimensions, ours), qmc.Sobol(dimensions, rng=theirs).random(64))


def test_peaks_are_scipys():
    rng = np.random.default_rng(0)
    for _ in range(50):
        values = rng.normal(size=40).repeat(rng.integers(1, 4, 40))
        found = highest_peaks(values, 0.3, 6)
        assert sorted(found) == signal.find_peaks(values, height=0.3, distance=6)[0].tolist()
        assert np.all(np.diff(values[found]) < 0)


@pytest.mark.parametrize(("size", "sd"), [(2000, 0.3), (2000, 3.0), (60, 1.0)])
def test_smoothed_weights_are_arvizs(size, sd):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        logs = np.random.default_rng(0).normal(0, sd, size)
        if hasattr(arviz, "psislw"):
            smoothed, k = arviz.psislw(logs.copy())
        else:
            from arviz_stats.base import array_stats

            smoothed, k = array_stats.psislw(-logs)  # 1.x takes log likelihoods, and negates them
    weights, our_k = psis(logs)
    tolerance = 1e-8 if hasattr(arviz, "psislw") else 0.1  # 1.x differs in details of the tail
    assert our_k == pytest.approx(float(k), abs=tolerance)
    assert np.abs(weights - special.softmax(np.asarray(smoothed))).sum() < tolerance


def test_equal_weights_have_no_tail():
    weights, k = psis(np.full(100, -3.0))
    assert k == 0 and weights == pytest.approx(0.01)

"""What is written by hand only to spare a command some slow imports must agree with the library that it stands for."""

import warnings

import jax
import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

from rtjax.inference import importance
from rtjax.inference.sobol import shifted_sobol, sobol


def psis(logs, count=None):
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(importance.psis)(logs, count))


@pytest.mark.parametrize("dimensions", [1, 7, 24, 25])
def test_sobol_points_are_scipys(dimensions):
    np.testing.assert_array_equal(sobol(64, dimensions) / 64, qmc.Sobol(dimensions, scramble=False).random(64))


def test_shifted_points_keep_one_in_each_64th_and_each_is_uniform():
    with jax.enable_x64(True):
        points = np.asarray(jax.vmap(lambda key: shifted_sobol(key, 64, 3))(jax.random.split(jax.random.key(0), 500)))
    assert np.all(np.sort(np.floor(64 * points), axis=1) == np.arange(64)[:, None])
    assert np.abs(points[:, 0].mean(axis=0) - 0.5).max() < 4 / (12 * 500) ** 0.5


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
    with_room = psis(np.append(logs, np.full(3 * size, -np.inf)), size)
    assert with_room[1] == pytest.approx(our_k) and with_room[0][:size] == pytest.approx(weights)
    tolerance = 1e-8 if hasattr(arviz, "psislw") else 0.1  # 1.x differs in details of the tail
    assert our_k == pytest.approx(float(k), abs=tolerance)
    assert np.abs(weights - special.softmax(np.asarray(smoothed))).sum() < tolerance


def test_equal_weights_have_no_tail():
    weights, k = psis(np.full(100, -3.0))
    assert k == 0 and weights == pytest.approx(0.01)

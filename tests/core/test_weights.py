import jax
import numpy as np
import pytest

from rtjax.inference import importance as weights


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_effective_draws_and_the_error_of_a_mean_weight():
    logs = np.r_[np.log([1.0, 1.0, 2.0]) + 900, -np.inf]
    assert weights.effective(logs) == pytest.approx(16 / 6)
    assert weights.log_mean(logs) == pytest.approx((900, 6 / 16 - 1 / 4))


@pytest.mark.parametrize("scale", [5, 1e12])
def test_tempering_leaves_the_wanted_draws(scale):
    logs = np.r_[scale * np.random.default_rng(0).standard_normal(200), -np.inf]
    assert weights.effective(weights.tempering(logs, 50) * logs) == pytest.approx(50)


def test_even_weights_are_not_tempered_even_if_too_few():
    assert weights.tempering(np.array([3.0, 3.0, -np.inf]), 50) == 1


def test_even_resampling_is_off_by_less_than_one_draw():
    shares = np.array([0.105, 0.0, 0.6, 0.295])
    counts = np.bincount(weights.systematic(0.37, shares, 100), minlength=4)
    assert np.abs(counts - 100 * shares).max() < 1

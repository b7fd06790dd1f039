"""The gradient estimator against exact enumeration."""

import jax
import numpy as np
import pytest

from rtjax.inference.svi import ascent, estimator
from rtjax.inference.svi.start import Gaussian
from rtjax.inference.svi.trajectory import Target
from tests.svi import tiny

FORMS = ("paper", "leave-one-out")
MEAN, ROOT = np.array([0.2, -0.3]), np.array([[0.3, 0.0], [-0.1, 0.25]])
REPEATS = 20_000


@pytest.fixture(scope="module")
def estimates():
    """By form: the bound, and its gradient in the shift and the stretch's three entries, from many batches of 8."""
    found = {}
    with jax.enable_x64(True):
        target, gaussian = Target.of(tiny.MODEL, tiny.SERIES, 3), Gaussian(MEAN, ROOT)
        for form in FORMS:

            def one(key, form=form):
                return ascent.gradient(target, form, 8, gaussian, key)

            value, shift, stretch, _ = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), REPEATS))
            found[form] = np.column_stack([value, shift, np.asarray(stretch)[:, [0, 1, 1], [0, 0, 1]]])
    return found


@pytest.mark.parametrize("form", FORMS)
def test_it_is_unbiased(estimates, form):
    def bound(step):
        return tiny.bound(MEAN + ROOT @ step[:2], ROOT @ (np.eye(2) + np.array([[step[2], 0], step[3:]])))

    exact = [bound(np.zeros(5)), *[(bound(step) - bound(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]]
    error = estimates[form].std(axis=0) / np.sqrt(REPEATS)
    assert np.all(np.abs(estimates[form].mean(axis=0) - exact) < 4 * error)
    assert error.max() < 0.02 * np.abs(exact[1:]).max()  # so that a bias of 1/8, from the batch's mean, would show


def test_a_days_score_is_weighted_only_by_what_follows():
    rewards = np.array([[[1.0, 2.0, 4.0], [0.0, 0.0, 1.0], [0.0, 2.0, 1.0]]])
    np.testing.assert_allclose(estimator._later_days(rewards)[0, 0], [7 - 2, 6 - 2, 4 - 1])

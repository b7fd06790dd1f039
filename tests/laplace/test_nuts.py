import jax
import numpy as np
import pytest

import rtjax
from rtjax.contracts.components import Run
from rtjax.inference import arviz_calls
from rtjax.inference.nuts import NUTS
from rtjax.inference.nuts.engine import about_divergences
from tests import linear_gaussian
from tests.whole_fits import samples

pytestmark = pytest.mark.slow


def test_posterior_matches_quadrature():
    problem, ticks = linear_gaussian.problem(), []
    posterior = NUTS(chains=2, draws=700).run(problem, Run(0, lambda *tick: ticks.append(tick)))
    exact = linear_gaussian.exact(problem)
    for name, draws in (("log_scale", np.log(posterior.parameters["scale"])), ("state", posterior.series["rt"])):
        errors = draws - exact[f"{name}_mean"]
        assert np.all(np.abs(errors.mean(axis=(0, 1))) < 4 * arviz_calls.mcse(errors))
        assert np.all(
            np.abs((errors**2).mean(axis=(0, 1)) - exact[f"{name}_sd"] ** 2) < 4 * arviz_calls.mcse(errors**2)
        )
    assert 0.5 < posterior.sample_stats["outer_moves"].mean() < 3
    assert posterior.diagnostics["rhat"] < 1.02
    assert abs(posterior.evidence.log - exact["log_evidence"]) < 4 * posterior.evidence.se < 0.15
    assert ticks[-1] == ("NUTS", 1800, 1800)


def test_the_seed_settles_the_draws():
    first, again = (NUTS(warmup=50, draws=20).run(linear_gaussian.problem(), Run(3)) for _ in range(2))
    assert np.array_equal(first.series["rt"], again.series["rt"])
    assert any(notice.code in ("not-converged", "few-draws") for notice in first.notices)
    assert not np.array_equal(first.series["rt"][0], first.series["rt"][1])


def test_many_divergences_make_a_fit_unreliable():
    (notice,) = about_divergences(np.arange(1000) < 100)
    assert notice.level == "unreliable" and "100 of 1000" in notice.message


def test_whole_fit_lowers_for_cuda_without_host_callbacks():
    with jax.enable_x64(True):
        fit = jax.jit(lambda key: rtjax.kernels.sample(key, linear_gaussian.problem(), "nuts"))
        assert "gpu_callback" not in jax.export.export(fit, platforms=["cuda"])(jax.random.key(0)).mlir_module()


@pytest.mark.heavy
@pytest.mark.agreement
def test_a_stack_of_other_lengths_matches_quadrature():
    problems = [linear_gaussian.problem(), linear_gaussian.problem(steps=17, seed=1)]
    for problem, found in zip(problems, samples(NUTS(), problems), strict=True):
        assert found.log_evidence == pytest.approx(linear_gaussian.exact(problem)["log_evidence"], abs=0.1)
        errors = np.log(found.draws["scale"]).reshape(4, -1) - linear_gaussian.exact(problem)["log_scale_mean"]
        assert found.reliable and abs(errors.mean()) < 4 * arviz_calls.mcse(errors)

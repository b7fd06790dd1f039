import jax
import numpy as np

from rtjax.inference import arviz_calls
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.nuts import NUTS, kernel
from rtjax.inference.nuts.engine import _about_divergences
from rtjax.inference.nuts.sampler import Sampler
from rtjax.protocols import Run
from tests import linear_gaussian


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
    assert 0.3 < posterior.sample_stats["jumped"].mean() < 1
    assert posterior.diagnostics["rhat"] < 1.02
    assert ticks[-1] == ("NUTS", 1800, 1800)


def test_threads_do_not_change_the_draws():
    first, again = (NUTS(warmup=50, draws=20).run(linear_gaussian.problem(), Run(3)) for _ in range(2))
    assert np.array_equal(first.series["rt"], again.series["rt"])
    assert any(notice.code in ("not-converged", "few-draws") for notice in first.notices)
    assert not np.array_equal(first.series["rt"][0], first.series["rt"][1])


def test_many_divergences_make_a_fit_unreliable():
    (notice,) = _about_divergences(np.arange(1000) < 100)
    assert notice.level == "unreliable" and "100 of 1000" in notice.message


def test_kernel_lowers_for_cuda_without_host_callbacks():
    with jax.enable_x64(True):
        target = Sampler.of(Conditional.of(linear_gaussian.problem()), np.random.default_rng(0)).target

        def step(position):
            chain = kernel.start(target, position, jax.random.key(0))
            return kernel.advance(target, chain, np.ones(34), True, 0.85)[0].state.position

        assert "gpu_callback" not in jax.export.export(jax.jit(step), platforms=["cuda"])(np.zeros(34)).mlir_module()

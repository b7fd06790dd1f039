"""svi as a pure function: in stacks, against exact answers and against ``run``."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import rtjax
from rtjax.contracts.components import Run
from rtjax.errors import InferenceError
from rtjax.inference.svi import SVI, engine
from rtjax.statespace.protocol import Problem, Series
from tests import linear_gaussian, whole_fits
from tests.filters.test_ekf import SCALE, Known
from tests.svi import tiny

pytestmark = pytest.mark.slow

GAUSSIAN = [
    replace(linear_gaussian.problem(steps, horizon, seed=steps), dynamics=Known())
    for steps, horizon in ((12, 0), (6, 2))
]


def branching(positives):
    steps = np.arange(len(positives))
    return Problem(
        tiny.MODEL, Series(steps, {"positive": np.array(positives)}, {"positive": steps >= 0}), steps, len(steps)
    )


def test_a_stack_gets_the_exact_gaussian_posteriors():
    for problem, sample in zip(GAUSSIAN, whole_fits.samples(SVI(draws=4000), GAUSSIAN), strict=True):
        _, mean, variance = linear_gaussian.given_scale(problem, SCALE)
        rt = sample.draws["rt"][:, : len(mean)]
        assert sample.reliable and np.isnan(sample.log_evidence)
        assert np.all(np.abs(rt.mean(axis=0) - mean) < 4 * np.sqrt(variance / 4000))
        np.testing.assert_allclose(rt.var(axis=0), variance, rtol=4 * (2 / 4000) ** 0.5)


def test_a_problem_in_a_stack_gets_what_its_run_gives_and_a_failed_one_ends():
    problems = [branching([1.0, 2.0, 2.0, 5.0, 4.0, 9.0]), tiny.PROBLEM, branching([1.0, np.inf, 1.0])]
    _, outcome, failed = whole_fits.outcomes(SVI(), problems, seed=4)
    with whole_fits.compiled_calls() as calls:
        posterior = SVI().run(tiny.PROBLEM, Run(4))
    whole_fits.assert_same_posterior(SVI().posterior(tiny.PROBLEM, outcome, 4), posterior, tolerance=1e-5)
    assert outcome.reliable and not failed.reliable and 0 < len(calls) <= 25
    with pytest.raises(InferenceError, match="no probability"):
        SVI().posterior(problems[2], failed, 4)


def test_an_interrupted_ascent_goes_on_from_its_checkpoint(tmp_path):
    seen = []

    def interrupt(task, done, total):
        if task == "svi" and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        SVI().run(tiny.PROBLEM, Run(0, interrupt, tmp_path))
    resumed = SVI().run(tiny.PROBLEM, Run(0, lambda *told: seen.append(told), tmp_path))
    assert next(done for task, done, _ in seen if task == "svi") == 400
    whole_fits.assert_same_posterior(resumed, SVI().run(tiny.PROBLEM, Run()), tolerance=0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class WithStandIn(tiny.Branching):
    smooth: bool = False

    def relaxed(self):
        return WithStandIn(smooth=True)

    def transition(self, params, infections, inputs):
        mean = numpyro.deterministic("rt", params[0]) * infections + params[1]
        return numpyro.sample("infections", dist.LogNormal(jnp.log(mean), 0.3) if self.smooth else dist.Poisson(mean))


@pytest.mark.heavy
def test_each_problem_of_a_stack_gets_the_stand_in_by_its_own_length(monkeypatch):
    monkeypatch.setattr(engine, "_MOST_RELAXED_STEPS", 4)
    problems = [replace(branching([1.0, 2.0, 2.0, 5.0, 4.0, 9.0][:days]), dynamics=WithStandIn()) for days in (3, 6)]
    settings = SVI(max_iterations=200)
    for problem, outcome in zip(problems, whole_fits.outcomes(settings, problems), strict=True):
        posterior = settings.posterior(problem, outcome, 0)
        whole_fits.assert_same_posterior(posterior, settings.run(problem, Run()), tolerance=1e-5)
        assert posterior.diagnostics["relaxed"] == (problem.fitted_steps == 3)
        assert not outcome.reliable and "not-converged" in [notice.code for notice in posterior.notices]


def test_the_kernel_takes_a_stack():
    def bound_and_draws(problem):
        kernel, keys = rtjax.kernels.svi(problem), jax.random.split(jax.random.key(0), 1000)
        state, info = jax.lax.scan(lambda state, key: kernel.step(key, state, 0.05), kernel.init(), keys[:20])
        return info.bound.mean(), jax.vmap(kernel.sample, (0, None))(keys, state)["rt"]

    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(jax.vmap(bound_and_draws))(rtjax.stack(GAUSSIAN)))
    for problem, bound, rt in zip(GAUSSIAN, *found, strict=True):
        likelihood, mean, variance = linear_gaussian.given_scale(problem, SCALE)
        assert bound == pytest.approx(likelihood, abs=1e-4)  # Newton's method is exact here
        assert np.all(np.abs(rt.mean(axis=0)[: len(mean)] - mean) < 4 * np.sqrt(variance / 1000))

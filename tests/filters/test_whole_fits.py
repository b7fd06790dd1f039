"""ekf and mixture as pure functions: in stacks, against exact answers and against ``run``."""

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
from rtjax.inference import EKF, Mixture
from rtjax.inference.gaussian.roots import cholesky_root
from rtjax.models import SIRD, SwitchingSIR
from rtjax.statespace.protocol import Problem, Series
from tests import linear_gaussian, whole_fits
from tests.filters import outbreaks, support
from tests.filters.test_ekf import DRAWS, SCALE, Known
from tests.filters.test_mixture import DRIFT, MOVES, TINY, Switches, enumerated

pytestmark = pytest.mark.slow

LONG, SHORT = linear_gaussian.problem(), linear_gaussian.problem(steps=12, horizon=3, seed=1)
TOTALS = outbreaks.sird(outbreaks.lockdown(80), seed=3).drop(columns="true_rt")


def known(problem):
    return replace(problem, dynamics=Known())


def times(factor, problem):
    return replace(
        problem, series=problem.series._replace(observed={"cases": factor * problem.series.observed["cases"]})
    )


def test_a_stack_gets_the_kalman_smoother_and_its_forecast():
    problems = [known(one) for one in (LONG, SHORT, times(100, LONG), times(np.nan, SHORT))]
    samples = whole_fits.samples(EKF(draws=DRAWS), problems)
    assert [bool(one.reliable) for one in samples] == [True, True, False, False]
    for problem, sample in zip(problems[:2], samples, strict=False):
        _, mean, variance = linear_gaussian.given_scale(problem, SCALE)
        rt, cases = (sample.draws[name][:, : len(mean)] for name in ("rt", "cases"))
        assert np.isnan(sample.log_evidence)
        np.testing.assert_allclose(rt.mean(axis=0)[: problem.fitted_steps], mean[: problem.fitted_steps], atol=1e-8)
        np.testing.assert_allclose(rt.mean(axis=0), mean, atol=4 / DRAWS**0.5)
        np.testing.assert_allclose(rt.var(axis=0), variance, rtol=4 * (4 / DRAWS) ** 0.5)
        np.testing.assert_allclose(cases.var(axis=0), variance + 0.25, rtol=4 * (4 / DRAWS) ** 0.5)
    with jax.enable_x64(True):
        alone = jax.jit(lambda problem: rtjax.kernels.sample(jax.random.key(0), problem, EKF(draws=DRAWS)))(problems[1])
    for name, draws in alone.draws.items():
        np.testing.assert_allclose(samples[1].draws[name][:, :15], draws, atol=1e-9)


@pytest.mark.parametrize("engine", [EKF(), pytest.param(Mixture(components=1), marks=pytest.mark.heavy)], ids=type)
def test_static_parameters_in_a_stack_agree_with_quadrature(engine):
    problems = [LONG, SHORT, times(np.nan, SHORT)]
    *outcomes, failed = whole_fits.outcomes(engine, problems)
    for problem, outcome in zip(problems, outcomes, strict=False):
        posterior, exact = engine.posterior(problem, outcome, 0), linear_gaussian.exact(problem)
        log_scale, last = np.log(posterior.parameters["scale"]), problem.fitted_steps - 1
        error = 4 * (1 / 100 + 1 / posterior.diagnostics["importance_ess"]) ** 0.5
        assert outcome.reliable and np.isnan(outcome.log_evidence) and not posterior.notices
        assert log_scale.mean() == pytest.approx(exact["log_scale_mean"], abs=error * exact["log_scale_sd"])
        assert log_scale.std() == pytest.approx(exact["log_scale_sd"], rel=error)
        assert posterior.diagnostics["approximate_log_evidence"] == pytest.approx(exact["log_evidence"], abs=0.1)
        assert posterior.series["rt"][0, :, last].mean() == pytest.approx(exact["state_mean"][last], abs=0.05)
    assert not failed.reliable
    with pytest.raises(InferenceError, match="nearly all values"):
        engine.posterior(problems[2], failed, 0)


@pytest.mark.heavy
def test_a_run_with_static_parameters_is_the_pure_fit_in_few_calls():
    outcome = whole_fits.outcomes(EKF(), [linear_gaussian.problem(steps=50), SHORT], seed=3)[1]
    with whole_fits.compiled_calls() as calls:
        posterior = EKF().run(SHORT, Run(3))
    whole_fits.assert_same_posterior(EKF().posterior(SHORT, outcome, 3), posterior)
    assert 0 < len(calls) <= 25


@pytest.mark.heavy
def test_a_stack_of_a_users_switching_model_follows_the_enumeration():
    longer = replace(linear_gaussian.problem(steps=8, horizon=0), dynamics=Switches())
    sample = whole_fits.samples(Mixture(components=41, draws=10_000), [longer, TINY])[1]
    _, probabilities, mean, variance = enumerated()
    assert sample.reliable
    assert sample.draws["rt"][:, 3].mean() == pytest.approx(probabilities @ DRIFT, abs=1e-3)
    assert sample.draws["rt"][:, 4].mean() == pytest.approx(probabilities @ MOVES @ DRIFT, abs=0.04)
    assert sample.draws["cases"][:, 3].mean() == pytest.approx(mean, abs=0.03)
    assert sample.draws["cases"][:, 3].var() == pytest.approx(variance + 0.25, rel=0.06)


@pytest.mark.parametrize(
    ("engine", "model", "other"),
    [
        pytest.param(EKF(), SIRD(population=1e6), {"infectious_period": 7}, marks=pytest.mark.heavy),
        (Mixture(), SwitchingSIR(population=1e6, **support.GRIDS), {"infection_stay": 0.7}),
    ],
    ids=["sird", "switching-sir"],
)
def test_a_papers_form_in_a_stack_is_its_run_and_goes_on(engine, model, other):
    """The runs have the shapes of those in ``test_online``, and share their compiled code."""
    data = TOTALS.drop(index=[20, 21])
    problem, later = (rtjax.bind(data[:rows], model, engine=engine) for rows in (70, 71))
    outcome = whole_fits.outcomes(engine, [rtjax.bind(TOTALS, replace(model, **other), engine=engine), problem], 5)[1]
    with whole_fits.compiled_calls() as calls:
        posterior = engine.run(problem, Run(5))
    assert outcome.reliable and 0 < len(calls) <= 10
    stacked = engine.posterior(problem, outcome, 5)
    whole_fits.assert_same_posterior(stacked, posterior, tolerance=1e-4)
    assert engine.resume(later, Run(5), stacked.state).diagnostics["filtered_days"] <= 3


@pytest.mark.heavy
def test_the_draws_of_a_model_with_short_steps_are_by_day():
    problems = [rtjax.bind(TOTALS[:rows], SIRD(population=1e6, steps_per_day=4), engine="ekf") for rows in (21, 31)]
    active = whole_fits.samples(None, problems)[0].draws["active"]
    assert active.shape == (2000, 30)
    np.testing.assert_allclose(active.mean(axis=0), TOTALS["active"][np.minimum(np.arange(1, 31), 20)], rtol=0.01)


def test_a_failed_filter_of_a_stack_names_its_day():
    gap = np.where(np.arange(15) == 6, np.nan, 1.0)
    problems = [known(times(100, LONG)), known(times(gap, SHORT))]
    lost, broken = whole_fits.outcomes(EKF(draws=200), problems)
    assert not lost.reliable and not broken.reliable
    assert [(one.code, one.level) for one in EKF().posterior(problems[0], lost, 0).notices] == [
        ("lost-track", "unreliable")
    ]
    with pytest.raises(InferenceError, match=f"broke down on {SHORT.calendar.label(6)}\\."):
        EKF().posterior(problems[1], broken, 0)


def test_an_interrupted_filter_goes_on_from_its_checkpoint(tmp_path):
    problem, engine, seen = known(linear_gaussian.problem(steps=100, horizon=0)), EKF(draws=200), []

    def interrupt(task, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        engine.run(problem, Run(0, interrupt, tmp_path))
    resumed = engine.run(problem, Run(0, lambda *told: seen.append(told), tmp_path))
    assert seen == [("Filtering", 64, 100), ("Filtering", 100, 100)]
    whole_fits.assert_same_posterior(resumed, engine.run(problem, Run()), tolerance=0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Opening:
    """Ten regimes. All but the first are impossible on a step whose input is 1, as traced inputs are taken to be."""

    def prior(self):
        return None

    def initial(self, params):
        return 0, numpyro.sample("start", dist.Normal(0.0, 1.0))

    def transition(self, params, state, closed):
        regime = numpyro.sample("regime", dist.Categorical(jnp.where(closed, np.eye(10)[0], 0.1)))
        return regime, numpyro.sample("x", dist.Normal(1.0 * regime, 1.0))

    def observe(self, params, state, closed):
        numpyro.sample("cases", dist.Normal(state[1], 1.0))


def log_likelihood(problem, steps, components=1):
    kernel, key = rtjax.kernels.mixture_filter(problem, components), jax.random.key(0)
    return jax.lax.scan(lambda state, _: kernel.step(key, state), kernel.init(key, {}), length=steps)[0].log_likelihood


def test_the_kernel_follows_moves_that_only_traced_inputs_allow():
    series = Series(np.array([True, False]), {"cases": np.array([0.3, 6.0])}, {"cases": np.ones(2, bool)})
    densities = np.exp(-((np.array([[0.3], [6.0]]) - np.arange(10)) ** 2) / 4) / np.sqrt(4 * np.pi)
    with jax.enable_x64(True):
        found = jax.jit(log_likelihood, static_argnums=1)(Problem(Opening(), series, np.arange(2), 2), 2)
    assert float(found) == pytest.approx(np.log(densities[0, 0] * densities[1].mean()))


def test_the_kernel_takes_a_stack_and_steps_beyond_the_end():
    problems = [known(LONG), known(linear_gaussian.problem(steps=12, horizon=0))]
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda problem: log_likelihood(problem, 40)))(rtjax.stack(problems))
        within_jit = jax.jit(lambda: log_likelihood(TINY, 5, components=41))()
    np.testing.assert_allclose(found, [linear_gaussian.given_scale(one, SCALE)[0] for one in problems])
    assert float(within_jit) == pytest.approx(enumerated()[0])


def test_regimes_that_follow_traced_inputs_are_refused():
    @jax.tree_util.register_static
    class Dated(Switches):
        def transition(self, params, state, inputs):
            return (super().transition(params, state, inputs)[0] + inputs) % 3, state[1]

    with jax.enable_x64(True), pytest.raises(rtjax.InputError, match="integer parts"):
        rtjax.kernels.sample(jax.random.key(0), replace(TINY, dynamics=Dated()), "mixture")


def test_float32_is_refused():
    with pytest.raises(rtjax.InputError, match="float64"):
        rtjax.kernels.sample(jax.random.key(0), LONG, "ekf")


def test_choleskys_root_takes_singular_covariances_of_any_scale():
    loadings = np.array([[1e6, 0.0], [2e6, 0.0], [0.0, 0.0], [1e-6, 3e-6]])
    with jax.enable_x64(True):
        root = np.asarray(jax.jit(cholesky_root)(loadings @ loadings.T))
    np.testing.assert_allclose(root @ root.T, loadings @ loadings.T, rtol=1e-7)

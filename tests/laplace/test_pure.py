"""laplace as a pure function of a key and a problem."""

import jax
import numpy as np
import pytest

import rtjax
from rtjax.contracts.components import Run
from rtjax.inference import arviz_calls
from rtjax.inference.laplace import Laplace
from rtjax.inference.laplace.fitting import ByChains
from rtjax.inference.laplace.mixing import Mixing
from rtjax.inference.laplace.reporting import _about_chains
from tests import linear_gaussian
from tests.whole_fits import assert_same_posterior, compiled_calls, outcomes, samples

pytestmark = pytest.mark.slow

RENEWAL = rtjax.models.Renewal(generation_time="gamma:4.7,2.9", delay="gamma:7,3.5")


def impossible(problem):
    values = np.where(np.arange(problem.length) == 5, np.inf, problem.series.observed["cases"])
    series = problem.series._replace(observed={"cases": values})
    return type(problem)(problem.dynamics, series, problem.days, problem.fitted_steps)


@pytest.fixture(scope="module")
def stacked():
    problems = [linear_gaussian.problem(), linear_gaussian.problem(steps=17, seed=1), linear_gaussian.problem(steps=50)]
    return problems, outcomes(Laplace(), [*problems, impossible(problems[0])], seed=1)


def test_a_stack_of_other_lengths_matches_quadrature(stacked):
    for problem, outcome in zip(*stacked, strict=False):
        exact, states = linear_gaussian.exact(problem), outcome.draw.outputs["rt"][0, :, : len(problem.days)]
        assert outcome.reliable
        assert np.all(np.abs(states.mean(axis=0) - exact["state_mean"]) < 4.5 * exact["state_sd"] / 2000**0.5)
        assert abs(outcome.log_evidence - exact["log_evidence"]) < 3 * outcome.details.evidence_se < 0.3


def test_a_fit_in_a_stack_is_that_of_the_engine_alone(stacked):
    for problem, outcome in zip(*stacked, strict=False):
        assert_same_posterior(Laplace().posterior(problem, outcome, 1), Laplace().run(problem, Run(1)), 1e-5)


def test_impossible_data_are_unreliable_and_have_no_evidence(stacked):
    problems, (*_, outcome) = stacked
    assert not outcome.reliable and np.isnan(outcome.log_evidence)
    with pytest.raises(rtjax.InferenceError, match="no finite probability"):
        Laplace().posterior(problems[0], outcome, 1)


def test_whole_fit_lowers_for_cuda_without_host_callbacks():
    with jax.enable_x64(True):
        leaves, tree = jax.tree.flatten(linear_gaussian.problem())
        fit = jax.jit(lambda key, *leaves: tuple(rtjax.kernels.sample(key, jax.tree.unflatten(tree, leaves))))
        exported = jax.export.export(fit, platforms=["cuda"])(jax.random.key(0), *leaves)
    assert "gpu_callback" not in exported.mlir_module()


def test_float32_is_refused_with_the_fix():
    with pytest.raises(rtjax.InputError, match="jax_enable_x64"):
        rtjax.kernels.sample(jax.random.key(0), linear_gaussian.problem())


def test_a_fit_takes_few_calls():
    Laplace().run(linear_gaussian.problem(), Run())
    with compiled_calls() as calls:
        Laplace().run(linear_gaussian.problem(), Run())
    assert 0 < len(calls) <= 20


@pytest.mark.parametrize(
    ("ess", "code", "level"), [(200, "chains-used", "note"), (30, "parameters-imprecise", "warning")]
)
def test_a_parameter_that_has_not_mixed_is_named(ess, code, level):
    by_chains = ByChains(Mixing(500.0, 300.0, ess), *[None] * 5)
    notice = list(_about_chains(by_chains, {"rt": 1.01, "cases_overdispersion": 1.06, "rt_amplitude": 1.02}))[-1]
    assert (notice.code, notice.level) == (code, level)
    assert "cases_overdispersion (R-hat 1.06)" in notice.message and "rt_amplitude" not in notice.message


def test_stack_names_what_differs():
    data = rtjax.simulate(RENEWAL, days=40)
    plain, steps = rtjax.bind(data, RENEWAL), rtjax.bind(data, RENEWAL, settings={"interventions": [data["date"][20]]})
    with pytest.raises(rtjax.InputError, match="1 and 2.*interventions"):
        rtjax.stack([plain, steps])
    with pytest.raises(rtjax.InputError, match="list of one or more"):
        rtjax.stack([])
    with pytest.raises(rtjax.InputError, match="vmap"):
        rtjax.kernels.sample(jax.random.key(0), rtjax.stack([plain]))


@pytest.mark.heavy
def test_renewal_under_vmap_with_other_lengths_gaps_and_times_and_with_chains():
    high = rtjax.simulate(RENEWAL, days=45)[["date", "cases"]]
    low = high[:30].assign(cases=[0] * 12 + [1, 0, 0, 2, 0, 1, 0, 0, 3, 1, 0, 5, 2, 9, 4, 12, 8, 20])
    slow = rtjax.models.Renewal(generation_time="gamma:11,4", delay="gamma:7,3.5")
    given = [(high, RENEWAL), (low, RENEWAL), (high.drop([7, 8, 20]), slow)]
    found = samples(None, [rtjax.bind(*pair, horizon=3) for pair in given])
    fits = [rtjax.fit(*pair, horizon=3) for pair in given]
    assert fits[1].diagnostics["method"] == "chains"
    for sample, fit in zip(found, fits, strict=True):
        theirs = np.log(fit.posterior.series["rt"])
        ours, evidence = np.log(sample.draws["rt"][:, : theirs.shape[2]]), fit.posterior.evidence
        error = np.maximum(arviz_calls.mcse(theirs), theirs.std(axis=(0, 1)) / 80**0.5)
        assert sample.reliable and np.isfinite(sample.draws["cases"]).all()
        assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=(0, 1))) < 4 * 2**0.5 * error)
        assert abs(sample.log_evidence - evidence.log) < 4 * 2**0.5 * evidence.se

"""The particle engines, and the kernels, as pure functions of a traced problem."""

import re
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import numpyro
import pytest
from jax._src import pjit
from jax._src.interpreters import pxla
from scipy import stats

import rtjax
from rtjax import InferenceError, InputError, kernels
from rtjax.contracts.components import Run
from rtjax.inference import KDPF, PMMH, Particle, Prior, convergence, mixing, parallel, stretches
from tests import linear_gaussian
from tests.particle import support

pytestmark = pytest.mark.slow


def with_value(problem, step, value):
    values = np.where(np.arange(problem.length) == step, value, problem.series.observed["cases"])
    return replace(problem, series=problem.series._replace(observed={"cases": values}))


LONG, SHORT = linear_gaussian.problem(14), linear_gaussian.problem(8, horizon=3, seed=1)
LOST, IMPOSSIBLE = with_value(LONG, 7, 40.0), with_value(LONG, 9, 1e200)
ENGINES = {
    "particle": Particle(particles=2000, chains=8),
    "kdpf": KDPF(particles=4000, chains=4),
    "pmmh": PMMH(particles=8, chains=2, warmup=128, draws=400, filter="guided"),
}
KEYS = jax.random.split(jax.random.key(0), 3)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@cache
def stacked_fit(name):
    return jax.jit(jax.vmap(ENGINES[name].fit))


def lanes(name, *problems):
    found = jax.device_get(stacked_fit(name)(KEYS, rtjax.stack(problems)))
    return [jax.tree.map(lambda leaf, lane=lane: leaf[lane], found) for lane in range(len(problems))]


def assert_exact(scales, states, log_evidence, problem, name):
    """Each engine's 800 or 2,000 draws are worth over 300, and its evidence has an error below 0.04."""
    exact, error = linear_gaussian.exact(problem), 4.5 / 300**0.5
    assert abs(np.log(scales).mean() - exact["log_scale_mean"]) < error * exact["log_scale_sd"]
    assert np.all(np.abs(states.mean(axis=0) - exact["state_mean"]) < error * exact["state_sd"])
    np.testing.assert_allclose(states.std(axis=0), exact["state_sd"], rtol=error)
    assert np.isnan(log_evidence) if name == "kdpf" else abs(log_evidence - exact["log_evidence"]) < 0.16


@pytest.mark.parametrize("name", ENGINES)
def test_a_stack_of_different_lengths_has_the_exact_answers_and_a_failed_one_says_so(name):
    *good, failed = lanes(name, LONG, SHORT, IMPOSSIBLE)
    for problem, outcome in zip((LONG, SHORT), good, strict=True):
        posterior = ENGINES[name].posterior(problem, outcome, 0)
        states = posterior.series["rt"].reshape(-1, len(problem.days))
        assert_exact(posterior.parameters["scale"], states, outcome.log_evidence, problem, name)
        assert outcome.reliable and not posterior.notices
        assert name == "kdpf" or posterior.evidence.log == outcome.log_evidence
    assert not failed.reliable and np.isnan(failed.log_evidence)
    with pytest.raises(InferenceError, match="1970-01-10"):
        ENGINES[name].posterior(IMPOSSIBLE, failed, 0)


@pytest.mark.parametrize("name", ENGINES)
def test_companions_change_nothing_and_reliable_agrees_with_the_notices(name):
    (_, first, _), (_, again, lost) = lanes(name, LONG, SHORT, LONG), lanes(name, SHORT, SHORT, LOST)
    np.testing.assert_allclose(again.draw.outputs["rt"][..., :11], first.draw.outputs["rt"][..., :11], atol=1e-9)
    levels = {notice.level for notice in ENGINES[name].posterior(LOST, lost, 0).notices}
    assert lost.reliable == ("unreliable" not in levels) == (name == "pmmh")  # its guide follows the jump


@pytest.mark.parametrize(
    "name", ["particle", *(pytest.param(own, marks=pytest.mark.heavy) for own in ("kdpf", "pmmh"))]
)
def test_sample_gives_one_result_alone_and_padded_in_a_stack(name):
    def sample(key, problem):
        return kernels.sample(key, problem, ENGINES[name])

    alone, stacked = jax.jit(sample)(KEYS[0], SHORT), jax.vmap(sample)(KEYS[:2], rtjax.stack([SHORT, LONG]))
    assert_exact(alone.draws["scale"], np.asarray(alone.draws["rt"]), alone.log_evidence, SHORT, name)
    for variable in ("rt", "cases"):
        np.testing.assert_allclose(stacked.draws[variable][0, :, :11], alone.draws[variable], atol=1e-6)
    assert alone.reliable and stacked.reliable.all()


@pytest.mark.heavy
def test_pmmh_fits_a_stack_of_count_models_and_knows_which_chains_have_not_converged():
    problems = [support.outbreak(days, seed) for seed, days in enumerate((12, 9, 12))]
    engine = PMMH(particles=128, chains=2, warmup=64, draws=200)
    found = jax.vmap(lambda key, problem: kernels.sample(key, problem, engine))(KEYS, rtjax.stack(problems))
    exact = np.array([support.exact_outbreak(problem) for problem in problems])
    assert found.reliable.all() and np.abs(found.log_evidence - exact[:, 0]).max() < 0.2
    assert np.all(np.abs(found.draws["r"].mean(axis=1) - exact[:, 1]) < 4.5 * found.draws["r"].std(axis=1) / 100**0.5)

    engine = PMMH(filter="bootstrap", particles=2, chains=2, warmup=64, draws=100, max_iterations=100)
    outcome = jax.device_get(engine.fit(KEYS[0], long := linear_gaussian.problem()))
    notices = {notice.code: notice.level for notice in engine.posterior(long, outcome, 0).notices}
    assert not outcome.reliable and notices["not-converged"] == "unreliable"


def test_the_traced_checks_of_convergence_are_those_of_the_host():
    along, across, other = np.random.default_rng(0).normal(size=(3, 4, 200))
    ridge = np.stack([along, along + 0.01 * (across + 0.3 * np.arange(4)[:, None]), 2 * along, np.ones((4, 200))], 2)
    slow = other + np.roll(other, 1, axis=1) + np.roll(other, 2, axis=1)
    found = jax.jit(mixing.summary)([ridge], [slow])
    assert found == pytest.approx({name: convergence.summary(ridge, [slow])[name] for name in found}, rel=2e-3)


def test_the_prior_is_drawn_under_vmap_and_a_value_that_it_forbids_is_unreliable():
    stack = rtjax.stack([LONG, SHORT, LONG])
    found = jax.vmap(lambda key, problem: kernels.sample(key, problem, Prior(draws=2000)))(KEYS, stack)
    assert stats.kstest(np.log(found.draws["scale"][1]), linear_gaussian.PRIOR.cdf).pvalue > 1e-3
    assert found.reliable.all() and np.isnan(found.log_evidence).all()
    outcome = jax.jit((engine := Prior(parameters={"scale": -1.0})).fit)(KEYS[0], SHORT)
    with pytest.raises(InputError, match="outside the range"):
        engine.posterior(SHORT, jax.device_get(outcome), 0)


@pytest.mark.parametrize(
    "engine",
    [Particle(particles=9), KDPF(particles=11), PMMH(particles=9), pytest.param("counts", marks=pytest.mark.heavy)],
    ids=["particle", "kdpf", "pmmh", "pmmh-counts"],
)
def test_a_whole_fit_lowers_for_cuda_without_callbacks(engine, monkeypatch):
    engine, problem = (PMMH(particles=9), support.outbreak(5, 0)) if engine == "counts" else (engine, SHORT)
    monkeypatch.setattr(parallel, "on_cpu", lambda: False)
    fit = jax.jit(lambda key: kernels.sample(key, problem, engine).draws)
    assert not re.search(r"custom_call @\w*callback", jax.export.export(fit, platforms=["cuda"])(KEYS[0]).mlir_module())


@pytest.mark.heavy
@pytest.mark.parametrize("engine, most", [(Particle(), 15), (KDPF(), 10), (PMMH(), 99)], ids=list(ENGINES))
def test_a_run_of_60_days_makes_few_calls_of_compiled_code(engine, most, monkeypatch):
    calls, call = [], pxla.ExecuteReplicated.__call__
    monkeypatch.setattr(pjit, "_get_fastpath_data", lambda *args, **options: None)
    monkeypatch.setattr(pxla.ExecuteReplicated, "__call__", lambda *args: calls.append(1) or call(*args))
    jax.clear_caches()
    engine.run(linear_gaussian.problem(60), Run())
    assert engine.chains <= len(calls) <= most


def test_finished_filters_are_kept_for_a_run_that_resumes(tmp_path, monkeypatch):
    engine = Particle(particles=50, chains=2)
    monkeypatch.setattr(stretches, "_WORTH_SAVING", 0.0)
    first = engine.run(SHORT, Run(0, checkpoints=tmp_path))
    monkeypatch.setattr(stretches.Checkpoint, "save", lambda *args: pytest.fail("a filter ran again"))
    assert np.array_equal(engine.run(SHORT, Run(0, checkpoints=tmp_path)).series["cases"], first.series["cases"])


def test_the_kernels_are_built_from_a_traced_stack():
    problems, path = (LONG, SHORT), np.linspace(-1, 1, 16)

    def use(key, problem):
        filter_, chain = kernels.particle_filter(problem, 4000), kernels.pmmh(problem, 4000)
        keys, start = jax.random.split(key, 20), filter_.init(key, {"scale": 0.7})
        filtered = jax.lax.scan(lambda state, key: (filter_.step(key, state)[0], None), start, keys)[0]
        proposal = chain.step(key, chain.init(key, {"scale": 0.7}))[1].proposal
        values = {"scale": 0.7, "start": 0.0, "x": jax.numpy.asarray(path)}
        trace = numpyro.infer.util.log_density(kernels.program(problem), (), {}, values)[1]
        seen = trace["cases"]["fn"].log_prob(trace["cases"]["value"]).sum()
        return filtered.log_likelihood, proposal.log_likelihood, proposal.parameters["scale"], seen

    found = np.transpose(jax.jit(jax.vmap(use))(KEYS[:2], rtjax.stack(problems)))
    for problem, (filtered, proposed, scale, seen) in zip(problems, found, strict=True):
        exact = [linear_gaussian.given_scale(problem, own)[0] for own in (0.7, scale)]
        assert [filtered, proposed] == pytest.approx(exact, abs=0.35)  # their sd is below 0.08
        logs = stats.norm.logpdf(problem.series.observed["cases"], path[: problem.length], linear_gaussian.NOISE)
        assert seen == pytest.approx(logs[problem.series.mask["cases"]].sum())
    for kernel in (kernels.particle_filter, kernels.pmmh, kernels.program):
        with pytest.raises(InputError, match="stacked.*vmap"):
            kernel(rtjax.stack(problems))

from dataclasses import dataclass, replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import rtjax
from rtjax import InputError, kernels
from rtjax.batches import jobs
from rtjax.contracts.components import Run
from rtjax.data.reading import read
from rtjax.inference import KDPF, PMMH, Particle, arviz_calls
from rtjax.models.counts import NegativeBinomial
from rtjax.planning.plans import Plan, make_plan
from rtjax.results import folders
from tests.particle import support

pytestmark = pytest.mark.slow

PROBLEM = support.outbreak(12, 0)
SINGLE = Particle(particles=4000, precision="float32")
HEAVY = pytest.mark.heavy


def with_count(value):
    cases = np.where(np.arange(12) == 4, value, PROBLEM.series.observed["cases"])
    return replace(PROBLEM, series=PROBLEM.series._replace(observed={"cases": cases}))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sampled(support.Outbreak):
    population: float

    def observe(self, r, state, inputs):
        numpyro.sample("cases", dist.Binomial(self.population, (0.5 * state + 0.1) / self.population))


@pytest.mark.parametrize(
    "engine",
    [
        SINGLE,
        pytest.param(KDPF(precision="float32", discount=1.0), marks=HEAVY),
        pytest.param(PMMH(precision="float32", chains=2, warmup=64), marks=HEAVY),
    ],
    ids=["particle", "kdpf", "pmmh"],
)
def test_a_model_of_counts_has_its_exact_answers(engine):
    posterior, (log_evidence, mean) = engine.run(PROBLEM, Run()), support.exact_outbreak(PROBLEM)
    draws = posterior.parameters["r"]
    assert draws.dtype == float and np.array_equal(draws, draws.astype(np.float32)) and not posterior.notices
    assert abs(draws.mean() - mean) < 4.5 * draws.std() / 300**0.5
    found = posterior.diagnostics["log_likelihood"] if isinstance(engine, KDPF) else posterior.evidence.log
    assert abs(found - log_evidence) < 0.1  # its error is below 0.025


@HEAVY
def test_the_guided_filter_agrees_with_float64_at_counts_near_the_limit():
    model = rtjax.models.SIR(population=4e5, infectious_period="uniform:4.5,5.5")
    data = rtjax.simulate(model, days=84)
    problem = rtjax.bind(data.assign(cases=np.round(data["cases"] * 9900 / data["cases"].max())), model)
    single, double = (PMMH(precision=own).run(problem, Run()) for own in ("float32", "float64"))
    assert single.diagnostics["filter"] == "guided" and not single.notices
    assert abs(single.evidence.log - double.evidence.log) < 4 * np.hypot(single.evidence.se, double.evidence.se) + 0.02
    first, second = single.series["rt"], double.series["rt"]
    error = np.hypot(arviz_calls.mcse(first), arviz_calls.mcse(second))
    assert np.all(np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4.5 * error)


@pytest.mark.parametrize("engine", [Particle, KDPF, PMMH])
def test_a_large_count_or_population_is_refused_before_the_fit(engine):
    with pytest.raises(InputError, match="count 10,001 of cases on 1970-01-05 .* engine.precision=float64"):
        engine(precision="float32").run(with_count(10_001), Run())
    with pytest.raises(InputError, match="10,001 of cases.*jax_enable_x64"):
        jax.jit(lambda key: kernels.sample(key, with_count(10_001), engine()))(jax.random.key(0))
    with pytest.raises(InputError, match="holds 60,000,000, which is too large for float32"):
        engine(precision="float32").run(replace(PROBLEM, dynamics=Sampled(6e7)), Run())


def test_a_small_count_out_of_a_large_total_is_refused_after_it():
    with pytest.raises(InputError, match=r"the count \d of cases on 1970-01-\d\d is wrong by about"):
        replace(SINGLE, particles=100).run(replace(PROBLEM, dynamics=Sampled(1e6)), Run())


def test_traced_counts_that_are_too_large_are_unreliable():
    @jax.tree_util.register_static
    @dataclass(frozen=True)
    class Vague(support.Outbreak):
        def observe(self, r, state, inputs):
            numpyro.sample("cases", dist.NegativeBinomial2(1e4 + state, 0.1))

    stack = rtjax.stack([replace(with_count(count), dynamics=Vague()) for count in (10_000, 10_001)])
    sample = jax.vmap(lambda key, problem: kernels.sample(key, problem, Particle(particles=500)))
    found = sample(jax.random.split(jax.random.key(0)), stack)
    assert found.draws["rt"].dtype == np.float32
    assert found.reliable.tolist() == np.isfinite(found.log_evidence).tolist() == [True, False]


WEIGHTS = np.array([0.3, 0.2])


@HEAVY  # it empties JAX's caches
def test_a_model_with_a_numpy_constant_runs_in_each_precision_in_turn():
    class Weighted(support.Outbreak):
        def observe(self, r, state, inputs):
            numpyro.sample("cases", dist.Poisson((state * WEIGHTS).sum() + 0.1))

    data, exact = PROBLEM.series.observed["cases"], support.exact_outbreak(PROBLEM)[0]
    for precision in ("float64", "float32", "float64"):
        found = rtjax.fit(data, Weighted(), engine=replace(SINGLE, precision=precision)).evidence
        assert abs(found.log - exact) < 0.1


def test_our_negative_binomial_keeps_its_digits_at_any_size():
    size, count = np.geomspace(0.1, 1e9, 50)[:, None], np.array([0.0, 3, 80, 9000])
    found = jax.jit(lambda size: NegativeBinomial(count + 5, size).log_prob(count))(size)
    assert found.dtype == np.float32
    assert np.all(np.abs(found - stats.nbinom.logpmf(count, size, size / (size + count + 5))) < 1e-4 + 3e-6 * count)


@pytest.mark.parametrize("engine", ["particle", "pmmh"])
def test_a_batch_that_was_saved_before_there_was_a_precision_is_finished(engine, tmp_path):
    plan = make_plan(model := rtjax.models.SIR(population=1e6), engine=engine)
    saved, data = plan.to_plain(), read(np.arange(30.0) % 5, model.needs)
    del saved["engine"]["precision"]
    job = jobs.Job("a", "run", plan, data, jobs.Wanted(False, False, False))
    batch = {"key": job.key(saved), "sizes": dict.fromkeys(job.wanted.names(), 0)}
    folders.publish(tmp_path, dict.fromkeys(batch["sizes"], b""), {"settings": saved, "batch": batch})
    assert Plan.from_plain(saved).engine == plan.engine and jobs.is_finished(tmp_path, job, job.key())
    single = job._replace(plan=replace(plan, engine=replace(plan.engine, precision="float32")))
    assert not jobs.is_finished(tmp_path, single, single.key())

import itertools
import json
import os
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtri
from scipy import stats

from rtjax import InferenceError, InputError
from rtjax.contracts.components import Run
from rtjax.inference import arviz_calls, stretches
from rtjax.inference.pmmh import PMMH, chains, estimator, evidence, rounds, running, start
from rtjax.inference.pmmh.mixture import Mixture
from rtjax.inference.pmmh.state import Clock, Sizes, Stage, State
from rtjax.statespace.protocol import Problem, Series
from tests import linear_gaussian
from tests.particle import support
from tests.pmmh.support import estimator_of, new_seeds

pytestmark = pytest.mark.slow

PROBLEM = linear_gaussian.problem()
EXACT = linear_gaussian.exact(PROBLEM)
SHORT = PMMH(filter="bootstrap", particles=128, chains=2, warmup=128, draws=100, ess=120)


def agrees(draws, mean, sd):
    error = 4.5 * sd / arviz_calls.ess(draws) ** 0.5
    return np.all(np.abs(draws.mean(axis=(0, 1)) - mean) < error) and np.all(
        np.abs(draws.std(axis=(0, 1)) - sd) < error
    )


@pytest.mark.parametrize("engine", [PMMH(), PMMH(filter="bootstrap", particles=128)], ids=["guided", "bootstrap"])
def test_posterior_and_evidence_match_quadrature(engine):
    posterior = engine.run(PROBLEM, Run())
    assert agrees(np.log(posterior.parameters["scale"]), EXACT["log_scale_mean"], EXACT["log_scale_sd"])
    assert agrees(posterior.series["rt"], EXACT["state_mean"], EXACT["state_sd"])
    assert abs(posterior.evidence.log - EXACT["log_evidence"]) < 3.5 * posterior.evidence.se < 0.15
    assert posterior.diagnostics["filter"] == engine.filter.replace("auto", "guided")
    assert posterior.diagnostics["ess_bulk"] > 300 and not posterior.notices


def test_the_guided_filter_is_exact_for_a_linear_gaussian_model():
    logs = np.array([[-1.5], [0.0], [0.8]])
    with jax.enable_x64(True):
        guided = estimator_of(PROBLEM, 64, guided_from=[-0.5])
        found = guided.all(logs, new_seeds(np.random.default_rng(0), 3)).log_likelihood
    assert found == pytest.approx([linear_gaussian.given_scale(PROBLEM, np.exp(log))[0] for (log,) in logs], abs=1e-8)


@jax.tree_util.register_static
class Noisy:
    """In the place of an estimator: a normal target, whose likelihood estimate is unbiased."""

    batch, stretch, references = 16, 512, None

    def __init__(self, log_density, spread):
        self.log_density, self.spread = log_density, spread

    def one_batch(self, vectors, seeds, picks):
        spread = self.spread(vectors[:, 0])
        logs = self.log_density(vectors[:, 0]) + ndtri((seeds[:, 0] + 0.5) / 2**32) * spread - spread**2 / 2
        return estimator.Estimates(logs, logs, jnp.zeros(len(logs), jnp.int32)), None


LOPSIDED = Noisy(lambda x: -(x**2) / 2, lambda x: 0.7 + 0.3 * jnp.tanh(x))  # so a lucky seed favours one side
RAISED = Noisy(lambda x: 3 + jax.scipy.stats.norm.logpdf(x), lambda x: 1.0)
ORIGIN = chains.Position(np.zeros((2, 1)), np.zeros((2, 2), np.uint32), np.zeros(2))


@partial(jax.jit, static_argnames=["guided", "segments"])
def two_chains(key, noisy, proposals, guided, segments, walks=True):
    def plan(key):
        return chains.plan(key, proposals, guided, walks)

    plans = jax.vmap(jax.vmap(plan))(jax.random.split(key, (2, segments)))
    plans = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 1, 3), plans)
    return chains.advance(noisy, proposals.mixture, plans, ORIGIN, np.full(2, 64 * segments))


@pytest.mark.parametrize("mostly_walk", [False, True])
@pytest.mark.parametrize("guided", [False, True])
def test_chains_keep_their_target_with_a_poor_proposal_and_a_noisy_likelihood(guided, mostly_walk):
    poor = Mixture(np.ones(1), np.array([[1.0]]), np.array([[[1.5]]]), np.array([4.0]))
    with jax.enable_x64(True):
        moves = two_chains(jax.random.key(0), LOPSIDED, chains.Proposals(poor, 1.0, mostly_walk), guided, 80)
    assert agrees(np.asarray(moves.position.vector), 0, 1)


@pytest.mark.parametrize("most", [2000, 100_000])
def test_chains_that_mostly_walk_reach_the_target_for_the_evidence_or_say_so(most):
    """The target is a standard normal density times e^3."""
    poor = chains.Proposals(Mixture(np.ones(1), np.array([[0.0]]), np.array([[[20.0]]]), np.array([4.0])), 1.0, True)
    sizes = Sizes(2, 0, 0, 50_000, 64, guided=False, tails=False)

    @jax.jit
    def more(state, key, walks):
        moves = two_chains(key, RAISED, poor, False, 1, walks)
        return rounds._weighed(sizes, state._replace(weights=state.weights.added(moves.log_weight, ~moves.walked)))

    with jax.enable_x64(True):
        clock = Clock(*np.array([Stage.EVIDENCE, 0, 0, most // 2, 0, 0, 0, 0]))
        state = State(None, clock, *[None] * 8, evidence.Weights(np.full(100_000, -np.inf), 0))
        for index in itertools.count():
            if (state := more(state, jax.random.key(index), index == 0)).clock.stage == Stage.DONE:
                break
        found = evidence.assess(evidence.estimate(state.weights), "")
    assert abs(found.evidence.log - 3) < 3.5 * found.evidence.se
    assert (found.evidence.se <= 0.1) == (most > 2000) == (not found.notices)


def test_a_discrete_model_without_parameters_matches_forward_backward():
    problem = support.problem()
    posterior, (log_likelihood, rt) = PMMH(chains=2).run(problem, Run()), support.exact(problem)
    assert abs(posterior.evidence.log - log_likelihood) < 3.5 * posterior.evidence.se
    assert agrees(posterior.series["rt"], rt, np.sqrt((rt - 0.4) * (1.1 - rt)))

    problem.series.observed["cases"][4, 0] = np.inf
    with pytest.raises(InferenceError, match="1970-01-05"):
        PMMH(particles=256).run(problem, Run())
    with pytest.raises(InputError, match="cannot run this model, because its noise"):
        PMMH(filter="guided").run(problem, Run())


def test_an_unconverged_run_says_so():
    posterior = replace(SHORT, particles=2, max_iterations=128).run(PROBLEM, Run())
    assert {notice.code: notice.level for notice in posterior.notices}["not-converged"] == "unreliable"
    assert "noisy-likelihood" in [notice.code for notice in posterior.notices]
    assert isinstance(posterior.evidence, str)


def test_a_run_that_stops_short_of_its_target_says_so():
    posterior = replace(SHORT, chains=4, draws=512, ess=1600, max_iterations=512).run(PROBLEM, Run())
    (notice,) = posterior.notices
    assert notice.code == "few-draws" and "where 1600 was wanted" in notice.message


def stop_at(task, done):
    def progress(now, count, total):
        if now == task and count >= done:
            raise KeyboardInterrupt

    return progress


def same(first, second):
    return first.evidence == second.evidence and all(
        np.array_equal(v, second.series[k]) for k, v in first.series.items()
    )


@pytest.mark.parametrize("engine", [SHORT, replace(SHORT, filter="guided", particles=64)], ids=["bootstrap", "guided"])
def test_an_interrupted_run_resumes_to_the_same_result(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "_MOST_TIME", np.inf)
    for task, done in [("Warming up", 64), ("Sampling", 128)]:
        with pytest.raises(KeyboardInterrupt):
            engine.run(PROBLEM, Run(0, stop_at(task, done), tmp_path))
    resumed = engine.run(PROBLEM, Run(0, stop_at("Warming up", 0), tmp_path))  # so it did not begin again
    assert same(resumed, engine.run(PROBLEM, Run()))


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_not_used(tmp_path):
    fresh = SHORT.run(PROBLEM, Run(0, checkpoints=tmp_path))
    (file,) = tmp_path.iterdir()
    state = dict(np.load(file))
    held = [name for name, leaf in state.items() if leaf.shape == (2,) and leaf.dtype == float]
    np.savez(file, **state | {name: state[name] + 5 for name in held})  # as if the code changed
    tasks = []
    assert same(SHORT.run(PROBLEM, Run(0, lambda task, *_: tasks.append(task), tmp_path)), fresh)
    assert len(held) == 1 and "Warming up" in tasks
    file.write_bytes(file.read_bytes()[:500])
    assert same(SHORT.run(PROBLEM, Run(0, checkpoints=tmp_path)), fresh)
    assert not same(SHORT.run(PROBLEM, Run(1, checkpoints=tmp_path)), fresh)


@pytest.mark.parametrize(
    "settings, message",
    [({"particles": 10**12}, "GB"), ({"ess": 5000}, "Raise draws to at least 1563"), ({"max_iterations": 9}, "draws")],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        PMMH(**settings).run(PROBLEM, Run())


@pytest.mark.heavy
def test_chains_that_outgrow_their_room_get_more_and_the_same_result(monkeypatch):
    engine = replace(SHORT, draws=400, ess=600)
    roomy = engine.run(PROBLEM, Run())
    monkeypatch.setattr(running, "_FIRST_ROOM", 128)
    cramped = engine.run(PROBLEM, Run())
    assert np.array_equal(cramped.series["rt"], roomy.series["rt"]) and roomy.diagnostics["iterations"] > 448
    assert cramped.evidence.log == pytest.approx(roomy.evidence.log, abs=1e-9)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Mirrored(linear_gaussian.Autoregression):
    """Only the size of the state is seen, so its posterior has two modes and a guide follows one."""

    def initial(self, scale):
        return numpyro.sample("start", dist.Normal(0.2, 3.0))

    def observe(self, scale, state, inputs):
        numpyro.sample("cases", dist.Normal(jnp.abs(state), 0.5))


def test_a_lucky_bootstrap_estimate_is_not_taken_for_a_missed_mode():
    gains = np.array([1.15, 1.64, -1.24, 1.41])
    assert not start._finds_more(gains, 0.06, 1e7)
    assert start._finds_more(gains, 0.06, 0.5) and start._finds_more(gains + 10, 0.06, 1e7)


@pytest.mark.heavy
def test_a_guide_that_misses_a_mode_gives_way_to_the_bootstrap():
    series = Series(np.arange(4), {"cases": np.array([4.0, 3.5, 3.0, 3.0])}, {"cases": np.ones(4, bool)})
    posterior = PMMH().run(problem := Problem(Mirrored(), series, np.arange(4), 4), Run())
    assert posterior.diagnostics["filter"] == "bootstrap"
    assert 0.35 < np.mean(posterior.series["rt"] < 0) < 0.55

    with jax.enable_x64(True):  # the pure form cannot change its filter, so it says that it failed
        outcome = jax.device_get(PMMH().fit(jax.random.key(0), problem))
    notices = {notice.code: notice.level for notice in PMMH().posterior(problem, outcome, 0).notices}
    assert not outcome.reliable and np.isnan(outcome.log_evidence) and notices["missed-mode"] == "unreliable"


@pytest.mark.heavy
@pytest.mark.agreement
def test_the_stated_error_of_the_evidence_is_its_spread_over_seeds():
    evidences = [SHORT.run(PROBLEM, Run(seed)).evidence for seed in range(30)]
    squares = sum(((one.log - EXACT["log_evidence"]) / one.se) ** 2 for one in evidences)
    assert stats.chi2.ppf(0.001, 30) < squares < stats.chi2.ppf(0.999, 30)


@pytest.mark.heavy
def test_more_particles_are_chosen_for_a_noisier_likelihood():
    long = linear_gaussian.problem(steps=300)
    found = replace(SHORT, particles=None, ess=20).run(long, Run()).diagnostics
    assert found["particles"] > 256 and found["log_likelihood_sd"] < 1.1


ON_DEVICES = """
import json, os, signal, sys
from pathlib import Path
import jax
from rtjax.inference import parallel, stretches
from rtjax.contracts.components import Run
from tests.pmmh.test_engine import PROBLEM, SHORT

stretches._MOST_TIME, used, spread = float("inf"), set(), parallel.spread

def watched(function, items):
    def one(item):
        used.update(device.id for device in jax.numpy.zeros(()).devices())
        return function(item)
    return spread(one, items)

def progress(task, done, total):
    if task == "Sampling":
        print(json.dumps(sorted(used)), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

parallel.spread = watched
SHORT.run(PROBLEM, Run(0, progress, Path(sys.argv[1])))
"""


def test_a_run_on_two_devices_that_is_killed_resumes_on_one_to_the_same_result(tmp_path):
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_DEVICES, tmp_path]
    killed = subprocess.run(command, env=env, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE)
    assert killed.returncode == -9 and json.loads(killed.stdout) == [0, 1]
    assert same(SHORT.run(PROBLEM, Run(0, stop_at("Warming up", 0), tmp_path)), SHORT.run(PROBLEM, Run()))

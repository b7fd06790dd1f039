import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

from rtjax import InferenceError, InputError
from rtjax.contracts.components import Run
from rtjax.inference.particle import Method, Particle, memory, run_filter
from tests import linear_gaussian
from tests.particle import support

pytestmark = pytest.mark.slow

PROBLEM = linear_gaussian.problem()


@pytest.mark.parametrize("scheme, threshold", [("systematic", 0.5), ("multinomial", 1.0)])
def test_the_likelihood_is_unbiased_for_kalmans_under_vmap_over_parameters_and_keys(scheme, threshold):
    short, scales = linear_gaussian.problem(steps=10), np.array([0.6, 1.0])

    def one(scale, key):
        return run_filter(short.dynamics, short.series, scale, key, Method(30, scheme, threshold)).log_likelihood

    with jax.enable_x64(True):
        logs = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(scales, jax.random.split(jax.random.key(0), 8000))
    errors = np.asarray(logs) - [[linear_gaussian.given_scale(short, scale)[0]] for scale in scales]
    se = np.exp(errors).std(axis=1) / 8000**0.5
    assert np.all(np.abs(np.exp(errors).mean(axis=1) - 1) < 4 * se)
    assert np.all(errors.mean(axis=1) < -8 * se)  # so the test can tell a likelihood from its logarithm


def test_trajectories_and_forecasts_match_the_kalman_smoother():
    posterior = Particle(parameters={"scale": 0.7}).run(PROBLEM, Run())
    _, mean, variance = linear_gaussian.given_scale(PROBLEM, 0.7)
    tolerance, draws = 4 / posterior.diagnostics["effective_paths"] ** 0.5, posterior.series["rt"]
    assert np.abs((draws.mean(axis=(0, 1)) - mean) / variance**0.5).max() < tolerance
    assert np.abs(draws.std(axis=(0, 1)) / variance**0.5 - 1).max() < tolerance
    assert posterior.series["cases"][:, :, -1].std() == pytest.approx((variance[-1] + 0.25) ** 0.5, rel=tolerance)
    assert "one point" in posterior.evidence


def test_free_parameters_are_integrated_over():
    posterior, exact = Particle().run(PROBLEM, Run()), linear_gaussian.exact(PROBLEM)
    assert abs(posterior.evidence.log - exact["log_evidence"]) < 4 * posterior.evidence.se < 0.3
    error = exact["log_scale_sd"] / posterior.diagnostics["effective_paths"] ** 0.5
    assert np.log(posterior.parameters["scale"]).mean() == pytest.approx(exact["log_scale_mean"], abs=4 * error)
    assert not posterior.notices


def test_a_filter_that_loses_the_data_says_so():
    jumped = {"cases": PROBLEM.series.observed["cases"] + 40 * (np.arange(32) == 20)}
    posterior = Particle().run(replace(PROBLEM, series=PROBLEM.series._replace(observed=jumped)), Run())
    assert {notice.code for notice in posterior.notices if notice.level == "unreliable"} >= {"few-paths"}
    assert "disagree" in posterior.evidence


def test_discrete_sites_and_partly_missing_vectors_match_forward_backward():
    problem = support.problem()
    posterior, (log_likelihood, rt) = Particle().run(problem, Run()), support.exact(problem)
    assert abs(posterior.evidence.log - log_likelihood) < 4 * posterior.evidence.se < 0.1
    assert np.abs(posterior.series["rt"].mean(axis=(0, 1)) - rt).max() < 4 * 0.35 / 1500**0.5
    assert posterior.series["cases"].shape == (8, 250, 9, 2)


def test_zero_weights_give_minus_infinity_and_the_date():
    problem = support.problem()
    problem.series.observed["cases"][4, 0] = np.inf
    with pytest.raises(InferenceError, match="1970-01-05.*-inf"):
        Particle().run(problem, Run())
    filtered = run_filter(problem.dynamics, problem.series, None, jax.random.key(0), Method(10))
    assert (filtered.log_likelihood, filtered.failed_at) == (-np.inf, 4)
    assert np.isfinite(filtered.weights).all()


def test_only_a_recording_pass_needs_memory_for_each_step_and_the_estimate_knows_how_much():
    long = linear_gaussian.problem(steps=200)

    def needed(record):
        def one(key):
            return run_filter(long.dynamics, long.series, 0.7, key, Method(10_000), record=record)

        found = jax.jit(one).lower(jax.random.key(0)).compile().memory_analysis()
        return (found.temp_size_in_bytes + found.output_size_in_bytes) / 10_000

    with jax.enable_x64(True):
        assert needed(False) < memory.bytes_per_particle(long.dynamics, long.series, record=False) < 202
        assert needed(True) == pytest.approx(memory.bytes_per_particle(long.dynamics, long.series, record=True), 0.2)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"particles": 10**12}, r"need about [\d,.]+ GB.*at most"),
        ({"parameters": {"scael": 1.0}}, "Did you mean 'scale'"),
        ({"parameters": {"scale": -1.0}}, "outside the range"),
        ({"parameters": {"scale": [1.0, 2.0]}}, "shape"),
    ],
)
def test_bad_settings_are_refused_before_the_run(settings, message):
    with pytest.raises(InputError, match=message):
        Particle(**settings).run(PROBLEM, Run())


def test_the_kernel_lowers_for_cuda_without_host_callbacks():
    problem = support.problem()
    with jax.enable_x64(True):
        kernel = jax.jit(lambda key: Particle(particles=64, draws=4).fit(key, problem).draw.outputs)
        assert "gpu_callback" not in jax.export.export(kernel, platforms=["cuda"])(jax.random.key(0)).mlir_module()


ON_DEVICES = """
import json, jax
from rtjax.inference.particle import Particle, engine
from rtjax.contracts.components import Run
from tests import linear_gaussian

used, smooth = [], engine.smooth

def watched(*args):
    result = smooth(*args)
    used.append(sorted(device.id for device in result[1].log_likelihood.devices()))
    return result

engine.smooth = watched
logs = [
    Particle(chains=chains, particles=500).run(linear_gaussian.problem(), Run()).diagnostics["log_likelihood"]
    for chains in (1, 2)
]
print(json.dumps([logs, sorted(used)]))
"""


def test_particles_and_chains_shard_over_devices_with_the_same_result():
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    root = Path(__file__).parents[2]
    logs, used = json.loads(subprocess.check_output([sys.executable, "-c", ON_DEVICES], env=env, cwd=root))
    assert used == [[0], [0, 1], [1]]
    here = [Particle(chains=n, particles=500).run(PROBLEM, Run()).diagnostics["log_likelihood"] for n in (1, 2)]
    assert logs == pytest.approx(here, abs=1e-9)

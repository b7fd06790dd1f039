"""Time one likelihood pass of the generic bootstrap filter on the model sir, beside two other packages.

    python -m venv a && a/bin/pip install particles
    python -m venv b && b/bin/pip install pypomp
    python inference/particle_speed.py --particles-python a/bin/python --pypomp-python b/bin/python

All filters take 26 simulated weeks in daily steps, in float64, on one core, and resample systematically each week.
They take turns, so that any other load falls on all alike. Their log likelihoods should agree.
"""

import argparse
import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import rtjax
from rtjax.data.reading import read
from rtjax.inference.particle import Method, run_filter

KNOWN = {
    "population": 5e6,
    "infectious_period": 5.0,
    "volatility": 0.05,
    "overdispersion": 0.1,
    "reporting_rate": 0.5,
    "initial_contact_rate": 0.27,
}
FIRST = 1e-4

Pass = Callable[[int], tuple[float, float]]
"""From a seed to the seconds taken and the log likelihood."""


def ours(model: object, data: pd.DataFrame, particles: int) -> Pass:
    problem = model.bind(read(data, model.needs), 0)
    arrays = jax.device_put(jax.tree.map(np.asarray, (problem.dynamics, problem.series, problem.fitted_steps)))
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter

    @jax.jit
    def likelihood(dynamics: object, series: object, steps: int, seed: int) -> jax.Array:
        method = Method(particles, ess_threshold=1.0)
        return run_filter(dynamics, series, dynamics.prior(), jax.random.key(seed), method, steps=steps).log_likelihood

    def one_pass(seed: int) -> tuple[float, float]:
        started = clock()
        value = float(likelihood(*arrays, seed))
        return clock() - started, value

    return one_pass


def peer(python: str, name: str, case: dict) -> tuple[str, Pass]:
    command = [python, str(Path(__file__).with_name("particle_peers.py")), name]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(message: object) -> tuple[float, float]:
        print(json.dumps(message), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return f"{name} {ask(case)}", ask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--particles-python", help="the Python of an environment that has particles")
    parser.add_argument("--pypomp-python", help="the Python of an environment that has pypomp")
    parser.add_argument("--count", type=int, default=5000, help="particles")
    parser.add_argument("--passes", type=int, default=20)
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)

    model = rtjax.models.SIR(**KNOWN, initial_infectious=(FIRST, FIRST), observation="normal", clean=False)
    data = rtjax.simulate(model, days=182)
    case = KNOWN | {"first": FIRST, "particles": given.count, "cases": data["cases"].astype(float).tolist()}
    passes = {"rtjax": ours(model, data, given.count), "rtjax, 10 times as many": ours(model, data, 10 * given.count)}
    pythons = {"particles": given.particles_python, "pypomp": given.pypomp_python}
    passes |= dict(peer(python, name, case) for name, python in pythons.items() if python)

    results = np.array([[one(seed) for one in passes.values()] for seed in range(given.passes + 1)])[1:]
    seconds, logs = np.median(results[:, :, 0], axis=0), results[:, :, 1]
    columns = {"ms": 1e3 * seconds, "ratio": seconds / seconds[0], "log_likelihood": logs.mean(0), "sd": logs.std(0)}
    print(f"{given.count} particles on {jax.devices()[0].device_kind}, jax {jax.__version__}; medians of the passes")
    print(pd.DataFrame(columns, index=list(passes)).round(2).to_string())


if __name__ == "__main__":
    main()

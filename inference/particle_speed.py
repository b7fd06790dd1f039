"""Time one pass of the bootstrap filter beside NumPy and two other packages.

    python -m venv a && a/bin/pip install particles
    python -m venv b && b/bin/pip install pypomp
    python inference/particle_speed.py --particles-python a/bin/python --pypomp-python b/bin/python

The model sir takes 26 simulated weeks, and Consett's measles 42 weeks, both in daily steps. All filters run on one
core, in float64 unless they say otherwise, and resample systematically each week (``log_likelihood`` only
when it must). They take turns, so that any other load falls on all alike. Their log likelihoods should agree.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import rtjax
from rtjax.inference import parallel
from rtjax.inference.particle import Method, run_filter
from rtjax.inference.particle.statics import at_values

ROOT = Path(__file__).resolve().parents[1]
KNOWN = {
    "population": 5e6,
    "infectious_period": 5.0,
    "volatility": 0.05,
    "overdispersion": 0.1,
    "reporting_rate": 0.5,
    "initial_contact_rate": 0.27,
}
FIRST = 1e-4
CONSETT = {"beta": 3.788052948, "rho": 0.0578516364, "eta": 0.58846154}

Pass = Callable[[int], tuple[float, float]]
"""From a seed to the seconds taken and the log likelihood."""


def ours(model: object, data: pd.DataFrame, parameters: dict, particles: int) -> dict[str, Pass]:
    """The compiled filter alone, as the engines run it and as the peers are timed; and the whole call."""
    problem, method = rtjax.bind(data, model), Method(particles, ess_threshold=1.0)
    with jax.enable_x64(True):
        arrays = jax.device_put(jax.tree.map(np.asarray, (problem.dynamics, problem.series, parameters)))

    @parallel.kernel
    def compiled(dynamics: object, series: object, values: dict, seed: int) -> jax.Array:
        return run_filter(
            dynamics, series, at_values(dynamics, values)[0].value, jax.random.key(seed), method
        ).log_likelihood

    def alone(seed: int) -> float:
        with jax.enable_x64(True):
            return float(compiled(*arrays, seed))

    whole = partial(rtjax.log_likelihood, data, model, parameters, particles)
    return {"rtjax": timed(alone), "rtjax.log_likelihood": timed(whole)}


def timed(estimate: Callable[[int], float]) -> Pass:
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter

    def one_pass(seed: int) -> tuple[float, float]:
        started = clock()
        value = estimate(seed)
        return clock() - started, value

    return one_pass


def peer(python: str, name: str, case: dict) -> tuple[str, Pass]:
    command = [python, str(Path(__file__).with_name("particle_peers.py")), name]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(message: object) -> tuple[float, float]:
        print(json.dumps(message), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return f"{name} {ask(case)}{'' if case['float64'] else ', float32'}", ask


def race(model: object, data: pd.DataFrame, parameters: dict, case: dict, given: argparse.Namespace) -> None:
    case = case | {"particles": given.count, "cases": data["cases"].astype(float).tolist(), "float64": True}
    passes = ours(model, data, parameters, given.count)
    pythons = {"numpy": sys.executable, "particles": given.particles_python, "pypomp": given.pypomp_python}
    passes |= dict(peer(python, name, case) for name, python in pythons.items() if python)
    if given.pypomp_python and case["model"] == "consett":  # in float32 its pass of sir gives NaN
        passes |= dict([peer(given.pypomp_python, "pypomp", case | {"float64": False})])

    results = np.array([[one(seed) for one in passes.values()] for seed in range(given.passes + 1)])[1:]
    seconds, logs = np.median(results[:, :, 0], axis=0), results[:, :, 1]
    columns = {"ms": 1e3 * seconds, "ratio": seconds / seconds[0], "log_likelihood": logs.mean(0), "sd": logs.std(0)}
    print(f"\n{case['model']}\n{pd.DataFrame(columns, index=list(passes)).round(2).to_string()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--particles-python", help="the Python of an environment that has particles")
    parser.add_argument("--pypomp-python", help="the Python of an environment that has pypomp")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data", help="holds pomp/consett.csv")
    parser.add_argument("--count", type=int, default=5000, help="particles")
    parser.add_argument("--passes", type=int, default=20)
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(f"{given.count} particles on {jax.devices()[0].device_kind}, jax {jax.__version__}; medians of the passes")

    model = rtjax.models.SIR(**KNOWN, initial_infectious=(FIRST, FIRST), observation="normal", clean=False)
    race(model, rtjax.simulate(model, days=182), {}, KNOWN | {"model": "sir", "first": FIRST}, given)
    if (file := given.data / "pomp/consett.csv").is_file():
        model = runpy.run_path(str(ROOT / "examples/consett.py"))["Consett"]()
        race(model, pd.read_csv(file)[:42], CONSETT, CONSETT | {"model": "consett"}, given)
    else:
        print(f"\n{file} is absent, so Consett was left out.")


if __name__ == "__main__":
    main()

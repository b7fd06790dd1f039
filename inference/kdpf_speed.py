"""Time and memory of kdpf on Ashford: as it is, with a hundred times the cases, and on JAX's own samplers.

python inference/kdpf_speed.py [--particles 40000] [--only ashford|samplers]
"""

import argparse
import os
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import rtjax
from rtjax.planning.plans import make_plan
from rtjax.statespace import samplers

ROOT = Path(__file__).resolve().parents[1]
CONFIG = ROOT / "models" / "lamprinakou2022" / "ashford.toml"


def seconds(call: Callable[[], Any]) -> tuple[float, float]:
    """On the clock, and of CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


def timed_fit(label: str, cases: pd.DataFrame, settings: dict[str, Any], *, first: bool = False) -> float:
    """The compiled step serves any number of weeks, so a ``first`` fit of three compiles it."""
    options: dict[str, Any] = {"config": CONFIG, "progress": False}
    if first:
        short = settings | {"engine.chains": 1}
        wall, cpu = seconds(lambda: rtjax.fit(cases, settings=short, end="2022-01-08", **options))
        print(f"{'  compiling, with three weeks':<40}{wall:7.1f} s {cpu:7.1f} CPU s", flush=True)
    wall, cpu = seconds(lambda: rtjax.fit(cases, settings=settings, **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kB
    print(f"{label:<40}{wall:7.1f} s {cpu:7.1f} CPU s, peak so far {peak:.2f} GB", flush=True)
    return cpu


def ashford(folder: Path, particles: int, stock: bool) -> None:
    cases, settings = rtjax.datasets.load("ashford", folder), {"engine.particles": particles}
    timed_fit("four replicates", cases, settings, first=True)
    settings["engine.chains"] = 1
    own = timed_fit("one replicate", cases, settings)
    people = {group: 100 * size for group, size in make_plan(config=CONFIG).model.population.to_plain().items()}
    large = timed_fit(
        "100 times the cases", cases.assign(cases=100 * cases["cases"]), settings | {"population": people}
    )
    print(f"100 times the cases cost {large / own:.2f} times the CPU")
    if stock:
        jax.clear_caches()
        with mock.patch.object(samplers, "normals_needed", return_value=None):
            slow = timed_fit("stock samplers", cases, settings, first=True)
        print(f"JAX's samplers cost {slow / own:.1f} times the CPU")


def draws() -> None:
    key, values = jax.random.key(0), np.random.default_rng(0).uniform(0.5, 40, 160_000).astype(np.float32)
    pairs = {"poisson": (samplers.poisson, jax.random.poisson), "gamma": (samplers.gamma, jax.random.gamma)}
    for name, functions in pairs.items():
        ours, stock = (
            1e9 * min(seconds(lambda f=f: f(key, values).block_until_ready())[1] for _ in range(4)) / len(values)
            for f in map(jax.jit, functions)
        )
        print(f"{name}: {ours:.0f} CPU ns a draw, against {stock:.0f} for jax.random ({stock / ours:.0f} times)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("RTJAX_DATA", ROOT.parent / "shared" / "data"))
    parser.add_argument("--particles", type=int, default=40_000)
    parser.add_argument("--only", choices=["ashford", "samplers"])
    parser.add_argument("--no-stock", action="store_true", help="skip the slow fit on JAX's samplers")
    options = parser.parse_args()
    if options.only != "samplers":
        ashford(options.data, options.particles, not options.no_stock)
    if options.only != "ashford":
        draws()


if __name__ == "__main__":
    main()

"""The speed of the default fit: against stock NumPyro NUTS, by the length of the series, and as a whole command."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median
from renewal_cases import EXAMPLE_TIMES, parser

import rtjax
from rtjax.data.reading import read
from rtjax.inference import arviz_calls
from rtjax.statespace import generative

MODEL = rtjax.models.Renewal(**EXAMPLE_TIMES)


def example(given: Namespace) -> Path:
    return given.data / "epinow2" / "example_confirmed.csv"


def compiled_fit(data: object) -> float:
    """The median CPU seconds of ``rtjax.fit``, reading included, once it is compiled."""
    seconds = []
    for seed in range(6):
        started = time.process_time()
        rtjax.fit(data, MODEL, seed=seed)
        seconds.append(time.process_time() - started)
    return float(np.median(seconds[1:]))


def stock(given: Namespace) -> None:
    """One chain of NumPyro's NUTS on the same program, without padding; its cost is scaled to an Rt ESS of 1,000."""
    problem = MODEL.bind(read(example(given), MODEL.needs), 14)
    series = jax.tree.map(lambda leaf: leaf[: len(problem.days)], problem.series)
    with jax.enable_x64(True):
        kernel = NUTS(lambda: generative.program(problem.dynamics, series), init_strategy=init_to_median)
        sampler = MCMC(kernel, num_warmup=given.warmup, num_samples=given.draws, progress_bar=False)
        started = time.process_time()
        sampler.run(jax.random.key(0), extra_fields=("num_steps",))
        rt = np.asarray(sampler.get_samples()["rt"])[None, :, : problem.fitted_steps]
        seconds = time.process_time() - started
    ess, steps = arviz_calls.ess(rt), np.asarray(sampler.get_extra_fields()["num_steps"]).mean()
    per_draw = seconds / (given.warmup + given.draws)
    ours = compiled_fit(example(given))
    print(f"Stock NUTS: {seconds:.0f} CPU s, {steps:.0f} steps a draw. laplace: {ours:.2f} CPU s.")
    for name, found in (("lowest", ess.min()), ("median", np.median(ess))):
        needed = per_draw * given.draws * 1000 / found
        print(
            f"  {name} Rt ESS {found:.0f}; 1,000 takes {needed:.0f} s without warm-up: {needed / ours:.0f} times ours"
        )


def precision(given: Namespace) -> None:
    """The effective sample size of the default fit, from how much its mean Rt varies between seeds."""
    fits = (rtjax.fit(example(given), MODEL, seed=seed) for seed in range(30))
    draws = np.array([np.concatenate(fit.posterior.series["rt"])[:, :130] for fit in fits])
    ess = draws.var(axis=1).mean(axis=0) / draws.mean(axis=1).var(axis=0, ddof=1)
    print(f"Rt ESS over 30 seeds: median {np.median(ess):.0f}, lowest {ess.min():.0f}")


def waves(days: int) -> pd.DataFrame:
    mean = 300 * np.exp(np.sin(np.arange(days) / 20))
    cases = np.random.default_rng(0).negative_binomial(30, 30 / (30 + mean))
    return pd.DataFrame({"date": pd.date_range("2000-01-01", periods=days), "cases": cases})


def length(given: Namespace) -> None:
    short, long = compiled_fit(waves(130)), compiled_fit(waves(1300))
    print(f"130 days: {short:.2f} CPU s; 1,300 days: {long:.2f} ({long / short:.1f} times).")


def longest(given: Namespace) -> None:
    """Twenty years, which is the most that is read."""
    fit = rtjax.fit(waves(7300), MODEL, seed=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time():.0f} CPU s with compiling, and {peak:.2f} GB. Reliable: {fit.reliable}.")
    print(fit.diagnostics)


def command(given: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = pd.read_csv(example(given))
        longer = pd.concat([table, pd.DataFrame({"date": [f"2020-07-0{day}" for day in range(1, 6)], "confirm": 180})])
        longer.to_csv(f"{folder}/longer.csv", index=False)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in EXAMPLE_TIMES.items()]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        program = Path(sys.executable).with_name("rtjax")
        for label, file in (("first", example(given)), ("second", example(given)), ("longer", f"{folder}/longer.csv")):
            started = time.perf_counter()
            line = [program, "fit", file, *flags, "--out", f"{folder}/out"]
            subprocess.run(line, env=environment, check=True, capture_output=True)
            print(f"Whole command, {label}: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stock, precision, length, longest, command)}
    options = parser(__doc__)
    options.add_argument("part", choices=parts)
    options.add_argument("--warmup", type=int, default=200, help="of stock NUTS")
    options.add_argument("--draws", type=int, default=200, help="of stock NUTS")
    arguments = options.parse_args()
    parts[arguments.part](arguments)

"""How far each approximate engine is from the exact pmmh, on data simulated from the small calibration models.

A second run of pmmh with another seed shows how much of a distance is Monte Carlo error.
"""

import argparse

import numpy as np
import pandas as pd
from calibration_models import PROBLEMS, simulated

from rtjax.cli.cache import use_compile_cache
from rtjax.contracts.components import Run
from rtjax.core import registry

ENGINES = {"counts": ("pmmh", "laplace", "ekf", "mixture", "kdpf", "svi"), "branching": ("pmmh", "kdpf", "svi")}
PARAMETER = {"counts": "volatility", "branching": "r0"}


def apart(draws: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """Of (chain, draw, ...): the distance between the medians in exact sds, and the ratio of the sds."""
    sd = exact.std(axis=(0, 1))
    shift = np.abs(np.median(draws, axis=(0, 1)) - np.median(exact, axis=(0, 1))) / sd
    return float(np.mean(shift)), float(np.mean(draws.std(axis=(0, 1)) / sd))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    use_compile_cache()
    rows = []
    for model, engines in ENGINES.items():
        template, name = PROBLEMS[model](), PARAMETER[model]
        for seed in range(runs):
            problem, steps = simulated(template, seed)[0], template.fitted_steps
            exact = registry.engine_class("pmmh")().run(problem, Run(runs + seed))
            for engine in engines:
                fast = registry.engine_class(engine)().run(problem, Run(seed))
                # mixture does not smooth, so only its last day has the same target.
                days = slice(steps - 1 if engine == "mixture" else 0, steps)
                rt = apart(*(each.series["rt"][:, :, days] for each in (fast, exact)))
                rows.append((model, engine, *rt, *apart(fast.parameters[name], exact.parameters[name])))
    table = pd.DataFrame(rows, columns=["model", "engine", "rt_shift", "rt_sd", "parameter_shift", "parameter_sd"])
    print(table.groupby(["model", "engine"], sort=False).mean().round(2).to_string())


if __name__ == "__main__":
    main()

"""The compiled filters against their NumPy test oracles, and their cost as the series grows. In CPU seconds.

python inference/filter_speed.py
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import rtjax
from rtjax.inference import EKF, Mixture
from rtjax.models import SIRD, SwitchingSIR

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
oracles, support = (import_module(f"tests.filters.{name}") for name in ("oracles", "support"))

POPULATION = 1e7


def seconds(work: Callable[[], Any], repeats: int) -> float:
    """The least of several runs, so never one that compiles."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        jax.block_until_ready(work())
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", default="128,256,512", help="NumPy and whole fits run at the first length only")
    lengths = [int(days) for days in parser.parse_args().days.split(",")]
    sird, switching = SIRD(population=POPULATION), SwitchingSIR(population=POPULATION, **support.GRIDS)
    cases = {
        "ekf": (sird, EKF(), {"numpy": oracles.ekf}),
        "mixture, 5 components": (
            switching,
            Mixture(components=5),
            {
                "numpy": partial(oracles.mixture, components=5),
                "sparse_numpy": partial(oracles.mixture, components=5, sparse=True),
            },
        ),
        "mixture, 20 components": (switching, Mixture(), {"numpy": partial(oracles.mixture, components=20)}),
    }
    rows = []
    for name, (model, engine, plain) in cases.items():
        for days in lengths if name != "mixture, 20 components" else lengths[:1]:
            data = sird.simulate("lockdown", days + 1, seed=0)
            problem = support.bound(model, data)
            with jax.enable_x64(True):
                compiled = seconds(partial(support.all_steps, jax.device_put(engine.task(problem))), 6)
            row = {"filter": name, "days": days, "compiled": compiled, "ms_a_day": 1000 * compiled / days}
            if days == lengths[0]:
                for label, oracle in plain.items():
                    row[label] = seconds(partial(oracle, problem), 1 if "20" in name else 2)
                    row[f"{label}_ratio"] = row[label] / compiled
                row["whole_fit"] = seconds(partial(rtjax.fit, data, model, engine=engine, progress=False), 2)
                saved = rtjax.fit(data[:-1], model, engine=engine, progress=False)
                row["update"] = seconds(partial(saved.update, data[-1:]), 2)
            rows.append(row)
    print(
        jax.devices()[0].platform,
        pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format, na_rep=""),
        sep="\n",
    )


if __name__ == "__main__":
    main()

"""Fit the eight settings of Spannaus et al. (2021), and make the paper's tables, its figures and its forecast.

    python models/spannaus2021/study.py --out spannaus --repeats 2

Fits that are already in the output folder are kept, and a killed one resumes.
"""

import argparse
import os
from pathlib import Path

import figures
import pandas as pd
import tables

import rtjax
from rtjax.cli.cache import use_compile_cache

HERE = Path(__file__).resolve().parent
SHORT = {"engine.draws": 100, "engine.ess": 100, "engine.warmup": 384, "engine.max_iterations": 2048}
"""A repeat is wanted only for its evidence, which needs far fewer iterations than the posterior does."""


def arguments() -> argparse.Namespace:
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds spannaus/")
    parser.add_argument("--out", type=Path, default=Path("rtjax-spannaus2021"))
    parser.add_argument("--states", nargs="+", choices=tables.STATES, default=tables.STATES)
    parser.add_argument("--repeats", type=int, default=0, help="short runs with other seeds, to check the evidence")
    return parser.parse_args()


def fitted(data: pd.DataFrame, name: str, seed: int, out: Path) -> rtjax.Fit:
    folder = out / (f"{name}-repeat-{seed}" if seed else name)
    if not (folder / "run.json").exists():
        settings = SHORT if seed else {}
        fit = rtjax.fit(
            data, config=HERE / f"{name}.toml", seed=seed, settings=settings, checkpoints=out / "checkpoints"
        )
        fit.save(folder, report=False)
        print(folder.name, fit.evidence[:2], fit.diagnostics, flush=True)
    return rtjax.load(folder)


def main() -> None:
    given = arguments()
    use_compile_cache()
    data = {state: rtjax.datasets.load(f"spannaus2021-{state}", given.data) for state in given.states}
    settings = [(state, model) for model in tables.MODELS for state in given.states]
    runs = [
        {(state, model): fitted(data[state], f"{state}-{model}", seed, given.out) for state, model in settings}
        for seed in range(given.repeats + 1)
    ]
    fits = dict(sorted(runs[0].items(), key=lambda item: given.states.index(item[0][0])))
    made = {
        "table-1-diagnostics": tables.diagnostics(fits, given.out),
        "table-2-evidence": tables.evidence(fits, runs[1:]),
        "table-3-mcse": tables.standard_errors(fits),
        "forecast": tables.forecast(fits, data),
    }
    for name, table in made.items():
        table.to_csv(given.out / f"{name}.csv", index=False)
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.6g}'.format)}")
    figures.draw_all(fits, data, made["forecast"], given.out)


if __name__ == "__main__":
    main()

"""Simulation-based calibration of any engine (Talts et al. 2018), with rank plots.

    python inference/calibration.py --engine pmmh --model counts --runs 200 --set draws=100 --set warmup=128

Each run draws the truth from the prior, simulates data, fits them, and ranks the truth among the draws. An exact
engine gives uniform ranks. Finished runs are kept in the output folder, so a larger --runs adds to them.
"""

import argparse
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from calibration_models import PROBLEMS, simulated
from matplotlib.figure import Figure
from scipy import stats

from rtjax import InferenceError
from rtjax.cli.cache import use_compile_cache
from rtjax.cli.options import pairs
from rtjax.contracts.components import Run
from rtjax.core import registry
from rtjax.core.settings import build
from rtjax.statespace.protocol import Problem

RANKS, BINS = 50, 10
"""The truth is ranked among 49 draws, taken far enough apart to be nearly independent."""


def one_run(template: Problem, engine: Any, seed: int) -> dict[str, float]:
    """The ranks of the scalar parameters, and of Rt on the first, middle, last and last forecast day."""
    problem, truth = simulated(template, seed)
    try:
        posterior = engine.run(problem, Run(seed))
    except InferenceError:
        return {"seed": seed, "failed": 1, "unreliable": 0}
    ranked = {name: (draws, truth[name]) for name, draws in posterior.parameters.items() if draws.ndim == 2}
    last = template.fitted_steps - 1
    for label, step in {"first": 0, "middle": last // 2, "last": last, "forecast": len(template.days) - 1}.items():
        ranked[f"rt {label}"] = posterior.series["rt"][:, :, step], truth["rt"][step]
    rng = np.random.default_rng(seed)
    ranks = {name: rank(*pair, rng) for name, pair in ranked.items() if not name.startswith("_")}
    return {
        "seed": seed,
        "failed": 0,
        "unreliable": int(any(n.level == "unreliable" for n in posterior.notices)),
    } | ranks


def rank(draws: np.ndarray, truth: float, rng: np.random.Generator) -> int:
    """Ties, which a discrete quantity has, are broken at random."""
    thinned = draws.ravel()[np.linspace(0, draws.size - 1, RANKS - 1).astype(int)]
    return int(np.sum(thinned < truth) + rng.integers(np.sum(thinned == truth) + 1))


def report(ranks: pd.DataFrame, title: str, picture: Path) -> pd.DataFrame:
    """Draw each histogram with the band that holds 99% of uniform bins, and test it for uniformity."""
    columns = min(4, ranks.shape[1])
    rows = -(-ranks.shape[1] // columns)
    figure = Figure((2.6 * columns, 2 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    found = []
    for place, (name, values) in enumerate(ranks.items(), 1):
        counts = np.bincount(values.astype(int) * BINS // RANKS, minlength=BINS)
        inside = ((values >= 0.1 * RANKS) & (values < 0.9 * RANKS)).mean()
        found.append({"quantity": name, "p_uniform": stats.chisquare(counts).pvalue, "coverage_80": inside})
        axes = figure.add_subplot(rows, columns, place, title=name, xticks=[], xlabel="rank of the truth")
        axes.axhspan(*stats.binom.interval(0.99, len(values), 1 / BINS), color="0.9")
        axes.bar(range(BINS), counts, width=0.9)
    figure.savefig(picture, dpi=80)
    return pd.DataFrame(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--engine", choices=registry.ENGINES, required=True)
    parser.add_argument("--model", choices=PROBLEMS, default="counts")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="a setting of the engine")
    parser.add_argument("--out", type=Path, default=Path("rtjax-calibration"))
    given = parser.parse_args()
    use_compile_cache()
    engine = build(registry.engine_class(given.engine), pairs("--set", "KEY=VALUE", given.set))
    template, name = PROBLEMS[given.model](), f"{given.engine}-{given.model}"

    given.out.mkdir(parents=True, exist_ok=True)
    file = given.out / f"{name}-{hashlib.sha256(repr(engine).encode()).hexdigest()[:8]}.csv"
    rows = pd.read_csv(file).to_dict("records") if file.exists() else []
    for seed in range(len(rows), given.runs):
        rows.append(one_run(template, engine, seed))
        pd.DataFrame(rows).to_csv(file, index=False)

    table = pd.DataFrame(rows[: given.runs])
    print(f"{name}: {len(table)} runs, {table['failed'].sum()} failed, {table['unreliable'].sum()} marked unreliable")
    ranks = table[table["failed"] == 0].drop(columns=["seed", "failed", "unreliable"])
    if len(ranks):
        title = f"{given.engine} on {given.model}, {len(ranks)} simulated data sets"
        print(report(ranks, title, given.out / f"{name}.png").round(3).to_string(index=False))


if __name__ == "__main__":
    main()

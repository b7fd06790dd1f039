"""The paper's Table 1 and Figure 3, on simulated programmes, with the model renewal in the place of EpiNow."""

import itertools
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import scoring

import rtjax

SIZES = {
    "longitudinal": (0.005, 0.01, 0.02, 0.05),
    "cross-sectional": (0.0005, 0.001, 0.002, 0.005),
    "uniform": (0.01, 0.02, 0.05, 0.1),
}
TESTS = ("pcr", "serology")


def programmes(instances: int, every: int) -> Iterator[tuple[int, tuple[str, str, int], Any, pd.DataFrame]]:
    """Each one's seed; its scenario, test and size; its model; and its simulated data."""
    shared = tomllib.loads(Path(__file__).with_name("programme.toml").read_text())["model"]
    del shared["name"]
    cells = itertools.product(range(instances), rtjax.models.Screening.scenarios, TESTS, SIZES, range(4))
    for seed, (_, scenario, test, design, size) in list(enumerate(cells))[::every]:
        own = {"test": test, "design": design, "tested_fraction": SIZES[design][size], "test_delay": "gamma:3,2"}
        model = rtjax.models.Screening(**shared | own)
        yield seed, (scenario, test, size), model, rtjax.simulate(model, scenario=scenario, seed=seed)


def calibration(scores: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
    for (test, design), axis in zip(itertools.product(TESTS, SIZES), axes.flat, strict=True):
        axis.plot([0, 100], [0, 100], "--", color="grey")
        for method, rows in scores[(scores["test"] == test) & (scores["design"] == design)].groupby(
            "method", sort=False
        ):
            label = f"screening ({method})" if method in scoring.SCREENING else method
            axis.plot(scoring.LEVELS, 100 * rows.filter(like="inside_").mean(), marker=".", label=label)
        axis.set_title(f"{test}, {design}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("Level of the central interval (%)")
    figure.supylabel("Simulated days whose true Rt it holds (%)")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = scoring.parser(__doc__, "wilder2020", "wallinga-teunis,cori,renewal,paper-summed,laplace")
    parser.add_argument("--instances", type=int, default=2, help="of each of the 48 settings; the paper has 100")
    parser.add_argument("--every", type=int, default=1, help="use only every so many of the simulated programmes")
    given = parser.parse_args()
    parts = []
    for seed, (scenario, test, size), model, data in programmes(given.instances, given.every):
        for method in given.methods:
            rows = scoring.scored(str(seed), data, model, method, given.out)
            parts.append(rows.assign(scenario=scenario, test=test, size=size + 1))

    scores = pd.concat(parts, ignore_index=True)
    by_series = scores.groupby(["scenario", "design", "method", "test", "size", "series"], sort=False)["error"].mean()
    cell = by_series.groupby(level=list(range(5)), sort=False).agg(lambda x: f"{x.mean():.2f} ± {x.std():.2f}")
    table = cell.unstack(["test", "size"])
    table.to_csv(given.out / "table1.csv")
    print(f"Mean absolute error of Rt, by test and by size from least to most: {SIZES}\n{table.to_string()}")
    pooled = scores.pivot_table("error", ["scenario", "test", "design"], "method")
    print(f"\nOver all sizes\n{pooled.round(3).to_string()}\n\n{scoring.overall(scores).round(3).to_string()}")
    calibration(scores, given.out / "calibration.png")


if __name__ == "__main__":
    main()

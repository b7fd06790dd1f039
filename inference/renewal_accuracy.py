"""The default renewal fit against known truths, and against EpiNow2 on its example."""

from pathlib import Path

import numpy as np
import pandas as pd
from renewal_cases import EXAMPLE_TIMES, TIMES, benchmark, parser, rt_of, score

import rtjax


def simulated(data: Path) -> None:
    rows = []
    for name, series in benchmark(data).items():
        fit = rtjax.fit(series[["date", "cases"]], **TIMES)
        shape, level, _ = name.split("-")
        found = score(rt_of(fit), series["true_rt"].to_numpy())
        rows.append({"shape": shape, "level": level, **found, "chains": fit.diagnostics["method"] == "chains"})
    table = pd.DataFrame(rows)
    print(table.groupby("level").agg({"error": "mean", "coverage_90": "mean", "chains": "mean"}).round(4))
    print(table.groupby(["level", "shape"])[["error", "coverage_90"]].mean().round(3))


def gostic(data: Path) -> None:
    folder = data / "gostic_simulated"
    table = pd.read_csv(folder / "gostic_toy_rt.csv")
    cases = pd.DataFrame({"day": table["time"], "cases": table["obs_incidence"]})
    fit = rtjax.fit(cases, generation_time=folder / "sir_gt_pmf.csv", delay="fixed:0")
    print("Gostic, all days:", score(rt_of(fit), table["true_rt"].to_numpy()))


def rteval(data: Path) -> None:
    folder = data / "rteval_simulated"
    table = pd.read_csv(folder / "cases.csv").dropna()
    fit = rtjax.fit(
        pd.DataFrame({"day": table["day"], "cases": table["daily_reports"]}),
        generation_time=folder / "generation.csv",
        delay=folder / "reporting_delay.csv",
        settings={"incubation": folder / "incubation.csv"},
    )
    rt, truth = rt_of(fit), pd.read_csv(folder / "rt.csv")["Rt"].to_numpy()
    print("RtEval, all days:", score(rt, truth), "first week:", rt["median"][:7].round(2).tolist())


def epinow2(data: Path) -> None:
    ours = rt_of(rtjax.fit(data / "epinow2" / "example_confirmed.csv", **EXAMPLE_TIMES))["median"].to_numpy()
    theirs = pd.read_csv(data.parent / "reference" / "epinow2_example_rt.csv")["q50"].to_numpy()[: len(ours)]
    print(
        f"Mean distance from EpiNow2's median, without 14 days at each end: {np.abs(ours - theirs)[14:-14].mean():.4f}"
    )


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    for part in (simulated, gostic, rteval, epinow2):
        part(given.data)

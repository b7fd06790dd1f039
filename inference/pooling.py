"""What pooling gains and costs on simulated regions, how far it is from nuts, and how its time grows."""

import tempfile
import time
from argparse import Namespace

import numpy as np
import pandas as pd
from pooling_cases import TIMES, regions
from renewal_cases import parser

import rtjax

SMALL, LARGE = 5.0, 200.0  # cases a day
SHARING = {"a shared trend": {"shared": 0.15, "own": 0.03}, "nothing shared": {"shared": 0.0, "own": 0.15}}


def estimates(table: pd.DataFrame, **options: object) -> pd.DataFrame:
    """Of each region and, if they are pooled, of their total, beside the truth."""
    with tempfile.TemporaryDirectory() as folder:
        data = table[["region", "date", "cases"]]
        batch = rtjax.batch(data, by="region", out=folder, horizon=0, **TIMES, **options)
        if not batch.ok:
            print(batch.status.query("status != 'ok'")[["series", "reason"]].to_string())
        if "engine" in options:
            print({name: batch.load(name).diagnostics for name in batch.status["series"]})
        total = [batch.pooled().estimates().assign(series="total")] if options.get("pool") and batch.ok else []
        found = pd.concat([batch.estimates(), *total]).query("variable == 'rt'")
    pressure = (table["true_infections"] / table["true_rt"]).groupby(table["date"]).sum()
    whole = (
        (table.groupby("date")["true_infections"].sum() / pressure)
        .rename("true_rt")
        .reset_index()
        .assign(region="total")
    )
    return found.merge(pd.concat([table, whole]).rename(columns={"region": "series"}), "left", ["series", "date"])


def accuracy(given: Namespace) -> None:
    """Eight small regions and four large ones, for 90 days."""
    for name, sizes in SHARING.items():
        rows = []
        for seed in range(10, 10 + given.seeds):  # the priors were chosen on seeds 0 to 2
            table = regions([SMALL] * 8 + [LARGE] * 4, 90, seed, **sizes)
            for pool in (False, True):
                rt = estimates(table, pool=pool, settings={"engine.draws": 1000}).dropna(subset="true_rt")
                size = np.select([rt["series"] < "r008", rt["series"] < "total"], ["small", "large"], "total")
                inside = rt["true_rt"].between(rt["lower_90"], rt["upper_90"])
                error = (rt["median"] - rt["true_rt"]).abs()
                rows.append(rt.assign(size=size, pool=pool, seed=seed, error=error, inside=inside))
        by_seed = pd.concat(rows).groupby(["size", "pool", "seed"])[["error", "inside"]].mean()
        print(name, by_seed.groupby(["size", "pool"]).agg(["mean", "sem"]).round(3), sep="\n", flush=True)


def agreement(given: Namespace) -> None:
    """Four regions of 3 to 30 cases a day, for six weeks."""
    table = regions([3, 6, 12, 30], 42, 0, **SHARING["a shared trend"])
    fast = estimates(table, pool=True)
    sampler = rtjax.inference.NUTS(chains=2, warmup=250, draws=given.draws, acceptance=0.95)
    exact = estimates(table, pool=True, engine=sampler)
    compare(fast, exact)


def weekly(given: Namespace) -> None:
    """Nine weeks of COVID-19 admissions in four US states, from the CDC."""
    table = pd.read_csv(given.data / "covid_hub" / "nine_weeks.csv", dtype={"location": str})
    table = table[table["location"].isin(["06", "36", "41", "56"])].rename(
        columns={"location": "region", "value": "cases"}
    )
    table = table.assign(date=pd.to_datetime(table["date"]), true_rt=np.nan, true_infections=np.nan)
    sampler = rtjax.inference.NUTS(chains=2, warmup=250, draws=given.draws, acceptance=0.95)
    compare(*(estimates(table, pool=True, cumulative=False, **more) for more in ({}, {"engine": sampler})))


def compare(fast: pd.DataFrame, exact: pd.DataFrame) -> None:
    width = (fast["upper_90"] - fast["lower_90"]) / (exact["upper_90"] - exact["lower_90"])
    found = fast.assign(distance=(fast["median"] - exact["median"]).abs() / exact["sd"], width_ratio=width)
    print(found.groupby("series")[["distance", "width_ratio"]].mean().round(3))


def scaling(given: Namespace) -> None:
    """The first batch compiles, and is not counted."""
    seconds = {}
    for count in (2, given.regions, 10 * given.regions):
        table = regions([50.0] * count, 90, 0, **SHARING["a shared trend"])
        started = time.process_time()
        estimates(table, pool=True, settings={"engine.draws": 1000, "engine.nodes": 20})
        seconds[count] = time.process_time() - started
    few, many = seconds[given.regions], seconds[10 * given.regions]
    print(f"{given.regions} regions: {few:.1f} CPU s. Ten times as many: {many:.1f} s, or {many / few:.1f} times.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, agreement, weekly, scaling)}
    options = parser(__doc__)
    options.add_argument("part", choices=parts)
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--draws", type=int, default=400, help="of each chain of nuts")
    options.add_argument("--regions", type=int, default=8)
    arguments = options.parse_args()
    parts[arguments.part](arguments)

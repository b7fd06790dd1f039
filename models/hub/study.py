"""Forecast the European hub's 800 targets from the data as they stood, and score them beside the submitted forecasts.

python models/hub/study.py --out hub --workers 2
"""

import argparse
import os
from pathlib import Path

import pandas as pd

import rtjax
from rtjax.cli.cache import use_compile_cache
from rtjax.cli.options import pairs
from rtjax.evaluation.scores import summarise

HERE = Path(__file__).resolve().parent
TEAMS = ("EuroCOVIDhub-baseline", "epiforecasts-EpiNow2", "EuroCOVIDhub-ensemble")
SUNDAYS = pd.date_range("2021-06-06", periods=20, freq="7D")
"""The last day of data of each Monday's forecast."""
PERIODS = {"first": SUNDAYS[:10], "last": SUNDAYS[10:], "all": SUNDAYS}
SHOWN = ["model", "n", "wis_log", "wis", "coverage_50", "coverage_90", "bias", "mape", "skill_log"]


def arguments() -> argparse.Namespace:
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds euro_hub/")
    parser.add_argument("--out", type=Path, default=Path("rtjax-hub"))
    parser.add_argument("--dates", choices=PERIODS, default="all", help="the first ten are those to tune on")
    parser.add_argument("--every", type=int, default=1, help="use only every Nth date")
    parser.add_argument("--locations", help="such as DE,IT; the default is all ten")
    parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="as for rtjax fit")
    parser.add_argument("--pool", action="store_true", help="fit the countries together")
    parser.add_argument("--workers", type=int)
    return parser.parse_args()


def main() -> None:
    given = arguments()
    use_compile_cache()
    hub = given.data / "euro_hub"
    result = rtjax.backtest(
        hub / "truth_JHU-Incident Cases.csv",
        config=HERE / "europe.toml",
        origins=PERIODS[given.dates][:: given.every],
        by="location",
        pool=given.pool,
        as_of=hub / "truth_as_of",
        others=[hub / team for team in TEAMS],
        where={"location": given.locations.split(",")} if given.locations else None,
        settings=pairs("--set", "KEY=VALUE", given.set),
        workers=given.workers,
    )
    result.save(given.out)
    for period, origins in PERIODS.items():
        scores = result.scores[result.scores["reference_date"].isin(origins)]
        if len(scores) and given.dates in (period, "all"):
            print(f"\n{period.capitalize()} dates, {origins[0].date()} to {origins[-1].date()}")
            print(summarise(scores, [])[SHOWN].round(3).to_string(index=False))
    for by in ("horizon", "location"):
        print(f"\nWIS of log(1 + x) by {by}")
        print(result.summary(by).pivot(index="model", columns=by, values="wis_log").round(3).to_string())
    print(f"\n{len(result.fits)} fits took {result.fits['cpu_seconds'].sum():.0f} CPU seconds.")
    for notice in result.notices:
        print(notice.message)


if __name__ == "__main__":
    main()

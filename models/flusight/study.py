"""Forecast two seasons of FluSight's weekly admissions from the data as they stood, beside the submitted forecasts.

python models/flusight/study.py --out flusight --workers 2
"""

import argparse
import os
import time
from pathlib import Path

import pandas as pd

import rtjax
from rtjax.cli.cache import use_compile_cache
from rtjax.evaluation.scores import KEYS

HERE = Path(__file__).resolve().parent
TEAMS = ("FluSight-ensemble", "UMass-flusion", "FluSight-baseline")
SEASONS = {"2023-24": ("2023-08-01", "2024-07-31"), "2024-25": ("2024-08-01", "2025-07-31")}


def arguments() -> argparse.Namespace:
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds flusight/")
    parser.add_argument("--out", type=Path, default=Path("rtjax-flusight"))
    parser.add_argument("--season", choices=SEASONS, help="the default is both")
    parser.add_argument("--every", type=int, default=2, help="use only every Nth round")
    parser.add_argument("--workers", type=int)
    return parser.parse_args()


def compared(scores: pd.DataFrame) -> pd.DataFrame:
    """On the forecasts that every model made, with the scores also as ratios to the ensemble's."""
    scores = scores[scores["model"].isin(["renewal", *TEAMS])].dropna(subset="wis")
    scores = scores[scores.groupby(list(KEYS))["model"].transform("size") == len(TEAMS) + 1]
    table = scores.groupby("model")[["wis_log", "wis", "coverage_50", "coverage_90"]].mean()
    ratios = (table[["wis_log", "wis"]] / table.loc[TEAMS[0], ["wis_log", "wis"]]).add_suffix("_ratio")
    return table.join(ratios).assign(n=len(scores) // (len(TEAMS) + 1))


def main() -> None:
    given = arguments()
    use_compile_cache()
    hub = given.data / "flusight"
    final, versions = (pd.read_csv(hub / name, dtype={"location": str}) for name in ("target.csv", "as_of.csv.gz"))
    rounds = pd.DatetimeIndex(versions["reference_date"].unique())[:: given.every]
    rounds = rounds if given.season is None else rounds[rounds.slice_indexer(*SEASONS[given.season])]
    started = time.process_time()
    result = rtjax.backtest(
        final[final["location"] != "US"],
        config=HERE / "flu.toml",
        origins=rounds - pd.Timedelta(days=7),
        by="location",
        pool=True,
        settings_table=hub / "locations.csv",
        as_of=versions[versions["location"] != "US"],
        others=[hub / f"{team}.csv.gz" for team in TEAMS],
        workers=given.workers,
    )
    seconds = time.process_time() - started
    result.save(given.out)
    for name, (first, last) in (SEASONS | {"Both": ("2023-08-01", "2025-07-31")}).items():
        if len(scores := result.scores[result.scores["reference_date"].between(first, last)]):
            print(f"\n{name}\n{compared(scores).round(3).to_string()}")
    print(f"\n{len(rounds)} rounds: {result.fits['status'].value_counts().to_dict()}.")
    if given.workers is None:
        print(f"A round took {seconds / len(rounds):.0f} CPU seconds, with reading, compiling and scoring.")
    for notice in result.notices:
        print(notice.message)


if __name__ == "__main__":
    main()

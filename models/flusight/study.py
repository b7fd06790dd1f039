"""Forecast a CDC hub's weekly admissions from the data as they stood, beside the forecasts that were submitted.

python models/flusight/study.py --hub flusight --visits --workers 2
"""

import argparse
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import rtjax
from rtjax.cli.cache import use_compile_cache
from rtjax.evaluation.scores import FLAT, KEYS

HERE = Path(__file__).resolve().parent


class Hub(NamedTuple):
    teams: tuple[str, ...]
    """The ensemble comes first."""
    periods: dict[str, tuple[str, str]]
    """The constants were chosen on the first."""
    times: dict[str, str]


HUBS = {
    "flusight": Hub(
        ("FluSight-ensemble", "UMass-flusion", "FluSight-baseline"),
        {"2023-24": ("2023-08-01", "2024-07-31"), "2024-25": ("2024-08-01", "2025-07-31")},
        {},
    ),
    "covid_hub": Hub(
        ("CovidHub-ensemble",),
        {"Up to 2025-04-12": ("2024-12-01", "2025-04-12"), "After it": ("2025-04-13", "2025-08-31")},
        {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"},
    ),
}


def arguments() -> argparse.Namespace:
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds flusight/ and covid_hub/")
    parser.add_argument("--hub", choices=HUBS, default="flusight")
    parser.add_argument("--out", type=Path, default=Path("rtjax-flusight"))
    parser.add_argument("--season", choices=HUBS["flusight"].periods, help="the default is both")
    parser.add_argument("--every", type=int, default=1, help="use only every Nth round")
    parser.add_argument("--visits", action="store_true", help="add the final shares of emergency visits to the data")
    parser.add_argument("--first-weeks", action="store_true", help="forecast from the first 5 to 12 weeks instead")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="such as forecaster=learned")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    return parser.parse_args()


def read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"location": str}).query("location != 'US'")


def with_visits(versions: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    """Each version gets those up to its own last week."""
    visits = visits.rename(columns={"value": "ed_share"})
    parts = [
        own.merge(visits[visits["date"] <= own["date"].max()], "outer").assign(reference_date=date)
        for date, own in versions.groupby("reference_date")
    ]
    return pd.concat(parts, ignore_index=True)


def compared(scores: pd.DataFrame, teams: tuple[str, ...]) -> pd.DataFrame:
    """On the forecasts that every model made, with the scores also as ratios to the ensemble's."""
    scores = scores[scores["model"].isin(["renewal", *teams])].dropna(subset="wis")
    scores = scores[scores.groupby(list(KEYS))["model"].transform("size") == len(teams) + 1]
    scores = scores.assign(fourfold=np.abs(np.log((scores["median"] + 5) / (scores["observed"] + 5))) > np.log(4))
    table = scores.groupby("model")[["wis_log", "wis", "coverage_50", "coverage_90", "fourfold"]].mean()
    ratios = (table[["wis_log", "wis"]] / table.loc[teams[0], ["wis_log", "wis"]]).add_suffix("_ratio")
    return table.join(ratios).assign(n=len(scores) // (len(teams) + 1))


def extremes(forecasts: pd.DataFrame, final: pd.DataFrame) -> str:
    """The highest forecasts, over 5 more than the highest count from four weeks before their week to four after."""
    counts = final.assign(date=pd.to_datetime(final["date"])).pivot(index="date", columns="location", values="value")
    around = counts.rolling(9, min_periods=1, center=True).max().stack() + 5
    weeks = pd.MultiIndex.from_arrays([pd.to_datetime(forecasts["target_end_date"]), forecasts["location"]])
    ratios = forecasts["value"] / around.reindex(weeks).to_numpy()
    median, upper = (ratios[forecasts["output_type_id"].astype(float) == level].max() for level in (0.5, 0.95))
    return f"Over the counts of the weeks around, the highest median is {median:.1f}, and 95% quantile {upper:.1f}."


def main() -> None:
    given = arguments()
    use_compile_cache()
    folder, hub = given.data / given.hub, HUBS[given.hub]
    final, versions = (read(folder / name) for name in ("target.csv", "as_of.csv.gz"))
    rounds = pd.DatetimeIndex(versions["reference_date"].unique())[:: given.every]
    rounds = rounds if given.season is None else rounds[rounds.slice_indexer(*hub.periods[given.season])]
    options = {"origins": rounds - pd.Timedelta(days=7), "others": [folder / f"{team}.csv.gz" for team in hub.teams]}
    options["as_of"] = with_visits(versions, read(folder / "ed_visits_prop.csv")) if given.visits else versions
    if given.first_weeks:
        options = {"origins": (rounds := pd.DatetimeIndex(sorted(final["date"].unique()))[4:12])}
    started = time.process_time()
    result = rtjax.backtest(
        final,
        config=HERE / "flu.toml",
        by="location",
        pool=True,
        settings=dict(pair.split("=", 1) for pair in given.set),
        settings_table=given.data / "flusight" / "locations.csv",
        seed=given.seed,
        workers=given.workers,
        **options,
        **hub.times,
    )
    seconds = time.process_time() - started
    result.save(given.out)
    teams = (FLAT,) if given.first_weeks else hub.teams
    for name, (first, last) in (hub.periods | {"All": ("2022-01-01", "2026-01-01")}).items():
        if len(scores := result.scores[result.scores["reference_date"].between(first, last)]):
            print(f"\n{name}\n{compared(scores, teams).round(3).to_string()}")
    print(f"\n{len(rounds)} rounds: {result.fits['status'].value_counts().to_dict()}.")
    print(extremes(result.forecasts, final))
    if given.workers is None:
        print(f"A round took {seconds / len(rounds):.0f} CPU seconds, with reading, compiling and scoring.")
    for notice in result.notices:
        print(notice.message)


if __name__ == "__main__":
    main()

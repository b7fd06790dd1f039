"""What the scripts of this study share: their options, and how they show a table."""

import argparse
import os
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).resolve().parent


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    options.add_argument("--data", type=Path, default=data, help="the folder of published data")
    options.add_argument("--out", type=Path, help="a folder for the tables and fits")
    options.add_argument("--particles", type=int, help="in each replicate; by default, as in the run file")
    options.add_argument("--chains", type=int, help="independent replicates of the filter")
    options.add_argument("--seed", type=int, default=0)
    return options


def engine_settings(options: argparse.Namespace) -> dict[str, Any]:
    given = {"engine.particles": options.particles, "engine.chains": options.chains}
    return {key: value for key, value in given.items() if value is not None}


def show(name: str, table: pd.DataFrame, options: argparse.Namespace) -> None:
    print(f"\n{name}\n{table.to_string(index=False, float_format=lambda value: f'{value:.5g}')}", flush=True)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        table.to_csv(options.out / f"{name}.csv", index=False)

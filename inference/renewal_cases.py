"""The data and settings that the renewal model's benchmarks share."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

import rtjax
from rtjax.cli.cache import use_compile_cache

TIMES = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
EXAMPLE_TIMES = {"generation_time": "gamma:3.6,3.1", "delay": "lognormal:7.5,3"}


def parser(description: str | None) -> argparse.ArgumentParser:
    use_compile_cache()
    default = os.environ.get("RTJAX_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
    made = argparse.ArgumentParser(description=description)
    made.add_argument(
        "--data", type=Path, default=default, help="third-party data; benchmarks/ and reference/ lie beside it"
    )
    return made


def benchmark(data: Path) -> dict[str, pd.DataFrame]:
    """The 40 simulated series, by name."""
    return dict(list(pd.read_csv(data.parent / "benchmarks" / "cases.csv").groupby("series")))


def rt_of(fit: rtjax.Fit) -> pd.DataFrame:
    """Rt on the days of the data."""
    return fit.estimates().query("variable == 'rt' and kind != 'forecast'").reset_index(drop=True)


def score(rt: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    inside = (rt["lower_90"].to_numpy() <= truth) & (truth <= rt["upper_90"].to_numpy())
    return {"error": np.abs(rt["median"].to_numpy() - truth).mean(), "coverage_90": inside.mean()}

"""What these scripts share: fits at past dates, and how often the 90% interval of each forecast held the outcome."""

import argparse
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import rtjax

HORIZON = 14


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    data = os.environ.get("RTJAX_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
    options.add_argument("--data", type=Path, default=data, help="the folder of published data")
    options.add_argument("--out", type=Path, help="a CSV file for every scored forecast")
    return options


def forecasts(name: str, data: pd.DataFrame, truth: pd.DataFrame, origins: Iterable[str], **fit: Any) -> pd.DataFrame:
    """One fit for each origin serves all variables. ``truth`` has date, variable, observed, and perhaps group."""
    parts = []
    for origin in origins:
        started = time.process_time()
        found = rtjax.fit(data, end=origin, horizon=HORIZON, progress=False, **fit)
        about = {"region": name, "origin": origin, "reliable": found.reliable, "cpu": time.process_time() - started}
        parts.append(found.estimates().query("kind == 'forecast'").merge(truth).assign(**about))
        print(about, found.diagnostics.get("method", ""), flush=True)
    return pd.concat(parts)


def covered(rows: pd.DataFrame) -> pd.Series:
    """A forecast of a count is read as whole numbers."""
    return rows["observed"].between(rows["lower_90"].round(), rows["upper_90"].round())


def report(rows: pd.DataFrame, out: Path | None) -> None:
    rows = rows.assign(covered=100 * covered(rows))
    table = rows.pivot_table("covered", "region", "variable", margins=True, sort=False)
    fits = rows.drop_duplicates(["region", "origin"])
    error = (rows["median"] - rows["observed"]).abs() / rows["observed"].clip(lower=1)
    print("\nCoverage of the 90% intervals, in percent", table.round().to_string(), sep="\n")
    print("\nMedian relative error", error.groupby(rows["variable"].to_numpy()).median().round(3).to_string(), sep="\n")
    print(f"\n{len(fits)} fits, {(~fits['reliable']).sum()} unreliable, {fits['cpu'].median():.1f} CPU s at the median")
    if out:
        rows.to_csv(out, index=False)

"""Fit the screening model's test presets to the published curves, and print them with their errors."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

from rtjax.epidemiology.durations import Duration
from rtjax.models.screening.assays import Assay

INCUBATION_MEAN, INCUBATION_SD = 5.0, 2.5  # assumed: Iyer et al. count from symptom onset


def hellewell(folder: Path, name: str) -> np.ndarray:
    """The median chance of a positive test on days 0 to 30 since infection."""
    table = pd.read_csv(folder / f"hellewell_{name}_curve_summary.csv")
    return np.interp(np.arange(31), table["days_since_infection"], table["median"])


def iyer(folder: Path) -> np.ndarray:
    """The share with IgG on days 0 to 90 since infection, averaged over the bootstrap fits."""
    fits = pd.read_csv(folder / "iyer_CDFbootstraps.csv").query("isotype == 'IgG' and type == 'convert'")
    spread = np.exp(fits["log_s"])
    mean = np.exp(fits["mu"] + spread**2 / 2)
    converts = [Duration("lognormal", m, m * np.sqrt(np.expm1(s**2))).pmf() for m, s in zip(mean, spread, strict=True)]
    average = np.mean([np.pad(pmf, (0, 91))[:91] for pmf in converts], axis=0)
    return np.cumsum(np.convolve(average, Duration("lognormal", INCUBATION_MEAN, INCUBATION_SD).pmf()))[:91]


def assay(values: np.ndarray) -> Assay:
    """From the onset's mean and sd, and for a test that reverts also the duration's and the sensitivity."""
    if len(values) == 2:
        return Assay.timed(Duration("lognormal", *values), None, 1.0)
    return Assay.timed(Duration("gamma", *values[:2]), Duration("gamma", *values[2:4]), values[4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("RTJAX_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
    parser.add_argument("--data", type=Path, default=default, help="the folder that holds test_sensitivity/")
    folder = parser.parse_args().data / "test_sensitivity"
    swab = [2.5, 0.7, 9.0, 5.0, 0.8]
    curves = {"pcr": (hellewell(folder, "PCR"), swab), "antigen": (hellewell(folder, "LFT"), swab)}
    for name, (curve, start) in (curves | {"serology": (iyer(folder), [18.0, 9.0])}).items():
        upper = [50, 50, 50, 50, 1][: len(start)]
        best = optimize.least_squares(
            lambda x, curve=curve: assay(x).positive()[: len(curve)] - curve, start, bounds=(0.1, upper)
        )
        print(f"{name}: {np.round(best.x, 2).tolist()}, largest error {np.abs(best.fun).max():.3f}")


if __name__ == "__main__":
    main()

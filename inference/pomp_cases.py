"""Measles in 20 towns and cholera in Dacca, from the data that the package pypomp ships."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import make_smoothing_spline

# Errors of recording that He, Ionides and King mended, by pypomp's notes.
MENDED = {
    ("Liverpool", "1955-11-18"): np.nan,
    ("Liverpool", "1959-05-01"): np.nan,
    ("Nottingham", "1961-09-01"): np.nan,
    ("London", "1955-08-26"): 76,
}

CHOLERA = {"recovery": 20.8, "waning": 19.1, "fatality": 0.06, "noise": 3.13, "error": 0.23, "trend": -0.00498}
CHOLERA["log_contacts"] = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
CHOLERA["log_reservoir"] = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
CHOLERA["shares"] = (shares := np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-07])) / shares.sum()
CHOLERA_LOG_LIKELIHOOD = -3748.6


def published(data: Path) -> pd.DataFrame:
    """By town: the maximum's log likelihood, its Monte Carlo error, and the parameters."""
    table = pd.read_csv(data / "uk_measles" / "AK_mles.csv", index_col="town")
    first = ["S_0", "E_0", "I_0", "R_0"]
    table[first] = table[first].div(table[first].sum(axis=1), axis=0)
    return table.drop(columns=["mu", "delay", "R_0"]).rename(columns={"loglik.sd": "se"})


def towns(data: Path) -> pd.DataFrame:
    """With the yearly censuses and births smoothed to each week."""
    cases = pd.read_csv(data / "uk_measles" / "measles.csv.gz", parse_dates=["date"])
    years, tables = pd.read_csv(data / "uk_measles" / "demog.csv"), []
    for town in published(data).index:
        rows, own = (
            cases[(cases["unit"] == town) & cases["date"].dt.year.between(1950, 1963)],
            years[years["unit"] == town],
        )
        time = 1950 + (rows["date"] - pd.Timestamp("1950-01-01")).dt.days / 365.25
        pop = make_smoothing_spline(own["year"], own["pop"])(time)
        births = make_smoothing_spline(own["year"] + 0.5, own["births"])(time - 4)
        mended = [MENDED.get((town, f"{date:%Y-%m-%d}"), count) for date, count in rows[["date", "cases"]].values]
        tables.append(rows.assign(cases=mended, pop=pop, births=births))
    return pd.concat(tables).rename(columns={"unit": "town"})


def dacca(data: Path) -> pd.DataFrame:
    table = pd.read_csv(data / "dacca" / "dacca.csv").rename(columns={"cholera.deaths": "deaths", "dpopdt": "growth"})
    return table[["time", "deaths", "pop", "growth"]]

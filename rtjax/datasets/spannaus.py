"""Weekly COVID-19 cases in Tennessee and New York, as Spannaus et al. (2021) fitted them."""

from pathlib import Path

import numpy as np
import pandas as pd

from rtjax.datasets.sources import File, Source, github

# The files have no dates. These are the first days on which they match The New York Times's series.
_FIRST_DAYS = {"08-31": "2020-03-10", "09-30": "2020-03-05"}


def _weekly(*paths: Path) -> pd.DataFrame:
    """The weeks to 31 August from the file that was fitted, and the whole weeks after it from the later one."""
    fitted, later = (_daily(path, first) for path, first in zip(paths, _FIRST_DAYS.values(), strict=True))
    days = pd.concat([fitted, later[later.index > fitted.index[-1]]])
    weeks = len(days) // 7
    return pd.DataFrame({"date": days.index[6::7], "cases": days.to_numpy()[: 7 * weeks].reshape(weeks, 7).sum(axis=1)})


def _daily(path: Path, first: str) -> pd.Series:
    counts = np.loadtxt(path, ndmin=2)
    if counts.shape[1] != 7:
        raise ValueError("a row should hold the seven days of a week")
    return pd.Series(counts.ravel().astype(int), pd.date_range(first, periods=counts.size))


def _source(state: str) -> Source:
    paths = [f"{folder}/{state}-covid.txt" for folder in _FIRST_DAYS]
    return Source(
        name=f"spannaus2021-{state.lower().replace(' ', '-')}",
        description=f"Weekly COVID-19 cases in {state}, March to September 2020",
        credit="Spannaus, Papamarkou, Erwin and Christian, arXiv:2012.15306; The New York Times",
        licence="MIT; the counts match The New York Times's, which are for non-commercial use only",
        files=tuple(File(f"spannaus/{path}", github("aspannaus/Covid-model", "ca4273e6d2b8", path)) for path in paths),
        convert=_weekly,
    )


SOURCES = (_source("Tennessee"), _source("New York"))

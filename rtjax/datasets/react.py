"""REACT-1: rounds of PCR swabs from random samples of England's population."""

from pathlib import Path

import pandas as pd

from rtjax.data.files.sources import read_table
from rtjax.data.meaning.columns import dates_of, numbers_of
from rtjax.datasets.sources import File, Source, github


def _by_region(path: Path) -> pd.Series:
    table = read_table(path)
    date, *regions = table.columns
    wide = pd.DataFrame({region: numbers_of(table, region) for region in regions}, index=dates_of(table, date))
    wide.insert(0, "England", wide.sum(axis=1, skipna=False))
    return wide.rename_axis(index="date", columns="region").unstack()


def _convert(total: Path, positive: Path) -> pd.DataFrame:
    """A date that the file of positives lacks has an unknown result, and not a zero: some have thousands of swabs."""
    joined = _by_region(total).to_frame("tested").join(_by_region(positive).rename("positive"))
    return joined.reset_index()[["date", "region", "tested", "positive"]]


SOURCES = (
    Source(
        name="react1",
        description="REACT-1 PCR survey, 2020-05 to 2022-03: date, region (England or one of 9), tested, positive.",
        credit="REACT study, Imperial College London; Eales et al.",
        licence="CC0 1.0",
        files=tuple(
            File(f"react1/{name}", github("mrc-ide/reactidd", "e4d53cd707aa", f"inst/extdata/{name}"))
            for name in ("total.csv", "positive.csv")
        ),
        convert=_convert,
    ),
)

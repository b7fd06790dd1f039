"""COVID-19 in Denmark, Sweden and Norway, as Hasan et al. (2021) published it with their code."""

from pathlib import Path

import numpy as np
import pandas as pd

from rtjax.datasets.sources import File, Source, github

_COUNTRIES = ("Denmark", "Sweden", "Norway")


def _country(name: str, path: Path) -> pd.DataFrame:
    # The files' own header has the first two columns the wrong way round.
    day, month, susceptible, active, recovered, deaths = np.loadtxt(path, dtype=np.int64, comments="%", ndmin=2).T
    cases = active + recovered + deaths
    counts = {"active": active, "recovered": recovered, "deaths": deaths, "cases": cases}
    date = pd.to_datetime(pd.DataFrame({"year": 2020, "month": month, "day": day}))
    return pd.DataFrame({"date": date, "country": name, **counts, "population": susceptible + cases})


def _countries(*paths: Path) -> pd.DataFrame:
    return pd.concat(map(_country, _COUNTRIES, paths))


SOURCES = (
    Source(
        name="scandinavia",
        description="COVID-19 in Denmark, Sweden and Norway to 2020-06-02: date, country, active, running totals of "
        "recovered, deaths and cases, and population.",
        credit="Hasan, Susanto, Tjahjono, Kusdiantara, Putri, Hadisoemarto and Nuraini",
        licence="AGPL-3.0",
        files=tuple(
            File(f"hasan_scandinavia/{name}.txt", github("agusisma/covid19", "cdbe7938081f", f"{name}.txt"))
            for name in _COUNTRIES
        ),
        convert=_countries,
    ),
)

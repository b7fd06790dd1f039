"""COVID-19 by country and province, from Johns Hopkins University's files with a column for each day."""

from pathlib import Path

import pandas as pd

from rtjax.datasets.sources import File, Source, github

_CREDIT = "JHU CSSE COVID-19 Data; Dong, Du and Gardner, Lancet Infect Dis 20(5):533"


def _file(name: str, folder: str = "") -> File:
    return File(f"jhu_csse/{name}", github("spdrio/COVID-19", "7df748952227", f"csse_covid_19_data/{folder}{name}"))


def _place(province: pd.Series, country: pd.Series) -> pd.Series:
    return (province + ", " + country).fillna(country).rename("place")


def _long(path: Path) -> pd.Series:
    table = pd.read_csv(path, dtype={"Province/State": str})
    totals = table.drop(columns=["Province/State", "Country/Region", "Lat", "Long"])
    totals.index = pd.Index(_place(table["Province/State"], table["Country/Region"]))
    totals.columns = pd.to_datetime(totals.columns, format="%m/%d/%y").rename("date")
    return totals.melt(ignore_index=False).set_index("date", append=True)["value"]


def _totals(cases: Path, recovered: Path, deaths: Path) -> pd.DataFrame:
    """Canada's recoveries are national and its cases by province, so the provinces have no recovered and no active."""
    table = pd.DataFrame({"cases": _long(cases), "recovered": _long(recovered), "deaths": _long(deaths)})
    table = table[table["cases"].notna()].sort_index().astype("Int64")
    table["active"] = table["cases"] - table["recovered"] - table["deaths"]
    return table.reset_index()[["date", "place", "active", "recovered", "deaths", "cases"]]


def _population(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, dtype={"Province_State": str})
    table = table[table["Admin2"].isna() & table["Population"].notna()]
    place = _place(table["Province_State"], table["Country_Region"])
    return pd.DataFrame({"place": place, "population": table["Population"].astype(int)})


SOURCES = (
    Source(
        name="jhu",
        description="COVID-19 by country or province to 2020-08-31: date, place, active, and running totals of "
        "recovered, deaths and cases.",
        credit=_CREDIT,
        licence="CC BY 4.0",
        files=tuple(
            _file(f"time_series_covid19_{kind}_global.csv", "csse_covid_19_time_series/")
            for kind in ("confirmed", "recovered", "deaths")
        ),
        convert=_totals,
    ),
    Source(
        name="jhu-population",
        description="The places of jhu, and the US states: place, population.",
        credit=_CREDIT,
        licence="CC BY 4.0",
        files=(_file("UID_ISO_FIPS_LookUp_Table.csv"),),
        convert=_population,
    ),
)

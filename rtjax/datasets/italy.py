"""COVID-19 in the regions of Italy, from the Dipartimento della Protezione Civile."""

from pathlib import Path

import pandas as pd

from rtjax.datasets.sources import File, Source, github

_COLUMNS = {
    "denominazione_regione": "region",
    "totale_positivi": "active",
    "dimessi_guariti": "recovered",
    "deceduti": "deaths",
    "totale_casi": "cases",
}
_REGIONS, _POPULATION = "dpc-covid19-ita-regioni.csv", "popolazione-istat-regione-range.csv"


def _regions(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    return pd.concat([pd.to_datetime(table["data"].str[:10]).rename("date"), table[list(_COLUMNS)]], axis=1).rename(
        columns=_COLUMNS
    )


def _population(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    region = table["denominazione_regione"].replace({"Bolzano": "P.A. Bolzano", "Trento": "P.A. Trento"})
    return table["totale_generale"].groupby(region.rename("region")).sum().rename("population").reset_index()


SOURCES = (
    Source(
        name="italy",
        description="COVID-19 by Italian region to 2020-07-31: date, region, active, and running totals of recovered, "
        "deaths and cases.",
        credit="Dipartimento della Protezione Civile",
        licence="CC BY 4.0",
        files=(File(f"italy_dpc/{_REGIONS}", github("pcm-dpc/COVID-19", "b09822291e5c", f"dati-regioni/{_REGIONS}")),),
        convert=_regions,
    ),
    Source(
        name="italy-population",
        description="The regions of italy: region, population.",
        credit="ISTAT; Dipartimento della Protezione Civile",
        licence="CC BY 4.0",
        files=(
            File(
                f"italy_dpc/{_POPULATION}",
                github("pcm-dpc/COVID-19", "fc82987b9ebd", f"dati-statistici-riferimento/{_POPULATION}"),
            ),
        ),
        convert=_population,
    ),
)

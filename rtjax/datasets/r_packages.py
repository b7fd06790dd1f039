"""The example data of three R packages: EpiNow2, EpiEstim and baselinenowcast."""

from functools import partial
from pathlib import Path

import pandas as pd

from rtjax.datasets.sources import File, Source, github, r_table, renamed


def _germany(path: Path) -> pd.DataFrame:
    rows = renamed(
        path, date="reference_date", report_date="report_date", cases="count", group="age_group", place="location"
    )
    return rows.loc[(rows["group"] == "00+") & (rows["place"] == "DE"), ["date", "report_date", "cases"]]


SOURCES = (
    Source(
        name="epinow2-example",
        description="EpiNow2's example of daily COVID-19 cases, February to June 2020: date, cases.",
        credit="Abbott et al., EpiNow2",
        licence="MIT",
        files=(
            File(
                "epinow2/example_confirmed.csv",
                github("epiforecasts/EpiNow2", "fbcddf8cfe79", "data/example_confirmed.rda"),
                r_table("example_confirmed"),
            ),
        ),
        convert=partial(renamed, date="date", cases="confirm"),
    ),
    Source(
        name="mers",
        description="Daily MERS cases, 2014 to 2015: date, cases (local ones), imported.",
        credit="EpiEstim; FAO EMPRES-i",
        licence="GPL (>= 2)",
        files=(
            File(
                "epiestim/mers_2014_15_incidence.csv",
                github("mrc-ide/EpiEstim", "402982637562", "data/mers_2014_15.rda"),
                r_table("mers_2014_15", "incidence"),
            ),
        ),
        convert=partial(renamed, date="mers$dates", cases="local", imported="imported"),
    ),
    Source(
        name="germany-hospitalisations",
        description="A reporting triangle of COVID-19 hospitalisations in Germany, 2021: date, report_date, cases.",
        credit="Robert Koch Institute; German COVID-19 Nowcast Hub; baselinenowcast",
        licence="MIT",
        files=(
            File(
                "germany_hosp/germany_covid19_hosp.csv",
                github("epinowcast/baselinenowcast", "aea2ff637784", "data/germany_covid19_hosp.rda"),
                r_table("germany_covid19_hosp"),
            ),
        ),
        convert=_germany,
    ),
)

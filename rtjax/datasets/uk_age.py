"""COVID-19 in England by age, with the populations, contacts and antibodies that the model ``hawkes`` needs."""

from pathlib import Path

import pandas as pd

from rtjax.data.meaning import bands
from rtjax.datasets.sources import File, Source, github, r_table, renamed, zip_member

_ARCHIVE = github("StamatinaL/ageStratifiedHawkesModel", "a877d750c5e8", "Ashford.zip")
_VIA = "by way of Lamprinakou and Gandy, doi:10.1016/j.mbs.2024.109260"
_UNSTATED = "None stated by the repository that holds the file"


def _archived(name: str) -> tuple[File]:
    return (File(f"uk_age/{name}", _ARCHIVE, zip_member(name)),)


def _band(label: str) -> str:
    return str(bands.meaning(label))


def _by_band(cases: pd.DataFrame) -> pd.DataFrame:
    cases = cases.assign(group=cases["group"].map(_band), cases=cases["cases"].astype(int))
    return cases.sort_values(["date", "group"], key=lambda c: c.map(bands.meaning) if c.name == "group" else c)


def _ashford(path: Path) -> pd.DataFrame:
    cases = renamed(path, date="date", group="age", cases="cases")
    return _by_band(cases[~cases["group"].isin(["00_59", "60+", "unassigned"])])


def _england(path: Path) -> pd.DataFrame:
    return _by_band(renamed(path, date="date", group="class", cases="count"))


def _population(path: Path) -> pd.DataFrame:
    wide = pd.read_csv(path, skiprows=7, thousands=",", encoding_errors="replace").dropna(subset="Name")
    ages = [*map(str, range(90)), "90+"]
    people = (
        wide.set_index("Name").rename(index={"ENGLAND": "England"})[ages].rename_axis(index="area", columns="group")
    )
    return people.stack().astype(int).rename("population").reset_index()


def _contacts(path: Path) -> pd.DataFrame:
    long = renamed(
        path, period="Period", participant="Participant age", contact="Contact age", contacts="mean contacts"
    )
    periods = long["period"].str.replace(r"^\d+\. ", "", regex=True)
    return long.assign(period=periods, participant=long["participant"].map(_band), contact=long["contact"].map(_band))


def _antibodies(path: Path) -> pd.DataFrame:
    """Each age band has three columns: the estimate, and the ends of its 95% interval."""
    sheet = pd.read_excel(path, sheet_name="ANTIBODIES 179 Eng adults", header=None, skiprows=3)
    weeks = sheet[sheet[0].astype(str).str.fullmatch(r"\d+ \w+ \d{4} to \d+ \w+ \d{4}")]
    dates = pd.to_datetime(weeks[0].str.split(" to ").str[1], format="%d %B %Y")
    parts = []
    for column, label in sheet.iloc[0, 1:].dropna().items():
        shares = (weeks.loc[:, column : column + 2].apply(pd.to_numeric, errors="coerce") / 100).round(4)
        shares = shares.set_axis(["seroprevalence", "lower_95", "upper_95"], axis=1)
        parts.append(pd.DataFrame({"date": dates, "group": _band(label)}).join(shares))
    return pd.concat(parts).sort_values("date", kind="stable")


SOURCES = (
    Source(
        name="ashford",
        description="Daily COVID-19 cases in Ashford in five-year age bands, to 2022-04: date, group, cases.",
        credit=f"UK Health Security Agency, {_VIA}",
        licence="Open Government Licence v3.0",
        files=_archived("AshfordAge.csv"),
        convert=_ashford,
    ),
    Source(
        name="england-by-age",
        description="Daily COVID-19 cases in England in five-year age bands: date, group, cases.",
        credit="UK Health Security Agency, by way of the R package ukc19",
        licence="Open Government Licence v3.0",
        files=(
            File(
                "uk_age/england_cases_by_5yr_age.csv",
                github("ai4ci/ukc19", "94627432bb46", "data/england_cases_by_5yr_age.rda"),
                r_table("england_cases_by_5yr_age"),
            ),
        ),
        convert=_england,
    ),
    Source(
        name="uk-population",
        description="People by year of age in mid-2020, for the setting population: area, group, population.",
        credit=f"Office for National Statistics, {_VIA}",
        licence=_UNSTATED,
        files=_archived("DemData.csv"),
        convert=_population,
    ),
    Source(
        name="comix",
        description="Nine English contact matrices, for the setting contacts: period, participant, contact, contacts.",
        credit=f"Jarvis et al. (CoMix), {_VIA}",
        licence=_UNSTATED,
        files=_archived("contact_matrices.csv"),
        convert=_contacts,
    ),
    Source(
        name="england-antibodies",
        description="Weekly share of adults with antibodies: date, group, seroprevalence, lower_95, upper_95.",
        credit=f"Office for National Statistics, COVID-19 Infection Survey, {_VIA}",
        licence=_UNSTATED,
        files=_archived("Antibodies.xlsx"),
        convert=_antibodies,
    ),
)

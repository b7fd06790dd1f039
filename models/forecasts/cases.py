"""The series and origins on which single fits' forecasts are scored, each marked as one to choose on or to report."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

COVID = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}
HUBS = {
    "covid_hub": ({"generation_time": "gamma:3.3,2.4", "delay": "gamma:7,3.5"}, "CovidHub-ensemble", "2025-04-15", 5),
    "flusight": (
        {"generation_time": "gamma:3.2,2.1", "delay": "gamma:5,3", "settings": {"window": 84}},
        "FluSight-ensemble",
        "2024-08-01",
        7,
    ),
}
"""The options, the ensemble, the first date to report on, and that one place in so many is fitted in each round."""

DISEASES = {
    "COVID-19, first weeks": "early_|county_",
    "COVID-19, sporadic reports": "late_",
    "COVID-19, waves": "jhu_|nyt_|rki_|nhs_",
    "Influenza": "flu",
    "Ebola": "ebola",
    "Mpox": "mpox",
    "Dengue and Zika": "dengue|zika",
    "Others": "",
}
_SLOW, _LONGEST_PAST = 8.0, pd.Timedelta(days=400)


class Case(NamedTuple):
    study: str
    kind: str
    series: str
    origin: pd.Timestamp
    chosen_on: bool
    known: pd.DataFrame
    final: pd.DataFrame
    options: dict[str, Any]


def europe(data: Path) -> Iterator[Case]:
    def read(path: Path) -> pd.DataFrame:
        return pd.read_csv(path, parse_dates=["date"]).rename(columns={"value": "cases"})

    final = read(data / "euro_hub" / "truth_JHU-Incident Cases.csv")
    for number, origin in enumerate(pd.date_range("2021-06-06", periods=20, freq="7D")):
        version = read(data / "euro_hub" / "truth_as_of" / f"{(origin + pd.Timedelta(days=1)).date()}.csv")
        for place, rows in version[version["date"] <= origin].groupby("location"):
            tables = (table[["date", "cases"]] for table in (rows, final[final["location"] == place]))
            yield Case("europe", "", place, origin, number < 10, *tables, COVID | {"horizon": 28})


def hub(data: Path, name: str, *, with_versions: bool = False) -> Iterator[Case]:
    """The places take turns, so that every round and every place is scored.

    ``with_versions``, the rounds that are reported on get all earlier versions too, from which a fit makes a nowcast.
    """
    options, _, reported_from, every = HUBS[name]
    final, versions = (
        pd.read_csv(data / name / file, dtype={"location": str}, parse_dates=["date"])
        .query("location != 'US'")
        .rename(columns={"value": "cases"})
        for file in ("target.csv", "as_of.csv.gz")
    )
    for turn, (date, version) in enumerate(versions.groupby("reference_date")):
        origin = pd.Timestamp(date) - pd.Timedelta(days=7)
        for place, rows in list(version[version["date"] <= origin].groupby("location"))[turn % every :: every]:
            tables = (table[["date", "cases"]] for table in (rows, final[final["location"] == place]))
            case = Case(name, "", place, origin, date < reported_from, *tables, options | {"horizon": 28})
            if not with_versions:
                yield case
            elif not case.chosen_on:
                known = versions[(versions["location"] == place) & (versions["reference_date"] <= date)]
                known = known.assign(report_date=pd.to_datetime(known["reference_date"]) - pd.Timedelta(days=3))
                known = known[["date", "report_date", "cases"]].dropna()
                yield case._replace(kind="with versions", known=known, options=case.options | {"cumulative": True})


def field(data: Path) -> Iterator[Case]:
    """Origins are evenly spread from a series' fifth case to a week before its end, whatever the counts do there."""
    series = pd.read_csv(data.parent / "field" / "series.csv", parse_dates=["date"])
    for number, own in enumerate(pd.read_csv(data.parent / "field" / "settings.csv").itertuples()):
        rows = series.loc[series["series"] == own.series, ["date", "cases"]]
        kind = next(kind for kind, start in DISEASES.items() if re.match(start, own.series))
        dates, daily = rows["date"], rows["date"].diff().median().days == 1
        first = max(dates[rows["cases"].cumsum() >= 5].iloc[0], dates.iloc[0] + pd.Timedelta(days=10))
        usable = dates[dates.between(first, dates.iloc[-1] - pd.Timedelta(days=7)) & ((dates.dt.weekday == 5) | ~daily)]
        count = 2 if re.match("early_|county_|late_", own.series) else 6
        places = np.unique(((np.arange(count) + 0.5) / count * len(usable)).astype(int)) if len(usable) else []
        slow = float(re.split("[:,]", own.generation_time)[1]) >= _SLOW
        options = {"generation_time": own.generation_time, "delay": own.delay, "horizon": 84 if slow else 28}
        for turn, origin in enumerate(usable.iloc[places]):
            known = rows[dates.between(origin - _LONGEST_PAST, origin)]
            yield Case("field", kind, own.series, origin, (number + turn) % 2 == 0, known, rows, options)


def takeoff(data: Path) -> Iterator[Case]:
    """US states at their 100th case in March 2020, from their last 14 days. None is chosen on."""
    table = pd.read_csv(data / "nyt" / "us-states.csv", parse_dates=["date"])
    for state, total in table.pivot(index="date", columns="state", values="cases").ffill().fillna(0).items():
        origin, rows = total.index[np.argmax(total >= 100)], total.diff().rename("cases").dropna().reset_index()
        if total.max() >= 100 and origin.strftime("%Y-%m") == "2020-03":
            known = rows[rows["date"] <= origin].tail(14)
            yield Case("takeoff", "", state, origin, False, known, rows.head(120), COVID | {"horizon": 20})


STUDIES = {
    "field": field,
    "europe": europe,
    "covid_hub": lambda data: hub(data, "covid_hub"),
    "covid_hub_versions": lambda data: hub(data, "covid_hub", with_versions=True),
    "flusight": lambda data: hub(data, "flusight"),
    "takeoff": takeoff,
}

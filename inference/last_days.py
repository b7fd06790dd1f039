"""The default renewal fit on data whose last rows may be incomplete, with no setting that says so.

Real versions are held against the Rt that later data give. Real lockdowns and clean simulated series show the price.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from renewal_cases import TIMES, benchmark, parser, rt_of

import rtjax

DAYS = 84
WEEKLY_TIMES = {"generation_time": "gamma:3.6,2.4", "delay": "gamma:8,4"}
COUNTRIES, STATES = ("DE", "GB", "IT", "PL"), ("US", "06", "17", "48")
LOCKDOWNS = {"Lombardia": "2020-03-09", "Veneto": "2020-03-09", "Lazio": "2020-03-09"}

Versions = Iterator[tuple[pd.Series, list[pd.Series], dict[str, str]]]


def fitted(cases: pd.Series, times: dict[str, str] = TIMES) -> rtjax.Fit:
    table = cases.rename("cases").rename_axis("date").reset_index()
    return rtjax.fit(table, **times, horizon=0, cumulative=False)


def warns(fit: rtjax.Fit) -> bool:
    return any(notice.code == "low-last-days" for notice in fit.posterior.notices)


def germany(data: Path) -> Versions:
    table = pd.read_csv(data / "germany_hosp/germany_covid19_hosp.csv", parse_dates=["reference_date", "report_date"])

    def as_of(date: pd.Timestamp) -> pd.Series:
        return table[table["report_date"] <= date].groupby("reference_date")["count"].sum()

    dates = pd.date_range(end="2021-10-01", periods=20, freq="5D")
    yield as_of(table["report_date"].max())[:"2021-10-22"], [as_of(date) for date in dates], TIMES


def europe(data: Path) -> Versions:
    def read(path: Path, country: str) -> pd.Series:
        return pd.read_csv(path, parse_dates=["date"], index_col="date").query("location == @country")["value"]

    folder = data / "euro_hub"
    for country in COUNTRIES:
        final = read(folder / "truth_JHU-Incident Cases.csv", country)["2021-04-01":"2021-11-21"]
        yield final, [read(path, country) for path in sorted((folder / "truth_as_of").glob("*.csv"))], TIMES


def covid_hub(data: Path) -> Versions:
    def read(name: str, state: str) -> pd.DataFrame:
        table = pd.read_csv(data / "covid_hub" / name, parse_dates=["date"], index_col="date", dtype={"location": str})
        return table[table["location"] == state].sort_index()

    for state in STATES:
        rounds = [own["value"] for _, own in read("as_of.csv.gz", state).groupby("reference_date")]
        yield read("target.csv", state)["value"][:"2025-09-20"], rounds[-1:2:-2], WEEKLY_TIMES


def versions(name: str, found: Versions) -> None:
    rows = []
    for final, earlier, times in found:
        later = rt_of(fitted(final, times)).set_index("date")["median"]
        for version in earlier:
            fit = fitted(version[version.index[-1] - pd.Timedelta(days=DAYS - 1) :], times)
            last = rt_of(fit).iloc[-1]
            truth = later[last["date"]]
            inside, width = last["lower_90"] <= truth <= last["upper_90"], last["upper_90"] - last["lower_90"]
            rows.append({"holds": inside, "error": abs(last["median"] - truth), "width": width, "warns": warns(fit)})
    print(name, len(rows), pd.DataFrame(rows).mean().round(3).to_dict(), flush=True)


def lockdowns(data: Path) -> None:
    """Days from the lockdown until the latest Rt is first below 1 with a chance of 90%, and the fits that warned."""
    table = pd.read_csv(data / "italy_dpc/dpc-covid19-ita-regioni.csv")
    table = table.set_index(pd.to_datetime(table["data"].str[:10]))
    found = {
        region: (table.loc[table["denominazione_regione"] == region, "nuovi_positivi"], pd.Timestamp(date))
        for region, date in LOCKDOWNS.items()
    }
    for name, series in benchmark(data).items():
        if name.startswith("lockdown-1000"):
            series = series.set_index(pd.to_datetime(series["date"]))
            found[name] = series["cases"], (series["true_rt"] < 1).idxmax()
    for name, (cases, start) in found.items():
        warned = 0
        for days in range(4, 60):
            fit = fitted(cases[: start + pd.Timedelta(days=days)].iloc[-DAYS:])
            warned += warns(fit)
            if np.mean(fit.posterior.series["rt"][..., -1] < 1) >= 0.9:
                break
        print(name, "found after", days, "days; warned", warned, flush=True)


def clean(data: Path) -> None:
    cuts = [
        own.set_index(pd.to_datetime(own["date"]))["cases"][: 45 + (7 * number + 18 * cut) % 56]
        for number, own in enumerate(benchmark(data).values())
        for cut in range(3)
    ]
    print("Clean series that warn:", sum(warns(fitted(cases)) for cases in cuts), "of", len(cuts), flush=True)


if __name__ == "__main__":
    made = parser(__doc__)
    sources = {source.__name__: source for source in (germany, europe, covid_hub)}
    made.add_argument("--parts", nargs="+", default=[*sources, "lockdowns", "clean"])
    given = made.parse_args()
    for part in given.parts:
        if part in sources:
            versions(part, sources[part](given.data))
        else:
            {"lockdowns": lockdowns, "clean": clean}[part](given.data)

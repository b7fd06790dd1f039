"""renewal's further parts on real data.

python models/parts/real.py [PART ...] [--data ../shared]
"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import rtjax
from rtjax.models import Renewal

GENERATION = "gamma:4.7,2.9"
LEVELS = {"lower_90": 0.05, "lower_50": 0.25, "median": 0.5, "upper_50": 0.75, "upper_90": 0.95}


def against(fit: rtjax.Fit, variable: str, truth: pd.Series, kind: str = "forecast") -> pd.DataFrame:
    """A row for each date with a truth. ``wis`` is on the log scale, from five quantiles."""
    rows = fit.estimates().query("variable == @variable and kind == @kind").set_index("date")
    rows = rows.assign(truth=truth).dropna(subset="truth")
    least = truth[truth > 0].min() / 2
    misses = {level: np.log((rows[name] + least) / (rows["truth"] + least)) for name, level in LEVELS.items()}
    return rows.assign(
        error=(rows["median"] / rows["truth"] - 1).abs(),
        held=rows["truth"].between(rows["lower_90"], rows["upper_90"]),
        wis=sum(2 * ((miss > 0) - level) * miss for level, miss in misses.items()) / len(misses),
        reliable=fit.reliable,
    )


def share(data: Path) -> None:
    """COVID-19's share of emergency visits in five places, at eight origins each, from the last 40 weeks."""
    table = pd.read_csv(data / "covid_hub/ed_visits_prop.csv", dtype={"location": str}, parse_dates=["date"])
    model, rows = Renewal(generation_time=GENERATION, ed_share_delay="gamma:6,3", window=280), []
    for place in ("US", "06", "13", "36", "50"):
        own = table[table["location"] == place].rename(columns={"value": "ed_visits_prop"})
        truth = own.set_index("date")["ed_visits_prop"]
        for origin in pd.date_range("2024-01-06", periods=8, freq="77D"):
            found = against(rtjax.fit(own, model, end=origin, horizon=28, progress=False), "ed_share", truth)
            rows.append(found.assign(weeks=range(1, 5), flat=(truth[origin] / found["truth"] - 1).abs()))
    print(pd.concat(rows).groupby("weeks")[["error", "flat", "held", "reliable"]].mean().round(3))


def beds(data: Path) -> None:
    """Belgium's patients in hospital, 14 days after each of 20 origins that are three weeks apart.

    The columns "if known" are of a second fit that is given those days' admissions.
    """
    table = pd.read_csv(data / "hospitals/belgium.csv", parse_dates=["date"])
    truth, rows = table.set_index("date")["occupancy"], []
    model = Renewal(generation_time=GENERATION, admission_delay="gamma:10,4", window=350)
    for index, origin in enumerate(pd.date_range("2020-05-06", periods=20, freq="21D")):
        fit = rtjax.fit(table, model, end=origin, progress=False)
        found, stay = against(fit, "occupancy", truth), fit.parameters().set_index("parameter").loc["stay_mean"]
        extra = {"flat": abs(truth[origin] / found["truth"].iloc[-1] - 1), "all_days": found["error"].mean()}
        blank = table.assign(occupancy=table["occupancy"].where(table["date"] <= origin))
        later = rtjax.fit(blank, model, end=found.index[-1], horizon=0, progress=False)
        known = against(later, "occupancy", truth, "partial").iloc[-1]
        extra |= {"error_if_known": known["error"], "held_if_known": known["held"]}
        rows.append(found.tail(1).assign(half=index // 10, stay=stay["median"], **extra))
    every, columns = (
        pd.concat(rows),
        ["error", "all_days", "flat", "held", "error_if_known", "held_if_known", "stay", "reliable"],
    )
    print(every[["truth", "median", *columns]].round(3).to_string())
    print(every.groupby("half")[columns].mean().round(3), every[columns].mean().round(3), sep="\n")


def projected(data: Path) -> None:
    """Deaths in Italy's ten largest regions from their cases alone, up to 31 May 2020."""
    table = pd.read_csv(data / "italy_dpc/dpc-covid19-ita-regioni.csv")
    table["date"] = pd.to_datetime(table["data"]).dt.normalize()
    project = {"deaths": {"ratio": (0.13, 0.04), "delay": "gamma:15,7", "delay_uncertainty": (3, 2)}}
    model, rows = Renewal(generation_time=GENERATION, delay="gamma:9,4", project=project), {}
    for region in table.groupby("denominazione_regione")["totale_casi"].max().nlargest(10).index:
        own = table[table["denominazione_regione"] == region]
        fit = rtjax.fit(own[["date", "nuovi_positivi"]], model, end="2020-05-31", horizon=0, progress=False)
        days = against(fit, "projected_deaths", own.set_index("date")["deceduti"].diff(), "estimate")
        totals = fit.draws.posterior["projected_deaths"].sel(date=days.index).sum("date").quantile([0.05, 0.5, 0.95])
        rows[region] = [days["truth"].sum(), *totals.to_numpy(), days["held"].mean()]
    found = pd.DataFrame(rows, ["deaths", "lower_90", "median", "upper_90", "days_held"]).T
    print(found.round(2), f"Days held: {found['days_held'].mean():.0%}", sep="\n")


def severity(data: Path) -> None:
    """Ebola in Yambuku, 1976."""
    print(rtjax.severity(data / "outbreaks/ebola_1976.csv", "gamma:8,5.2"))


def variant(data: Path) -> None:
    """Germany's cases over four weeks from nine origins, with and without the samples of Delta."""
    table = pd.read_csv(data / "variants/germany_delta.csv", parse_dates=["date"])
    model, truth = Renewal(generation_time=GENERATION, delay="gamma:7,3.5"), table.set_index("date")["cases"]
    print(fit := rtjax.fit(table, model, end="2021-06-19", horizon=42, progress=False))
    print(against(fit, "cases", truth)[["truth", "lower_90", "median", "upper_90"]].round())
    for name, own in (("With the variant", table), ("Cases alone", table[["date", "cases"]])):
        origins = pd.date_range("2021-05-22", periods=9, freq="7D")
        fits = (rtjax.fit(own, model, end=origin, horizon=28, progress=False) for origin in origins)
        found = pd.concat(against(fit, "cases", truth) for fit in fits)
        print(name, found[["wis", "held", "reliable"]].mean().round(3).to_dict(), flush=True)


PARTS: dict[str, Callable[[Path], None]] = {p.__name__: p for p in (share, beds, projected, severity, variant)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("RTJAX_DATA", Path(__file__).parents[3] / "shared"))
    given = parser.parse_args()
    rtjax.use_compile_cache()
    for name in given.parts:
        print(f"\n{PARTS[name].__doc__}", flush=True)
        PARTS[name](given.data / "data" if (given.data / "data").is_dir() else given.data)


if __name__ == "__main__":
    main()

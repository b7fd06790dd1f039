"""Tables 1 to 4 and Figures 1 to 11 of Gaglione et al. (2020), beside the paper's figures.

python models/gaglione2020/study.py --out gaglione2020
"""

import argparse
import os
from pathlib import Path
from typing import Any

import figures
import forecasts
import numpy as np
import pandas as pd

import rtjax
from rtjax.cli.cache import use_compile_cache
from rtjax.cli.options import pairs
from rtjax.planning.plans import make_plan

HERE = Path(__file__).resolve().parent
HORIZONS = (3, 7, 14)
BACKLOG = pd.Timestamp("2020-05-06")
SOURCES = {"lombardia": "italy", "usa": "jhu"}
EVERY_FIVE_DAYS = {"lombardia": ("2020-04-13", "2020-06-07"), "usa": ("2020-05-06", "2020-06-30")}
DAILY = {"lombardia": (("2020-03-04", "2020-04-01"), "2020-06-16"), "usa": (("2020-03-10", "2020-04-01"), "2020-07-17")}
LAST_DAY_SEEN = {"gradual": 44, "lockdown": 57}
PAPER = {
    ("lombardia", "every 5 days"): {"switching-sir": "2.74 / 3.60 / 5.79"},
    ("lombardia", "daily from 2020-03-04"): {
        "switching-sir": "6.2 / 10.4 / 23.5",
        "sir-fit": "77.5 / 115.3 / 225.8",
        "gseir-fit": "10.3 / 13.0 / 18.5",
    },
    ("lombardia", "daily from 2020-04-01"): {
        "switching-sir": "3.3 / 4.9 / 9.4",
        "sir-fit": "88.2 / 123.0 / 213.2",
        "gseir-fit": "11.6 / 13.6 / 16.8",
    },
    ("usa", "every 5 days"): {"switching-sir": "2.35 / 3.03 / 4.16"},
    ("usa", "daily from 2020-03-10"): {
        "switching-sir": "7.3 / 11.9 / 29.8",
        "sir-fit": "81.6 / 122.4 / 232.4",
        "gseir-fit": "14.0 / 20.0 / 35.2",
    },
    ("usa", "daily from 2020-04-01"): {
        "switching-sir": "3.4 / 4.5 / 7.2",
        "sir-fit": "91.4 / 138.8 / 267.6",
        "gseir-fit": "12.1 / 17.0 / 28.7",
    },
}


def arguments() -> argparse.Namespace:
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds italy_dpc/ and jhu_csse/")
    parser.add_argument("--out", type=Path, default=Path("rtjax-gaglione2020"), help="saved forecasts there are reused")
    parser.add_argument("--parts", default="lombardia,usa,gradual,lockdown")
    parser.add_argument("--methods", default=",".join(forecasts.METHODS))
    parser.add_argument("--simulations", type=int, default=20, help="of each synthetic scenario")
    parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="laid over the run files")
    return parser.parse_args()


def by_origin(ahead: pd.DataFrame, left_out: pd.Timestamp | None) -> pd.DataFrame:
    """MAPE over days 1 to h for each origin, or NaN if those days hold ``left_out``; and the 90% band's coverage."""
    error = (100 * (ahead["mean"] / ahead["reported"] - 1).abs()).where(ahead["date"] != left_out)
    table = ahead.assign(error=error).pivot(index="origin", columns="lead", values="error")
    inside = ahead["reported"].between(ahead["lower_90"], ahead["upper_90"]).where(ahead["lower_90"].notna())
    columns = {f"mape_{days}": table.loc[:, :days].mean(axis=1, skipna=False) for days in HORIZONS}
    return pd.DataFrame(columns | {"coverage_90": 100 * inside.astype(float).groupby(ahead["origin"]).mean()})


def real(place: str, given: argparse.Namespace, settings: dict[str, str]) -> pd.DataFrame:
    config, (firsts, last) = HERE / f"{place}.toml", DAILY[place]
    fit = rtjax.fit(rtjax.datasets.load(SOURCES[place], given.data), config=config, settings=settings, horizon=0)
    fifths = pd.date_range(*EVERY_FIVE_DAYS[place], freq="5D")
    periods = {"every 5 days": fifths} | {f"daily from {first}": pd.date_range(first, last) for first in firsts}
    rows = []
    for method in given.methods.split(","):
        path = given.out / f"{place}-{method}.csv"
        if not path.exists():
            forecasts.METHODS[method](fit.plan, fit.observations, pd.date_range(firsts[0], last)).to_csv(
                path, index=False
            )
        ahead = pd.read_csv(path, parse_dates=["origin", "date"])
        for period, origins in periods.items():
            left_out = BACKLOG if (place, period) == ("lombardia", "every 5 days") else None
            table = by_origin(ahead[ahead["origin"].isin(origins)], left_out)
            if (method, period) == ("switching-sir", "every 5 days"):
                print(f"\n{place}: MAPE % at each origin (the paper's Table 1 or 3)\n{table.round(2).to_string()}")
                figures.real(fit, ahead[ahead["origin"].isin(origins)]).savefig(given.out / f"{place}.png", dpi=80)
            paper = PAPER[place, period].get(method, "")
            rows.append({"place": place, "origins": period, "method": method, **table.mean(), "paper": paper})
    return pd.DataFrame(rows).sort_values("origins", kind="stable")


def synthetic(scenario: str, given: argparse.Namespace, settings: dict[str, str]) -> pd.DataFrame:
    """How often the 90% bands hold the truth, as a mean over simulations with its standard error."""
    paper = make_plan(config=HERE / f"{scenario}.toml", settings={"engine.draws": 2000} | settings)
    defaults = make_plan(rtjax.models.SwitchingSIR(population=paper.model.population))
    rows: list[dict[str, Any]] = []
    for seed in range(given.simulations):
        data = rtjax.simulate(paper.model, scenario=scenario, seed=seed)
        seen = LAST_DAY_SEEN[scenario] + 1
        for label, plan in (("paper", paper), ("defaults", defaults)):
            whole = rtjax.fit(data, plan.model, engine=plan.engine, horizon=0)
            estimates = {name: whole.estimates() for name in ("infection_rate", "recovery_rate", "rt")}
            if plan is paper:
                early = rtjax.fit(data[:seen], plan.model, engine=plan.engine, horizon=len(data) - seen)
                estimates["active"] = early.estimates().query("kind == 'forecast'")
                if seed == 0:
                    figures.synthetic(data, whole, early).savefig(given.out / f"{scenario}.png", dpi=80)
            for name, table in estimates.items():
                joined = table[table["variable"] == name].merge(data, on="date")
                held = 100 * joined[f"true_{name}"].between(joined["lower_90"], joined["upper_90"]).mean()
                rows.append({"scenario": scenario, "settings": label, "variable": name, "held": held})
    return pd.DataFrame(rows).groupby(["scenario", "settings", "variable"])["held"].agg(["mean", "sem"]).reset_index()


def main() -> None:
    given = arguments()
    use_compile_cache()
    given.out.mkdir(parents=True, exist_ok=True)
    for part in given.parts.split(","):
        table = (real if part in SOURCES else synthetic)(part, given, pairs("--set", "KEY=VALUE", given.set))
        table.to_csv(given.out / f"{part}.csv", index=False)
        print(f"\n{table.round(2).replace(np.nan, '').to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main()

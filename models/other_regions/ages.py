"""The model hawkes with its defaults: backtests by age and without groups, and Rt in simulated epidemics."""

import argparse
from itertools import pairwise
from typing import Any

import pandas as pd
from compartments import HELD_OUT
from scoring import forecasts, parser, report

import rtjax
from rtjax.data.meaning import bands

KERNELS = {"generation_time": "gamma:6.7,1.8", "delay": "gamma:8.8,4.1"}
CUTS = {9: (0, 5, 10, 20, 30, 40, 50, 60, 70), 16: tuple(range(0, 80, 5))}
BY_AGE = {
    "England": ("england-by-age", pd.date_range("2021-10-23", "2022-03-12", freq="28D")),
    "Ashford": ("ashford", pd.date_range("2022-01-22", "2022-03-19", freq="28D")),
}
"""The defaults were chosen on the origins halfway between these."""
ITALY = pd.date_range("2020-04-11", "2020-07-04", freq="21D")
DAYS = 112
"""Of data before each origin, at most."""


def settings_for(area: str, count: int, options: argparse.Namespace) -> dict[str, Any]:
    return KERNELS | {
        "population": rtjax.datasets.load("uk-population", options.data, where={"area": area}),
        "contacts": rtjax.datasets.load("comix", options.data, where={"period": "School reopening"}),
        "groups": [f"{low}-{high - 1}" for low, high in pairwise(CUTS[count])] + [f"{CUTS[count][-1]}+"],
    }


def scored(name: str, cases: pd.DataFrame, daily: pd.DataFrame, origins: pd.DatetimeIndex, **fit: Any) -> pd.DataFrame:
    """``daily`` has a column of cases for each reported group."""
    truth = daily.rolling(7).sum().melt(var_name="group", value_name="observed", ignore_index=False).reset_index()
    truth, parts = truth.assign(variable="cases"), []
    for origin in origins:
        recent = cases[cases["date"] > origin - pd.Timedelta(days=DAYS)]
        parts.append(forecasts(name, recent, truth, [str(origin.date())], model="hawkes", cumulative=False, **fit))
    return pd.concat(parts)


def by_age(options: argparse.Namespace, draws: dict[str, int]) -> None:
    parts = []
    for area, (source, origins) in BY_AGE.items():
        cases, settings = rtjax.datasets.load(source, options.data), settings_for(area, 9, options)
        wide = cases.pivot(index="date", columns="group", values="cases")
        daily = {group: wide[[b for b in wide if bands.overlap(group, b)]].sum(axis=1) for group in settings["groups"]}
        daily = pd.DataFrame(daily).assign(all=wide.sum(axis=1))
        parts.append(scored(area, cases, daily, origins, settings=settings | draws))
    rows = pd.concat(parts)
    report(rows.assign(variable=rows["group"].eq("all").map({True: "all ages", False: "by group"})), options.out)


def without_groups(options: argparse.Namespace, draws: dict[str, int]) -> None:
    italy, parts = rtjax.datasets.load("italy", options.data), []
    for region in HELD_OUT:
        daily = italy[italy["region"] == region].set_index("date")["cases"].diff().dropna()
        settings = KERNELS | draws | {"variant": "unstructured"}
        parts.append(scored(region, daily.reset_index(), daily.to_frame("all"), ITALY, settings=settings))
    report(pd.concat(parts), options.out)


def simulations(options: argparse.Namespace, draws: dict[str, int]) -> None:
    """The epidemics are drawn from the paper's form, in whole people, with Leicester's population."""
    settings, rows = settings_for("Leicester", options.groups, options), []
    for seed in range(options.epidemics):
        data = rtjax.simulate("hawkes", scenario=options.scenario, days=DAYS, seed=seed, settings=settings)
        fit = rtjax.fit(data, "hawkes", settings=settings | draws, progress=False, cumulative=False)
        found = fit.estimates().merge(data)
        row = {"cases": data["cases"].sum(), "reliable": fit.reliable}
        for name in ("rt", "weight", "weekly_infections"):
            own = found[found["variable"] == name]
            row[name] = 100 * own[f"true_{name}"].between(own["lower_90"], own["upper_90"]).mean()
        rows.append(row)
        print(row, fit.diagnostics["method"], flush=True)
    print(pd.DataFrame(rows)[["rt", "weight", "weekly_infections"]].agg(["mean", "sem"]).round(1))


def main() -> None:
    parts = {"by-age": by_age, "without-groups": without_groups, "simulations": simulations}
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=list(parts))
    arguments.add_argument("--groups", type=int, choices=list(CUTS), default=9, help="of the simulations")
    arguments.add_argument("--scenario", choices=rtjax.models.Hawkes.scenarios, default="random-walk")
    arguments.add_argument("--epidemics", type=int, default=8)
    arguments.add_argument("--draws", type=int, default=600)
    options = arguments.parse_args()
    parts[options.part](options, {"engine.draws": options.draws})


if __name__ == "__main__":
    main()

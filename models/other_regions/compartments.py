"""Backtests of sird and switching-sir, with their defaults, on regions of Italy that neither paper studied."""

import pandas as pd
from scoring import forecasts, parser, report

import rtjax

DESIGN = ("Piemonte", "Toscana", "Lazio")
"""The defaults were chosen on these."""
HELD_OUT = ("Veneto", "Emilia-Romagna", "Liguria", "Campania", "Puglia", "Sicilia")
FURTHER = ("Marche", "Abruzzo", "Friuli Venezia Giulia", "Umbria", "Sardegna", "Calabria")
"""Only for switching-sir, whose forecast was revised with all twelve in view."""
ORIGINS = ("2020-03-22", "2020-04-08", "2020-04-25", "2020-05-12", "2020-05-29", "2020-06-15", "2020-07-02")


def outcomes(rows: pd.DataFrame) -> pd.DataFrame:
    removed = rows["recovered"] + rows["deaths"]
    wide = rows[["date", "active", "recovered", "deaths"]].assign(
        removed=removed, new_cases=(rows["active"] + removed).diff()
    )
    return wide.melt("date", value_name="observed")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("model", choices=["sird", "switching-sir"])
    arguments.add_argument("--regions", nargs="+", help=f"the design used {' '.join(DESIGN)}")
    arguments.add_argument("--engine", help="by default, the model's own")
    options = arguments.parse_args()
    italy = rtjax.datasets.load("italy", options.data).drop(columns="cases")
    people = rtjax.datasets.load("italy-population", options.data).set_index("region")["population"]
    parts = []
    for region in options.regions or (HELD_OUT if options.model == "sird" else HELD_OUT + FURTHER):
        rows = italy[italy["region"] == region].drop(columns="region")
        fit = {"model": options.model, "engine": options.engine, "settings": {"population": people[region]}}
        parts.append(forecasts(region, rows, outcomes(rows), ORIGINS, **fit))
    report(pd.concat(parts), options.out)


if __name__ == "__main__":
    main()

"""Ashford: the forecast of week 17 beside the paper's Table 9, and model U against model A beside its Table 2."""

import argparse

import pandas as pd
from study import HERE, engine_settings, parser, show

import rtjax
from rtjax.data.meaning import bands

TABLE_9 = {
    "all": (318, 195, 469),
    "0-29": (62, 22, 118),
    "30-49": (98, 40, 178),
    "50-69": (91, 34, 172),
    "70+": (54, 20, 99),
}
TABLE_2 = {
    "rt": (0.06,),
    "weekly_infections": (0.03, 0.06, 0.05, 0.05, 0.17),
    "infections": (0.05, 0.07, 0.07, 0.08, 0.2),
    "intensity": (0.06, 0.09, 0.07, 0.07, 0.2),
}
MODEL_U = {"variant": "unstructured", "initial_rt": None, "initial_weight": (0.5, 3)}


def rows_of(cases: pd.DataFrame, group: str) -> pd.DataFrame:
    return cases[[group == "all" or bands.overlap(group, band) for band in cases["group"]]]


def fitted(cases: pd.DataFrame, options: argparse.Namespace, **settings: object) -> rtjax.Fit:
    return rtjax.fit(
        cases, config=HERE / "ashford.toml", settings=engine_settings(options) | settings, seed=options.seed
    )


def table_9(fit: rtjax.Fit, cases: pd.DataFrame) -> pd.DataFrame:
    week = cases[cases["date"].between("2022-04-10", "2022-04-16")]
    table = fit.estimates().query("variable == 'cases' and kind == 'forecast'")
    table = table[["group", "mean", "median", "lower_95", "upper_95"]].reset_index(drop=True)
    paper = pd.DataFrame([TABLE_9[group] for group in table["group"]], columns=["paper", "paper_low", "paper_high"])
    return table.join(paper).assign(true=[rows_of(week, group)["cases"].sum() for group in table["group"]])


def table_2(fit: rtjax.Fit, cases: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    errors = pd.concat(rtjax.pae(fit, fitted(rows_of(cases, group), options, **MODEL_U)) for group in TABLE_9)
    paper = [(name, *pair) for name, own in TABLE_2.items() for pair in zip(TABLE_9, own, strict=False)]
    return pd.DataFrame(paper, columns=["variable", "group", "paper"]).merge(errors)


def main() -> None:
    options = parser(__doc__).parse_args()
    cases = rtjax.datasets.load("ashford", options.data)
    fit = fitted(cases, options)
    show("table-9", table_9(fit, cases), options)
    show("ashford-filter", fit.tables["filter_steps"], options)
    show("ashford-mcse", fit.tables["monte_carlo_error"], options)
    if options.out:
        fit.save(options.out / "ashford")
    show("table-2", table_2(fit, cases, options), options)


if __name__ == "__main__":
    main()

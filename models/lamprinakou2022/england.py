"""England by age, with ever more groups: where does the filter degenerate?"""

import pandas as pd
from study import engine_settings, parser, show

import rtjax

CUTS = {
    2: (0, 60),
    4: (0, 30, 50, 70),
    6: (0, 20, 30, 40, 50, 70),
    9: (0, 5, 10, 20, 30, 40, 50, 60, 70),
}
START, END = "2021-08-01", "2021-12-04"  # the Delta wave, before Omicron made reinfection common


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--groups", type=int, nargs="+", choices=list(CUTS), default=list(CUTS))
    options = arguments.parse_args()
    cases = rtjax.datasets.load("england-by-age", options.data)
    inputs = {
        "generation_time": "gamma:6.7,1.8",
        "delay": "gamma:8.8,4.1",
        "population": rtjax.datasets.load("uk-population", options.data, where={"area": "England"}),
        "contacts": rtjax.datasets.load("comix", options.data, where={"period": "School reopening"}),
    }
    rows, steps = [], {}
    for count, variant in [*((count, "separate") for count in options.groups), (max(options.groups), "shared")]:
        cuts = CUTS[count]
        groups = [f"{low}-{high - 1}" for low, high in zip(cuts, cuts[1:], strict=False)] + [f"{cuts[-1]}+"]
        settings = inputs | engine_settings(options) | {"groups": groups, "variant": variant, "contacts_of": "infected"}
        fit = rtjax.fit(
            cases, "hawkes", engine="kdpf", settings=settings, start=START, end=END, horizon=7, seed=options.seed
        )
        health, errors = fit.tables["filter_steps"].set_index("date"), fit.tables["monte_carlo_error"]
        steps[f"{count} {variant}"] = health["effective_ancestors"]
        rt = errors[errors["variable"] == "rt"]
        rows.append(
            {"groups": count, "variant": variant}
            | {name: fit.diagnostics[name] for name in ("least_effective_ancestors", "log_likelihood_sd")}
            | {
                "worst_week": health["first_stage_ess"].idxmin().date(),
                "rt_mcse_over_sd": (rt["mcse"] / rt["sd"]).mean(),
                "dispersion": fit.posterior.parameters["dispersion"].mean(),
                "verdict": next((n.level for n in fit.notices if n.code == "few-paths"), "fine"),
            }
        )
    show("england", pd.DataFrame(rows), options)
    show("england-effective-ancestors", pd.DataFrame(steps).reset_index(), options)


if __name__ == "__main__":
    main()

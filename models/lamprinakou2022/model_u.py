"""Model U for Leicester and Kingston upon Thames, whose cases are not available by age: the forecast of week 17."""

import pandas as pd
from study import engine_settings, parser, show

import rtjax

AREAS = {
    "Leicester": ("2021-09-04", (0.1, 3.0), "4793 (2577-7763)", 5794),
    "Kingston upon Thames": ("2021-12-11", (0.1, 3.5), "649 (427-921)", 667),
}
"""The paper's first day and bounds of the first Rt; model A's forecast, and the reported count, in its tables."""

MODEL = {"generation_time": "gamma:6.7,1.8", "delay": "gamma:8.8,4.1", "variant": "unstructured", "smoothness": (1, 10)}


def main() -> None:
    options, rows = parser(__doc__).parse_args(), []
    table = pd.read_csv(options.data / "uk_age" / "ltla_cases.csv", parse_dates=["date"])
    for area, (first, bounds, model_a, reported) in AREAS.items():
        cases = table[table["name"] == area].set_index("date")["count"].sort_index().rename("cases")
        end = pd.Timestamp(first) + pd.Timedelta(weeks=16, days=-1)
        settings = MODEL | {"fit_from": first, "initial_weight": bounds} | engine_settings(options)
        fit = rtjax.fit(
            cases[:end].reset_index(), "hawkes", engine="kdpf", settings=settings, horizon=7, seed=options.seed
        )
        week = fit.estimates().query("variable == 'cases' and kind == 'forecast'").iloc[0]
        rows.append(
            {"area": area, "reliable": fit.reliable}
            | week[["median", "lower_95", "upper_95"]].to_dict()
            | {"reported": cases.rolling(7).sum()[week["date"]], "paper_reported": reported, "paper_model_a": model_a}
        )
        if options.out:
            fit.save(options.out / area.split()[0].lower())
    show("model-u", pd.DataFrame(rows), options)


if __name__ == "__main__":
    main()

"""Score the forecasts of single fits, with one set of defaults, on every kind of real series.

python models/forecasts/study.py --out forecasts

Each fit is kept in --out. A second run takes them from there and only forecasts again, which takes a few minutes.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from cases import HUBS, STUDIES, Case

import rtjax
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read
from rtjax.evaluation.references import flat_forecast, outcomes
from rtjax.evaluation.scores import score
from rtjax.results.forecasts import forecasts


def fitted(case: Case, out: Path) -> rtjax.Fit:
    folder = out / f"{case.series}-{case.origin.date()}"
    if not (folder / "run.json").exists():
        rtjax.fit(case.known, **{"cumulative": False} | case.options, progress=False).save(folder, report=False)
    return rtjax.load(folder)


def ensembles(data: Path) -> dict[str, pd.DataFrame]:
    """Their quantiles, by the last day of their data, the place and the target's last day."""
    found = {}
    for name, (_, team, *_) in HUBS.items():
        dates = ["reference_date", "target_end_date"]
        table = pd.read_csv(data / name / f"{team}.csv.gz", dtype={"location": str}, parse_dates=dates)
        table["origin"] = table["reference_date"] - pd.Timedelta(days=7)
        found[name] = table.set_index(["origin", "location", "target_end_date"]).filter(regex="^q")
    return found


def scores(case: Case, fit: rtjax.Fit, ensemble: pd.DataFrame | None) -> pd.DataFrame:
    """Of weekly totals. At a hub, only those that its ensemble forecast too."""
    (own,) = forecasts(fit.posterior, fit.observations, weekly=True)
    truth = outcomes(read(case.final, fit.plan.model.needs, ReadOptions(cumulative=False)), own)
    table = score(truth, own.quantiles)[["wis_log", "coverage_90"]].assign(
        week=own.horizon, flat=np.nan, ensemble=np.nan
    )
    if (flat := flat_forecast(fit.observations, own)) is not None:
        table["flat"] = score(truth, flat.quantiles)["wis_log"]
    if ensemble is not None:
        keys = [(case.origin, case.series, date) for date in fit.observations.calendar.dates(own.last)]
        table["ensemble"] = score(truth, ensemble.reindex(keys).to_numpy())["wis_log"]
    labels = {name: getattr(case, name) for name in ("study", "kind", "series", "origin", "chosen_on")}
    return table.dropna(subset=["wis_log", "flat", *([] if ensemble is None else ["ensemble"])]).assign(**labels)


def summarised(table: pd.DataFrame) -> Iterator[str]:
    for chosen_on, own in table.groupby("chosen_on"):
        yield "\nOrigins on which the constants were chosen" if chosen_on else "\nThe other origins"
        near, far = own[own["week"] <= 4], own[own["week"] > 4]
        parts = near, near[near["study"] == "field"].assign(kind="all"), far.assign(kind="slow diseases, weeks 5 to 12")
        groups = pd.concat(parts).groupby(["study", "kind"])
        means = groups[["wis_log", "flat", "ensemble", "coverage_90"]].mean()
        yield means.assign(ratio=means["wis_log"] / means["ensemble"], n=groups.size()).round(3).to_string(na_rep="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("RTJAX_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
    parser.add_argument("--data", type=Path, default=data, help="the folder field/ must lie beside it")
    parser.add_argument("--out", type=Path, default=Path("rtjax-forecasts"))
    parser.add_argument("--study", choices=STUDIES, action="append", help="the default is all")
    parser.add_argument("--every", type=int, default=1, help="use only every Nth fit")
    parser.add_argument("--forecaster", default="auto")
    given = parser.parse_args()
    rtjax.use_compile_cache()
    others, tables = ensembles(given.data), []
    for study in given.study or STUDIES:
        for case in list(STUDIES[study](given.data))[:: given.every]:
            try:
                fit = fitted(case, given.out / study).forecast(forecaster=given.forecaster)
                tables.append(scores(case, fit, others.get(case.study)))
            except rtjax.RtjaxError as error:
                print(f"{case.series} to {case.origin.date()}: {error}")
    table = pd.concat(tables)
    table.to_csv(given.out / f"scores-{given.forecaster}.csv", index=False)
    print(*summarised(table), sep="\n")


if __name__ == "__main__":
    main()

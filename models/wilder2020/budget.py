"""The batch that the paper's gradient needs: its fits beside those of a quieter gradient of the same bound."""

import pandas as pd
import scoring
from study import programmes

import rtjax


def main() -> None:
    parser = scoring.parser(__doc__, "wilder2020", "paper-summed")
    parser.add_argument("--batches", default="32,256")
    parser.add_argument("--steps", type=int, default=3000, help="the most for each fit")
    parser.add_argument("--every", type=int, default=17, help="use only every so many of the 96 programmes")
    given, rows = parser.parse_args(), []
    for seed, _, model, data in programmes(2, given.every):
        options = {"engine": "svi", "horizon": 0, "progress": False}
        table = data.filter(["date", "tested", "positive"]).dropna(axis=1, how="all")
        best = rtjax.fit(table, model, settings=scoring.SCREENING["svi-counts"][1], **options).diagnostics["objective"]
        for batch in map(int, given.batches.split(",")):
            own = {"engine.batch": batch, "engine.max_iterations": given.steps}
            fit = rtjax.fit(table, model, settings=scoring.SCREENING["paper-summed"][1] | own, **options)
            error = fit.estimates().query("variable == 'rt'")["median"].to_numpy() - data["true_rt"]
            found = {name: fit.diagnostics[name] for name in ("converged", "steps")}
            found |= {"shortfall": best - fit.diagnostics["objective"], "error": error.abs().mean()}
            rows.append({"seed": seed, "positives": data["positive"].sum(), "batch": batch} | found)
            print(*(f"{name} {value:.4g}" for name, value in rows[-1].items()), sep=", ", flush=True)
    summary = {"converged": "mean", "steps": "median", "shortfall": "median", "error": "mean"}
    print(pd.DataFrame(rows).groupby("batch").agg(summary).round(3).to_string())


if __name__ == "__main__":
    main()

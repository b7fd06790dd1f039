"""The renewal model on surveillance data: several signals, imported cases, and a nowcast beside a chain ladder."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from chain_ladder import chain_ladder

import rtjax
from rtjax.cli.cache import use_compile_cache
from rtjax.evaluation.scores import score
from rtjax.results.forecasts import LEVELS

HERE = Path(__file__).resolve().parent
LONGEST_DELAY = 40
NOWCAST_DAYS = 28


def signals(data: Path, out: Path) -> None:
    table = rtjax.datasets.load("nyt", data, where={"state": "Arizona"})
    for name, settings in (("cases", {"death_delay": "none"}), ("cases-and-deaths", {})):
        fit = rtjax.fit(table, config=HERE / "cases-and-deaths.toml", settings=settings)
        fit.save(out / name)
        rt = fit.estimates().query("variable == 'rt' and kind != 'forecast'")
        print(fit, f"\nMean width of Rt's 90% interval: {(rt['upper_90'] - rt['lower_90']).mean():.3f}\n")


def simulated(data: Path, out: Path) -> None:
    """Simulated waves of which 2% of infections are reported, fitted with ever more of their signals."""
    times = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5", "reporting_rate": 0.02}
    further = {"admission_delay": "gamma:10,4", "death_delay": "gamma:18,7", "positive_delay": "gamma:11,5"}
    tables = [rtjax.simulate("renewal", scenario="waves", seed=seed, settings=times | further) for seed in range(10)]
    for count in range(len(further) + 1):
        settings, errors, held = times | dict(list(further.items())[:count]), [], []
        for table in tables:
            rt = rtjax.fit(table, settings=settings, horizon=0).estimates().query("variable == 'rt'")
            truth = table["true_rt"].to_numpy()
            errors.append((rt["median"] - truth).abs().mean())
            held.append(((rt["lower_90"] <= truth) & (truth <= rt["upper_90"])).mean())
        print(f"Cases and {list(further)[:count]}: error of Rt {np.mean(errors):.3f}, coverage {np.mean(held):.1%}")


def imports(data: Path, out: Path) -> None:
    table = rtjax.datasets.load("mers", data)
    merged = table.assign(cases=table["cases"] + table["imported"]).drop(columns="imported")
    for name, cases in (("mers", table), ("mers-all-local", merged)):
        fit = rtjax.fit(cases, config=HERE / "imports.toml")
        fit.save(out / name)
        rt = fit.estimates().query("variable == 'rt' and kind != 'forecast'")["median"]
        print(fit, f"\n{name}: mean Rt {rt.mean():.2f}, above 1 on {(rt > 1).mean():.0%} of days\n")


def nowcast(data: Path, out: Path) -> None:
    """Every fifth day, so that all weekdays occur, up to the last one whose final counts are known."""
    table = rtjax.datasets.load("germany-hospitalisations", data)
    table[["date", "report_date"]] = table[["date", "report_date"]].apply(pd.to_datetime)
    final = table.groupby("date")["cases"].sum()
    last = table["report_date"].max() - pd.Timedelta(days=LONGEST_DELAY)
    rows = []
    for origin in pd.date_range(end=last, periods=20, freq="5D"):
        known = table[table["report_date"] <= origin]
        fit = rtjax.fit(known, config=HERE / "nowcast.toml", horizon=0)
        both = {
            "rtjax": fit.posterior.series["cases"][0, :, -NOWCAST_DAYS:],
            "chain ladder": chain_ladder(known, LONGEST_DELAY, np.random.default_rng(0))[:, -NOWCAST_DAYS:],
        }
        truth = final[:origin].to_numpy(float)[-NOWCAST_DAYS:]
        for name, draws in both.items():
            scores = score(truth, np.quantile(draws, LEVELS, axis=0).T)
            rows.append(scores.assign(model=name, origin=origin, age=np.arange(NOWCAST_DAYS)[::-1]))
    scores = pd.concat(rows)
    scores.to_csv(out / "nowcast-scores.csv", index=False)
    measures = ["wis", "coverage_50", "coverage_90", "bias"]
    print(scores.groupby("model")[measures].mean().round(3))
    print(scores.groupby([scores["age"] // 7, "model"])[measures].mean().round(3))


def main() -> None:
    parts = {part.__name__: part for part in (signals, simulated, imports, nowcast)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data"))
    parser.add_argument("--out", type=Path, default=Path("rtjax-surveillance"))
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    given = parser.parse_args()
    use_compile_cache()
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.only:
        parts[name](given.data, given.out)


if __name__ == "__main__":
    main()

"""Rt from wastewater: against simulated truth, against EpiSewer on Zurich, and on wwinference's simulation.

The last three parts read the folder ``wastewater`` of third-party data.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import rtjax

COVID = {"generation_time": "gamma:4.7,2.9", "shedding": "gamma:12.4,8.7"}
ENDS = 14  # days left out at either end of Zurich's series


def fitted(data: pd.DataFrame, model: object, **options: object) -> tuple[rtjax.Fit, pd.DataFrame, float]:
    """The fit, its Rt by date on the days that the data inform well, and the CPU seconds."""
    started = time.process_time()
    fit = rtjax.fit(data, model, progress=False, **options)
    rt = fit.estimates().query("variable == 'rt' and kind == 'estimate'").set_index("date")
    return fit, rt, time.process_time() - started


def against(rt: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    truth = truth.reindex(rt.index)
    covered = (rt["lower_90"] <= truth) & (truth <= rt["upper_90"])
    width = (rt["upper_90"] - rt["lower_90"]).mean()
    return {"error": (rt["median"] - truth).abs().mean(), "coverage": covered.mean(), "width": width}


def simulations(options: argparse.Namespace) -> pd.DataFrame:
    """Each outbreak is fitted again with three of its detected samples, chosen at random, multiplied by ten."""
    model, rows = rtjax.models.Renewal(**COVID), []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for scenario in model.scenarios:
            own = 10 * seed + model.scenarios.index(scenario)
            data = rtjax.simulate(model, scenario=scenario, seed=own)
            fit, rt, seconds = fitted(data, model)
            spiked = np.random.default_rng(own).choice(data.index[data["concentration"] > 0], 3, replace=False)
            data.loc[spiked, "concentration"] *= 10
            other, moved, _ = fitted(data, model)
            moves = (moved["median"] - rt["median"]).abs()
            if moves.max() > 0.05:
                print(
                    f"{scenario} {own}: spikes on days {np.sort(spiked)} move day {moves.argmax()} by {moves.max():.3f}"
                )
            rows.append(
                {"scenario": scenario}
                | against(rt, data.set_index("date")["true_rt"])
                | {"mean_move": moves.mean(), "largest_move": moves.max(), "cpu": seconds}
                | {"reliable": fit.reliable and other.reliable, "chains": fit.diagnostics["method"] == "chains"}
            )
    table = pd.DataFrame(rows).set_index("scenario").astype(float)
    print(f"Median CPU s: {table['cpu'].median():.2f}")
    return pd.concat([table.groupby("scenario").mean(), table.agg(["mean", "sem"])])


def small(options: argparse.Namespace) -> pd.DataFrame:
    """Simulated beside cases, an outbreak starts at 40 infections a day. Only its wastewater is fitted."""
    model, rows = rtjax.models.Renewal(**COVID), []
    for seed in range(4 * options.first_seed, 4 * (options.first_seed + options.seeds)):
        data = rtjax.simulate(model, scenario=model.scenarios[seed % 4], seed=seed, settings={"delay": "fixed:0"})
        rows.append(against(fitted(data, model)[1], data.set_index("date")["true_rt"]))
    return pd.DataFrame(rows).agg(["mean", "sem"])


def distribution(folder: Path, name: str) -> np.ndarray:
    rows = pd.read_csv(folder / "distributions.csv").query("name == @name")
    return np.bincount(rows["day"], rows["probability"])


def zurich(options: argparse.Namespace) -> pd.DataFrame:
    folder = options.data
    data = pd.read_csv(folder / "zurich_covid.csv", parse_dates=["date"])
    theirs = pd.read_csv(folder / "zurich_covid_episewer_fit.csv", parse_dates=["date"]).query("variable == 'R'")
    names = {"generation_time": "generation", "incubation": "incubation", "shedding": "shedding_from_onset"}
    model = rtjax.models.Renewal(**{key: distribution(folder, f"episewer_covid_{name}") for key, name in names.items()})
    rows = {}
    for name, samples in (
        ("compiling", "used_by_episewer == 1"),
        ("EpiSewer's", "used_by_episewer == 1"),
        ("all", "flow > 0"),
    ):
        fit, rt, seconds = fitted(used := data.query(samples).dropna(subset="concentration"), model)
        inner = rt.loc[used["date"].min() + pd.Timedelta(days=ENDS) : used["date"].max() - pd.Timedelta(days=ENDS)]
        gaps = (inner["median"] - theirs.set_index("date")["median"]).dropna().abs()
        rows[name] = {"samples": len(used), "mean_gap": gaps.mean(), "largest_gap": gaps.max(), "cpu": seconds}
        rows[name] |= {"reliable": fit.reliable, "method": fit.diagnostics["method"]}
    return pd.DataFrame(rows).T


def influenza(options: argparse.Namespace) -> pd.DataFrame:
    names = {"generation_time": "generation", "shedding": "shedding_from_infection"}
    model = rtjax.models.Renewal(**{key: distribution(options.data, f"episewer_flu_{n}") for key, n in names.items()})
    data = pd.read_csv(options.data / "zurich_flu.csv")
    fits = [fitted(data, model, seed=seed) for seed in range(3)]
    return pd.DataFrame(
        {"reliable": fit.reliable, "method": fit.diagnostics["method"], "cpu": seconds}
        | {"highest": rt["median"].max(), "lowest": rt["median"].min()}
        | {"largest_gap_to_first": (rt["median"] - fits[0][1]["median"]).abs().max()}
        for fit, rt, seconds in fits
    )


def wwinference(options: argparse.Namespace) -> pd.DataFrame:
    """All the fits are scored on the same days: those that each informs well."""
    folder = options.data
    samples, admissions, truth = (
        pd.read_csv(folder / f"wwinference_{name}.csv", parse_dates=["date"])
        for name in ("ww_data", "hosp_data", "true_global_rt")
    )
    admissions = admissions[["date"]].assign(admissions=admissions["daily_hosp_admits"])
    common = {"generation_time": distribution(folder, "wwinference_generation")}
    counts = {"admission_delay": distribution(folder, "wwinference_infection_to_admission")}
    shedding = {"shedding": options.shedding}
    short = {"shedding": "gamma:6,3"}  # the files do not say what was simulated
    fits = {
        name: fitted(data, rtjax.models.Renewal(**common, **settings), logged="ln")
        for name, data, settings in (
            ("admissions", admissions, counts),
            ("wastewater", samples, shedding),
            ("both", pd.concat([admissions, samples]), counts | shedding),
            ("both, short shedding", pd.concat([admissions, samples]), counts | short),
        )
    }
    days = sorted(set.intersection(*(set(rt.index) for _, rt, _ in fits.values())))
    true = truth.set_index("date")["realized_rt"]
    return pd.DataFrame(
        {
            name: against(rt.loc[days], true)
            | {"days": len(days), "reliable": fit.reliable, "cpu": seconds, "method": fit.diagnostics["method"]}
            for name, (fit, rt, seconds) in fits.items()
        }
    ).T


PARTS: dict[str, Callable[[argparse.Namespace], pd.DataFrame]] = {
    part.__name__: part for part in (simulations, small, zurich, influenza, wwinference)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"Any of {', '.join(PARTS)}.")
    parser.add_argument("--seeds", type=int, default=6, help="Simulated outbreaks of each scenario.")
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--shedding", default=COVID["shedding"], help="For wwinference's simulation.")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data/wastewater")
    options = parser.parse_args()
    for name in options.parts:
        print(f"{name}\n{PARTS[name](options).infer_objects().round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()

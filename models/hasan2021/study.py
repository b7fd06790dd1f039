"""Tables 1 and 2 and Figures 1 to 3 of Hasan et al. (2021), beside the paper's figures; and the intervals' coverage.

python models/hasan2021/study.py --out hasan2021
"""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.figure import Figure
from scipy.io import loadmat

import rtjax
from rtjax.baselines import BettencourtRibeiro, Cori
from rtjax.cli.cache import use_compile_cache

HERE = Path(__file__).resolve().parent
COUNTRIES = ("Denmark", "Sweden", "Norway")
PAPER_RRMSE = {
    "Denmark": (7.8943e-05, 0.1396, 1.1640e-04, 6.0490e-05, 0.1399),
    "Sweden": (4.9208e-05, 0.0155, 1.3375e-04, 0.0102, 0.0259),
    "Norway": (0.0011, 0.0682, 7.9477e-05, 0.1631, 0.2326),
}
PAPER_PEAKS = {
    "Denmark": ("7.5 [6.1, 8.9]", "8.6 [6.7, 10.5]"),
    "Sweden": ("5.0 [4.1, 5.9]", "6.5 [3.3, 9.6]"),
    "Norway": ("4.3 [3.5, 5.1]", "4.6 [1.3, 7.9]"),
}
BASELINES = {
    "bettencourt-ribeiro": BettencourtRibeiro(generation_time="fixed:9", sequential=True, smoothing=5),
    "cori": Cori(generation_time="gamma:4.7,2.9", window=4),
}
FEWEST_CASES = 30  # before that, the peak of a day-to-day ratio is noise
COMPARED = slice("2020-03-15", "2020-05-20")


def arguments() -> argparse.Namespace:
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds hasan_scandinavia/")
    parser.add_argument("--out", type=Path, default=Path("rtjax-hasan2021"))
    parser.add_argument("--simulations", type=int, default=10, help="for the coverage of the intervals")
    return parser.parse_args()


def rows_of(fit: rtjax.Fit, variable: str = "rt") -> pd.DataFrame:
    return fit.estimates().query(f"variable == '{variable}'").set_index("date")


def authors(folder: Path, method: str, country: str) -> pd.Series:
    """The central estimates that the authors published for a baseline. The file's name gives their dates."""
    path = next((folder / "hasan_scandinavia").glob(f"{'Cori' if method == 'cori' else 'BnR'}{country}_*.mat"))
    central = loadmat(path)["interval"][:, 1]
    return pd.Series(central, pd.date_range(pd.to_datetime(path.stem.split("_")[1] + "2020"), periods=len(central)))


def peak(rows: pd.DataFrame, band: pd.DataFrame) -> str:
    day = rows["median"].idxmax()
    return f"{rows['median'][day]:.2f} [{band.loc[day].iloc[0]:.1f}, {band.loc[day].iloc[1]:.1f}] on {day.date()}"


def lag(ours: pd.Series, theirs: pd.Series) -> int:
    """The days by which ``ours`` trails ``theirs``: the shift with the highest correlation."""
    return int(np.argmax([ours[COMPARED].corr(theirs.shift(days, freq="D")) for days in range(-7, 11)])) - 7


def draw_rt(axes: Axes, rt: pd.DataFrame, band: pd.DataFrame, other: pd.DataFrame, name: str, days: slice) -> None:
    axes.fill_between(band[days].index, *band[days].to_numpy().T, alpha=0.25, label="sensitivity band (not credible)")
    axes.plot(rt["median"][days], label="sird")
    axes.fill_between(other[days].index, other["lower_95"][days], other["upper_95"][days], color="C1", alpha=0.2)
    axes.plot(other["median"][days], label=f"{name}, 95% interval")
    axes.axhline(1, color="grey", linewidth=0.7)
    axes.set_ylim(0, 3.5 if name == "cori" else 12)


def coverage(simulations: int) -> pd.DataFrame:
    """Of the true mean Rt of each three days, in simulated outbreaks."""
    rows = []
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "smoothed": {"engine.smooth": True},
        "causal": {"causal": True},
    }
    for seed in range(simulations):
        data = rtjax.simulate("sird", seed=seed)
        for label, settings in (variants | {"flow_variance=0": {"flow_variance": 0}}).items():
            fixed = {"population": 1e6, "sensitivity_periods": ()}
            rt = rows_of(rtjax.fit(data, "sird", engine="ekf", settings=fixed | settings, horizon=0))
            truth = data.set_index("date")["true_rt"].rolling(3, min_periods=1).mean()[rt.index]
            held = 100 * truth.between(rt["lower_90"], rt["upper_90"]).mean()
            rows.append({"settings": label, "error": (rt["median"] - truth).abs().mean(), "held_90": held})
    return pd.DataFrame(rows).groupby("settings", sort=False).mean().reset_index()


def main() -> None:
    given = arguments()
    use_compile_cache()
    given.out.mkdir(parents=True, exist_ok=True)
    data = rtjax.datasets.load("scandinavia", given.data)
    counts, rates = (Figure(figsize=(11, 7.5), layout="constrained") for _ in range(2))
    errors, peaks, agreement = [], [], []
    for country, count_axes, rt_axes in zip(COUNTRIES, counts.subplots(3, 4), rates.subplots(3, 2), strict=True):
        fit = rtjax.fit(data, config=HERE / f"{country.lower()}.toml")
        own = data[data["country"] == country].set_index("date")
        rt, band = rows_of(fit), fit.tables["sensitivity_band"].set_index("date")[["lower", "upper"]]
        errors.append(fit.tables["rrmse"].assign(country=country, paper=PAPER_RRMSE[country]))
        peaks.append({"country": country, "method": "sird", "ours": peak(rt, band), "paper": PAPER_PEAKS[country][0]})
        for axes, name in zip(count_axes, ("active", "recovered", "deaths", "new_cases"), strict=True):
            axes.plot(own["cases"].diff() if name == "new_cases" else own[name], "k.", markersize=3, label="reported")
            axes.plot(rows_of(fit, name)["median"], label="sird")
            axes.set_title(f"{country}: {name.replace('_', ' ')}", loc="left", fontsize=10)
        cases = own["cases"].diff().dropna().rename("cases").reset_index()
        for axes, (name, baseline) in zip(rt_axes, BASELINES.items(), strict=True):
            other = rows_of(rtjax.fit(cases, baseline, horizon=0, cumulative=False))
            if name != "cori":
                for fewest in (FEWEST_CASES, 0):
                    informed = other[own["cases"][other.index] >= fewest]
                    ours, method = peak(informed, informed[["lower_95", "upper_95"]]), f"{name}, from {fewest} cases"
                    peaks.append({"country": country, "method": method, "ours": ours, "paper": PAPER_PEAKS[country][1]})
            central = other["median"]
            agreement.append(
                {
                    "country": country,
                    "baseline": name,
                    "from_authors": (central - authors(given.data, name, country))[COMPARED].abs().mean(),
                    "from_sird": (central - rt["median"])[COMPARED].abs().mean(),
                    "sird_trails_by": lag(rt["median"], central),
                }
            )
            draw_rt(
                axes,
                rt,
                band,
                other,
                name,
                slice("2020-03-15", None) if name == "cori" else slice("2020-02-27", "2020-04-15"),
            )
            axes.set_title(f"{country}: Rt", loc="left", fontsize=10)
    for name, figure, legends in (("counts", counts, 1), ("rt", rates, 2)):
        for place, axes in enumerate(figure.axes):
            axes.xaxis.set(
                major_locator=DayLocator([1] if name == "counts" else [1, 15]), major_formatter=DateFormatter("%d %b")
            )
            axes.tick_params(labelsize=8)
            if place < legends:
                axes.legend(frameon=False, fontsize=8)
        figure.savefig(given.out / f"{name}.png", dpi=72)
    tables = {"rrmse": pd.concat(errors), "peaks": pd.DataFrame(peaks), "baselines": pd.DataFrame(agreement)}
    for name, table in (tables | ({"coverage": coverage(given.simulations)} if given.simulations else {})).items():
        table.to_csv(given.out / f"{name}.csv", index=False)
        print(f"\n{table.to_string(index=False, float_format='{:.3g}'.format)}")


if __name__ == "__main__":
    main()

"""Is the chance that an outbreak is over calibrated? Small outbreaks are simulated person by person, and fitted.

python models/forecasts/over.py --outbreaks 200

The simulator shares no code with rtjax. Whether a day is asked about depends only on the reports up to it.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import rtjax

DISEASES = [((4.7, 2.9), (7.0, 3.5)), ((8.4, 3.8), (6.0, 3.0))]
"""The mean and sd of the generation time, and of the delay."""
_LAST_DAY, _LEAST, _MOST = 1000, 10, 3000


def _gamma(time: tuple[float, float], count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.gamma((time[0] / time[1]) ** 2, time[1] ** 2 / time[0], count)


def reports(disease: int, share: float, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """By day. Rt is 1.5 to 2.5 for three to five generations, and then 0.3 to 0.9. The flag is for superspreaders."""
    generation, delay = DISEASES[disease]
    before, after, control = rng.uniform([1.5, 0.3, 3 * generation[0]], [2.5, 0.9, 5 * generation[0]])
    dispersion, infected = rng.choice([0.5, 1e6]), [rng.uniform(0, generation[0], 3)]
    while len(infected[-1]) and sum(map(len, infected)) < _MOST:
        children = rng.poisson(before * rng.gamma(dispersion, 1 / dispersion, len(infected[-1])))
        times = np.repeat(infected[-1], children) + _gamma(generation, children.sum(), rng)
        infected.append(times[(times < control) | (rng.random(len(times)) < after / before)])
    if len(infected[-1]):
        return np.zeros(0), False
    found = (everyone := np.concatenate(infected))[rng.random(len(everyone)) < share]
    return np.bincount((found + _gamma(delay, len(found), rng)).astype(int), minlength=_LAST_DAY), dispersion < 1


def asked(seed: int) -> dict[str, float]:
    """On the first day on which a set number of days have passed without a case."""
    rng = np.random.default_rng(seed)
    disease, share, told = seed % 2, rng.choice([0.2, 0.35, 0.6, 1.0]), bool(seed // 2 % 2)
    cases, superspreaders = reports(disease, share, rng)
    while cases.sum() < _LEAST:
        cases, superspreaders = reports(disease, share, rng)
    times = [f"gamma:{mean},{sd}" for mean, sd in DISEASES[disease]]
    quiet = round(rng.uniform(1, 4.5) * DISEASES[disease][0][0])
    silent = np.convolve(cases, np.ones(quiet))[: len(cases)] == 0
    day = int(np.argmax(silent & (np.cumsum(cases) >= _LEAST)))
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=day + 1), "cases": cases[: day + 1]})
    model = rtjax.models.Renewal(generation_time=times[0], delay=times[1], reporting_rate=share if told else None)
    fit = rtjax.fit(table[np.argmax(cases > 0) :], model, cumulative=False, progress=False)
    row = {"seed": seed, "told": told, "superspreaders": superspreaders, "over": not cases[day + 1 :].any()}
    if not fit.reliable:
        return row
    wait = None if (date := fit.date_over()) is None else (date - table["date"].iloc[-1]).days
    declared = wait is not None and not cases[day + 1 : day + 1 + wait].any()
    return row | {"chance": fit.probability_over(), "declared": declared}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--out", type=Path, help="a file for the table")
    given = parser.parse_args()
    rtjax.use_compile_cache()
    table = pd.DataFrame(map(asked, range(given.first, given.first + given.outbreaks)))
    if given.out is not None:
        table.to_csv(given.out, index=False)
    print(f"{table['chance'].isna().sum()} of {len(table)} fits were unreliable, and gave no chance.")
    table = table.dropna(subset="chance").assign(variance=lambda own: own["chance"] * (1 - own["chance"]))
    for by in (pd.cut(table["chance"], [0, 0.3, 0.6, 0.8, 0.9, 1], include_lowest=True), "superspreaders", "told"):
        groups = table.groupby(by, observed=True)
        means = groups[["chance", "over"]].mean().rename(columns={"chance": "said"})
        print(means.assign(se=groups["variance"].sum() ** 0.5 / groups.size(), n=groups.size()).round(2))
    declared = table[table["declared"].astype(bool)]
    print(f"{len(declared)} reached the date of 95% without a case, and {declared['over'].mean():.1%} were over.")


if __name__ == "__main__":
    main()

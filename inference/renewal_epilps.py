"""The nine simulated scenarios of Gressani et al. 2022 (EpiLPS), fitted with the defaults."""

import numpy as np
import pandas as pd
from renewal_cases import parser, rt_of

import rtjax

CURVES = {
    "A": lambda t: np.full(len(t), 1.3),
    "B": lambda t: np.where(t < 20, 2.0, 0.9),
    "C": lambda t: 0.25 + np.exp(np.cos(t / 7)),
    "D": lambda t: np.exp(np.cos(t / 15)),
    "E": lambda t: (np.exp(np.sin(np.pi * t / 9)) + 1.5 * np.exp(np.cos(t / 4))) / 2,
}
SCENARIOS = [
    *((curve, "flu", 1000, 40) for curve in "ABCD"),
    *((curve, "sars", 5, 40) for curve in "ABCD"),
    ("E", "mers", 50, 60),
]
"""The curve of Rt, the serial interval, the size of the negative binomial, and the days."""


def outbreak(rt: np.ndarray, interval: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    cases = np.append(10, np.zeros(len(rt) - 1, int))
    for day in range(1, len(rt)):
        cases[day] = rng.negative_binomial(size, size / (size + rt[day] * np.convolve(cases, interval)[day]))
    return cases


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--replicates", type=int, default=20)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--only", type=int, nargs="*", help="numbers of scenarios; the default is all")
    given = options.parse_args()
    folder = given.data.parent / "benchmarks"
    intervals = pd.read_csv(folder / "epilps_serial_intervals.csv")
    theirs = pd.read_csv(folder / "epilps_scores.csv").query("method == 'LPSMALA'").set_index("scenario")
    for number, (curve, disease, size, days) in enumerate(SCENARIOS, 1):
        if given.only and number not in given.only:
            continue
        interval = np.append(0.0, intervals.loc[intervals["name"] == disease, "probability"])
        truth, scores = CURVES[curve](np.arange(1, days + 1)), []
        for replicate in range(given.replicates):
            cases = outbreak(truth, interval, size, np.random.default_rng([given.seed, number, replicate]))
            table = pd.DataFrame({"day": np.arange(1, days + 1), "cases": cases})
            fit = rtjax.fit(table, generation_time=list(interval), delay="fixed:0", horizon=0, cumulative=False)
            rt, true = rt_of(fit)[7:], truth[7:]
            inside = (rt["lower_90"] <= true) & (true <= rt["upper_90"])
            scores.append([np.mean((rt["mean"] - true) ** 2), inside.mean(), fit.reliable])
        mse, coverage, reliable = np.mean(scores, axis=0)
        print(
            f"{number}: MSE {mse:.4f} (EpiLPS {theirs['mse'][number]:.3f}), 90% coverage {coverage:.1%} "
            f"(EpiLPS {theirs['coverage90'][number]:.0f}%), {reliable:.0%} reliable",
            flush=True,
        )


if __name__ == "__main__":
    main()

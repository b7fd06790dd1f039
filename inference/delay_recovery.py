"""How well ``rtjax.delay`` recovers a known delay from simulated growing outbreaks.

python inference/delay_recovery.py --outbreaks 100
"""

import argparse

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import rtjax

MEAN, SD, DAYS = 7.0, 4.0, 40
SHORTFALL = 0.25


def distributions() -> dict[str, stats.rv_continuous]:
    sigma = np.sqrt(np.log1p((SD / MEAN) ** 2))
    shape = optimize.brentq(lambda k: stats.weibull_min(k).std() / stats.weibull_min(k).mean() - SD / MEAN, 0.5, 20)
    return {
        "gamma": stats.gamma((MEAN / SD) ** 2, scale=SD**2 / MEAN),
        "lognormal": stats.lognorm(sigma, scale=MEAN * np.exp(-(sigma**2) / 2)),
        "weibull": stats.weibull_min(shape, scale=MEAN / special.gamma(1 + 1 / shape)),
    }


def growth_rate(delay: stats.rv_continuous) -> float:
    """The rate at which the mean of the delays seen is ``SHORTFALL`` too low."""
    days = delay.ppf((np.arange(4000) + 0.5) / 4000)
    return optimize.brentq(lambda r: np.average(days, weights=np.exp(-r * days)) - (1 - SHORTFALL) * MEAN, 0, 1)


def outbreak(delay: stats.rv_continuous, rate: float, pairs: int, rng: np.random.Generator) -> pd.DataFrame:
    """Onsets grow exponentially in continuous time. Only the cases reported within ``DAYS`` are seen, by day."""
    onset = np.log1p(rng.random(20 * pairs) * np.expm1(rate * DAYS)) / rate
    report = onset + delay.rvs(len(onset), random_state=rng)
    return pd.DataFrame({"onset": onset // 1, "report": report // 1})[report < DAYS].head(pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=100, help="for each family and size")
    parser.add_argument("--pairs", type=int, nargs="+", default=[200, 1000])
    arguments = parser.parse_args()
    rng, rows = np.random.default_rng(0), []
    for pairs in arguments.pairs:
        for family, delay in distributions().items():
            rate = growth_rate(delay)
            for _ in range(arguments.outbreaks):
                seen = outbreak(delay, rate, pairs, rng)
                fitted = rtjax.delay(seen, "onset", "report", end=DAYS - 1)
                low, high = fitted.mean_interval
                errors = {"plain": (seen["report"] - seen["onset"]).mean() / MEAN - 1, "fitted": fitted.mean / MEAN - 1}
                hits = {"covered": low <= MEAN <= high, "right family": fitted.family == family}
                rows.append({"pairs": pairs, "family": family} | errors | hits)
    table = pd.DataFrame(rows)
    both = pd.concat([table, table.assign(family="all")])
    print(both.groupby(["pairs", "family"]).mean().map("{:.1%}".format))


if __name__ == "__main__":
    main()

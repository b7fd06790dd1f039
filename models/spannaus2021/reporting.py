"""Why a constant reporting rate wins: the ratio of the early rate to the later one, by the prior and by the data."""

import argparse
import os
from pathlib import Path

import numpy as np
import tables
from scipy import stats
from study import HERE, SHORT

import rtjax

LOWEST = 0.1
"""Both rates are log-uniform from this to 1, which favours neither a rise nor a fall."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data"))
    folder, rng = parser.parse_args().data, np.random.default_rng(0)
    papers = np.log(rng.uniform(0, 0.5, 10**6) / rng.uniform(0.3, 1, 10**6))
    print(f"The paper's prior: median {np.exp(np.median(papers)):.2f}, above 0.8: {np.mean(papers > np.log(0.8)):.1%}")
    grid, reach = np.linspace(-2, 2, 201), -np.log(LOWEST)
    for state in tables.STATES:
        data = rtjax.datasets.load(f"spannaus2021-{state}", folder)
        settings = SHORT | {"engine.draws": 250, "engine.ess": 200, "reporting_rate": f"log-uniform:{LOWEST},1"}
        fit = rtjax.fit(data, config=HERE / f"{state}-sir-varying.toml", settings=settings)
        logs = np.log(
            fit.posterior.parameters["reporting_rate_1"] / fit.posterior.parameters["reporting_rate_2"]
        ).ravel()
        # The log ratio's prior is triangular, and the posterior over it is the likelihood, up to a factor.
        likelihood = stats.norm.pdf(grid, logs.mean(), logs.std()) / (reach - np.abs(grid))
        implied = np.interp(papers, grid, likelihood, 0, 0).mean() / np.interp(0, grid, likelihood)
        low, median, high = np.exp(np.quantile(logs, [0.025, 0.5, 0.975]))
        print(
            f"{state}: ratio {median:.2f} (95%: {low:.2f}-{high:.2f}); implied log Bayes factor of the paper's varying "
            f"rate against a constant one {np.log(implied):.1f}; reliable: {fit.reliable}"
        )


if __name__ == "__main__":
    main()

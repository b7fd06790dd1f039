"""Whether model probabilities are calibrated: data sets from the priors of two rivals, each fitted by both."""

import argparse
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import sample
from scipy import stats

import rtjax
from rtjax.statespace import Day

DAYS, EDGES = 12, np.array([0.5, 0.6, 0.7, 0.8, 0.9, 1.0])


class Swings:
    """Log cases swing about a level. With a ``memory`` of 1 each swing lasts, and with 0 it is a day's noise."""

    def __init__(self, memory: float) -> None:
        self.memory = memory

    def prior(self) -> Any:
        return sample("sd", dist.LogNormal(np.log(0.15), 0.5))

    def initial(self, sd: Any) -> Any:
        return sample("level", dist.Normal(4.0, 0.5)), jnp.zeros(())

    def transition(self, sd: Any, state: Any, day: Day) -> Any:
        return state[0], sample("swing", dist.Normal(self.memory * state[1], sd))

    def observe(self, sd: Any, state: Any, day: Day) -> None:
        sample("cases", dist.Poisson(jnp.exp(state[0] + state[1])))


def drawn(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(5, 4.4), layout="constrained")
    limits = stats.binom.interval(0.95, table["sets"], table["stated"]) / table["sets"].to_numpy()
    axes.vlines(table["stated"], *limits, color="0.8", linewidth=8, label="95% range, if calibrated")
    axes.plot([0.5, 1], [0.5, 1], "--", color="0.4", linewidth=1)
    axes.plot(table["stated"], table["true"], "o", label=f"{table['sets'].sum()} simulated data sets")
    axes.set(xlabel="The favoured model's probability", ylabel="How often it is the true one")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--engine", default="laplace")
    parser.add_argument("--plot", type=Path, default=Path(__file__).with_name("figures") / "model-probabilities.png")
    given = parser.parse_args()
    rtjax.use_compile_cache()
    rivals, truths = (Swings(0.0), Swings(1.0)), np.arange(given.sets) % 2
    sets = [rtjax.simulate(rivals[truth], days=DAYS, seed=seed) for seed, truth in enumerate(truths)]
    fits = [rtjax.fit_many(sets, model, engine=given.engine, horizon=0, cumulative=False) for model in rivals]
    rows = []
    for truth, *pair in zip(truths, *fits, strict=True):
        if all(fit.reliable for fit in pair):
            chances = rtjax.compare({"noise": pair[0], "walk": pair[1]}).table["probability"].to_numpy()
            rows.append((chances.max(), chances.argmax() == truth))
    found = pd.DataFrame(rows, columns=["stated", "true"])
    groups = found.groupby(pd.cut(found["stated"], EDGES, include_lowest=True), observed=True)
    table = groups.mean().assign(sets=groups.size())
    error = np.sqrt(np.sum(found["stated"] * (1 - found["stated"])))
    print(f"{table.round(3)}\n{len(found)} of {given.sets} pairs are reliable. The favoured model is true in", end=" ")
    print(f"{found['true'].sum()}, where the probabilities expect {found['stated'].sum():.1f} (sd {error:.1f}).")
    drawn(table, given.plot)


if __name__ == "__main__":
    main()

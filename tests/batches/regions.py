"""Data for batches, and a quick baseline whose fits can be counted, slowed and broken from a test."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rtjax import InferenceError
from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.core.settings import Settings, setting
from rtjax.data.observations import Needs
from rtjax.errors import Notice

BROKEN, DOUBTFUL, CRASHING, FATAL = 11, 12, 13, 14
"""A series that starts with one of these counts raises, is unreliable, meets a bug, or kills its process."""


def regions(names, days=30):
    """A long table in which the i-th series has about 100 (i + 1) cases a day."""
    dates = pd.date_range("2021-03-01", periods=days).strftime("%Y-%m-%d")
    cases = [np.random.default_rng(i).poisson(100 * (i + 1), days) for i in range(len(names))]
    return pd.concat(
        [pd.DataFrame({"date": dates, "region": name, "cases": own}) for name, own in zip(names, cases, strict=True)],
        ignore_index=True,
    )


def starting_with(table, **first_counts):
    for name, count in first_counts.items():
        table.loc[table.index[table["region"] == name][0], "cases"] = count
    return table


@dataclass(frozen=True, kw_only=True)
class Level(Settings):
    """Rt is the mean count over ``population``, with noise from the seed. The log evidence is -log(population)."""

    population: float = setting(100.0, help="")
    needs = Needs()

    def estimate(self, observations, horizon, run):
        counts = observations.counts("cases")
        if log := os.environ.get("LEVEL_LOG"):
            with Path(log).open("a") as file:
                file.write(f"{os.getpid()}\n")
            time.sleep(float(os.environ.get("LEVEL_SECONDS", 0)))
        first, days = counts.value[0], np.arange(counts.day[0], counts.day[-1] + horizon + 1)
        if first == BROKEN:
            raise InferenceError("It <b>diverged</b>.")
        if first == CRASHING:
            raise ZeroDivisionError("a bug")
        if first == FATAL:
            os._exit(9)
        rt = np.random.default_rng(run.seed).normal(counts.value.mean() / self.population, 0.01, (1, 50, len(days)))
        return Posterior(
            days,
            {"rt": rt, "cases": 100 * rt},
            evidence=Evidence(-np.log(self.population), 0.01, observations.digest()),
            notices=(Notice("doubt", "Do not trust it.", "unreliable"),) if first == DOUBTFUL else (),
        )

"""pypomp's filter on its model of the 20 towns. ``panel_measles.py`` runs this in pypomp's Python, to time a pass.

With towns after the number of particles, it gives their log likelihoods on the data as ``pomp_cases.py`` mends them.
"""

import json
import sys
import time

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import pomp_cases  # noqa: E402
import pypomp  # noqa: E402
from pypomp.models.measles.uk_measles import UKMeasles  # noqa: E402
from scipy.special import logsumexp  # noqa: E402


def panel_of(towns: list[str]) -> pypomp.PanelPomp:
    cases = UKMeasles._get_data()["measles"]
    for (town, date), count in pomp_cases.MENDED.items():
        cases["cases"] = cases["cases"].mask((cases["unit"] == town) & (cases["date"] == date), count)
    table = pd.read_csv(f"{UKMeasles._data_dir}/AK_mles.csv", index_col="town")
    theta = table.loc[towns or table.index].drop(columns=["loglik", "loglik.sd", "delay"]).T
    return UKMeasles.panel_pomp(
        list(theta), pypomp.PanelParameters({"shared": None, "unit_specific": theta}), model="001"
    )


if __name__ == "__main__":
    particles, towns = int(sys.argv[1]), sys.argv[2:]
    panel, logs = panel_of(towns), []
    for seed in range(6 if towns else 2):  # the first compiles
        started = time.process_time()
        panel.pfilter(J=particles, key=jax.random.key(seed))
        logs.append(np.asarray(panel.results_history[-1].logLiks).ravel())
    seconds = time.process_time() - started
    for town, own in zip(towns, np.transpose(logs), strict=False):
        print(f"{town}: {logsumexp(own, b=1 / len(own)):.1f}, with an sd of {own.std(ddof=1):.1f} between filters")
    print(json.dumps({"version": pypomp.__version__, "seconds": seconds, "total": logs[-1].sum()}))

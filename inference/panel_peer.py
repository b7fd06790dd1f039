"""A pass of pypomp's filter through its model of the 20 towns. ``panel_measles.py`` runs this in pypomp's Python."""

import json
import sys
import time

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import pypomp  # noqa: E402
from pypomp.models.measles.uk_measles import UKMeasles  # noqa: E402

if __name__ == "__main__":
    table = pd.read_csv(f"{UKMeasles._data_dir}/AK_mles.csv", index_col="town")
    theta = table.drop(columns=["loglik", "loglik.sd", "delay"]).T
    panel = UKMeasles.panel_pomp(
        list(table.index), pypomp.PanelParameters({"shared": None, "unit_specific": theta}), model="001", clean=True
    )
    for seed in range(2):  # the first compiles
        started = time.process_time()
        panel.pfilter(J=int(sys.argv[1]), key=jax.random.key(seed))
        logs = np.asarray(panel.results_history[-1].logLiks).ravel()
    print(json.dumps({"version": pypomp.__version__, "seconds": time.process_time() - started, "total": logs.sum()}))

"""Shared by the filters' tests. One set of grid sizes means one compilation."""

import jax
import numpy as np
import pandas as pd

from rtjax.data.reading import read
from rtjax.inference.gaussian.tape import filter_steps

GRIDS = {
    "infection_grid": (0.0, 0.6, 25),
    "recovery_grid": (0.0, 0.2, 10),
    "infection_prior": (0.39, 0.1),
    "recovery_prior": (0.103, 0.04),
    "infection_stay": 0.9,
    "recovery_stay": 0.99,
    "noise": 50.0,
}
NO_PARAMETERS = np.zeros(0)


def bound(model, frame, horizon=0):
    return model.bind(read(frame, model.needs), horizon)


def frame(active, recovered, deaths=0):
    dates = pd.date_range("2024-01-01", periods=len(active))
    return pd.DataFrame({"date": dates, "active": active, "recovered": recovered, "deaths": deaths})


@jax.jit
def first_belief(task):
    return task.system.start(task.model, task.params(NO_PARAMETERS))


@jax.jit
def all_steps(task):
    return filter_steps(task.system, task.model, task.params(NO_PARAMETERS), first_belief(task), task.series)


def filtered(engine, problem):
    """Each step's belief and details."""
    with jax.enable_x64(True):
        return jax.device_get(all_steps(engine.task(problem)))


def cuda_program(engine, problem):
    """Of a whole fit."""
    with jax.enable_x64(True):
        whole = jax.jit(lambda key: jax.tree.leaves(engine.fit(key, problem)))
        return jax.export.export(whole, platforms=["cuda"])(jax.random.key(0)).mlir_module()


def rows_of(fit, variable="rt"):
    return fit.estimates().query("variable == @variable").set_index("date")


def messages(fit):
    return {notice.code: notice.message for notice in fit.notices}

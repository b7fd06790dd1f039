"""Shared by the filters' tests. One set of grid sizes means one compilation."""

import jax
import numpy as np
import pandas as pd

from rtjax.data.reading import read
from rtjax.inference.gaussian import system as kernels
from rtjax.inference.gaussian.flat import flat_of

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


def arguments(engine, problem, theta=NO_PARAMETERS):
    """What ``filter_steps`` takes for the whole series. Needs float64."""
    system, series = engine.system(flat_of(problem.dynamics, jax.tree.map(lambda x: x[0], problem.series)), problem)
    return system, problem.dynamics, theta, kernels.first_belief(system, problem.dynamics, theta), series


def filtered(engine, problem, theta=NO_PARAMETERS):
    """Each step's belief and details."""
    with jax.enable_x64(True):
        return jax.device_get(kernels.filter_steps(*arguments(engine, problem, theta)))


def cuda_program(engine, problem, theta=NO_PARAMETERS):
    with jax.enable_x64(True):
        system, model, theta, belief, series = arguments(engine, problem, theta)
        kernel = jax.jit(lambda belief: kernels.filter_steps(system, model, theta, belief, series))
        return jax.export.export(kernel, platforms=["cuda"])(belief).mlir_module()


def rows_of(fit, variable="rt"):
    return fit.estimates().query("variable == @variable").set_index("date")


def messages(fit):
    return {notice.code: notice.message for notice in fit.notices}

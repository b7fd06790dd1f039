"""Growth rates from draws of Rt, without JAX, for models and baselines alike."""

import numpy as np


def exact_growth_rate(rt: np.ndarray, generation_time: np.ndarray) -> np.ndarray:
    """The daily growth that a constant Rt leads to, by the Euler-Lotka equation 1 / Rt = sum of g(s) exp(-r s).

    ``generation_time`` holds days 1, 2, ... It is one for all of ``rt``, or one for each of its trajectories.
    """
    rates = np.sinh(np.linspace(-5, 5, 601)) / 20
    discount = np.exp(np.clip(-np.outer(np.arange(1, generation_time.shape[-1] + 1), rates), -600, 600))
    tables, log_rt = -np.log(generation_time @ discount), np.log(np.maximum(rt, 1e-30))
    if generation_time.ndim == 1:
        return np.interp(log_rt, tables, rates)
    pairs = zip(log_rt.reshape(-1, rt.shape[-1]), tables.reshape(-1, len(rates)), strict=True)
    return np.reshape([np.interp(one, table, rates) for one, table in pairs], rt.shape)

"""Match a region's draws to the shared path's, so that regions can be added up.

Each region is drawn by itself, from its own marginal posterior. The sampler of the shared path gives joint draws of all
regions under the normal approximation. Each of the region's draws takes the place of the one that it is nearest to.
A long path has no near neighbour, so each day's values are then put in the order that they would have at the joint
draws themselves (ensemble copula coupling: Schefzik, Thorarinsdottir and Gneiting 2013). No day's values change.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, spatial

from rtjax.contracts.posterior import Posterior
from rtjax.pooling.messages import Message

_BLOCK = 125  # draws that are matched at once


def joint_draws(shared: np.ndarray, deviation: np.ndarray, message: Message, rng: np.random.Generator) -> np.ndarray:
    """For each draw of the shared coefficients, a draw of the region's."""
    rows, values = message[:2]
    gain = np.linalg.solve(rows @ deviation @ rows.T + np.eye(len(rows)), rows @ deviation)
    free = shared + rng.standard_normal(shared.shape) @ np.linalg.cholesky(deviation).T
    # Rounding can flip or turn the rows. Their noise turns with them, so that the draws do not depend on the machine.
    noise = rng.standard_normal(shared.shape) @ linalg.polar(rows)[0].T
    return free + (values - free @ rows.T - noise) @ gain


def matched(posterior: Posterior, joint: np.ndarray) -> Posterior:
    """``posterior`` is one chain, with a draw for each of the ``joint`` ones."""
    own, joint = (each - each.mean(axis=0) for each in (posterior.parameters["_coefficients"][0].astype(float), joint))
    order = _nearest(own, np.log(posterior.series["rt"][0], dtype=float), joint)
    posterior, own = posterior.as_one_chain(order), own[order]
    gaps, regression = joint - own, np.linalg.pinv(own, 1e-7)

    def coupled(draws: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(draws[0].reshape(len(own), -1).T)
        known = np.flatnonzero(np.ptp(values, axis=1) > 0)  # nor NaN
        scaled = _scaled(values[known].astype(float))
        ranks = np.argsort(scaled + scaled @ regression.T @ gaps.T, axis=1)
        values = values.copy()
        values[known[:, None], ranks] = np.sort(values[known], axis=1)
        return values.T.reshape(draws.shape)

    effects = {name: coupled(draws) for name, draws in posterior.parameters.items() if name == "covariate_effect"}
    series = {name: coupled(draws) for name, draws in posterior.series.items()}
    return replace(posterior, series=series, parameters=posterior.parameters | effects)


def _scaled(values: np.ndarray) -> np.ndarray:
    """By (day, draw), on a scale on which they are about linear in the coefficients."""
    if (values < 0).any():
        return values
    return np.log(values + 0.1 * values.mean(axis=1, keepdims=True) * (values == 0).any(axis=1, keepdims=True))


def _nearest(own: np.ndarray, log_rt: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """For each joint draw, the index of one of the region's: by their ``log_rt``, in units of its sd on each day."""
    slopes = np.linalg.lstsq(own, (log_rt - log_rt.mean(axis=0)) / (log_rt.std(axis=0) + 1e-12), rcond=None)[0]
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    own, joint = (each @ directions * sizes for each in (own, joint))
    order, count = np.empty(len(own), int), max(len(own) // _BLOCK, 1)
    for block in (np.arange(start, len(own), count) for start in range(count)):
        distances = spatial.distance.cdist(joint[block], own[block], "sqeuclidean")
        order[block] = block[optimize.linear_sum_assignment(distances)[1]]
    return order

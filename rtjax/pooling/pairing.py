"""Put a region's draws in an order in which they go with the shared path's, so that regions can be added up.

Each region is drawn by itself, from its own marginal posterior. The sampler of the shared path gives joint draws of all
regions under the normal approximation. Each of the region's draws takes the place of the one that it is nearest to.
Nothing but their order changes.
"""

from dataclasses import replace

import jax
import numpy as np
from scipy import optimize, spatial

from rtjax.contracts.posterior import Posterior
from rtjax.pooling.messages import Message

_DIRECTIONS = 4  # in more of them, the nearest draw would be far away
_BLOCK = 500  # draws that are matched at once


def as_one_chain(posterior: Posterior, order: np.ndarray) -> Posterior:
    """With these of its draws, counted through all chains."""

    def taken(draws: np.ndarray) -> np.ndarray:
        return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])[order][None]

    series, parameters = (jax.tree.map(taken, each) for each in (posterior.series, posterior.parameters))
    scored = {name: own._replace(log_density=taken(own.log_density)) for name, own in posterior.scored.items()}
    series = {name: series[name] for name in posterior.series}
    return replace(posterior, series=series, parameters=parameters, scored=scored, sample_stats={})


def joint_draws(
    shared: np.ndarray, deviation: np.ndarray, message: Message, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw of the shared coefficients, the mean of the region's and a draw of them."""
    rows, values = message[:2]
    gain = np.linalg.solve(rows @ deviation @ rows.T + np.eye(len(rows)), rows @ deviation)
    means = shared + (values - shared @ rows.T) @ gain
    free = rng.standard_normal(shared.shape) @ np.linalg.cholesky(deviation).T
    return means, means + free - (free @ rows.T + rng.standard_normal((len(shared), len(rows)))) @ gain


def order_for(
    coefficients: np.ndarray, future: np.ndarray, joint: tuple[np.ndarray, np.ndarray], joint_future: np.ndarray
) -> np.ndarray:
    """For each joint draw, the index of one of the region's.

    ``future`` says how high each draw's forecast is. What its coefficients do not explain of that is matched too.
    """
    means, targets = joint
    directions = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[2][:_DIRECTIONS].T
    own, wanted = ((each - each.mean(axis=0)) @ directions for each in (coefficients, targets))
    terms = np.column_stack([np.ones(len(coefficients)), coefficients])
    rest = future - terms @ np.linalg.lstsq(terms, future, rcond=None)[0]
    scale = own[:, 0].std()
    own, wanted = (
        np.column_stack([each, scale * (last - last.mean()) / (last.std() + 1e-12)])
        for each, last in ((own, rest), (wanted, joint_future))
    )
    order, blocks = np.empty(len(wanted), int), max(len(wanted) // _BLOCK, 1)
    for block in (np.arange(start, len(wanted), blocks) for start in range(blocks)):
        distances = spatial.distance.cdist(wanted[block], own[block], "sqeuclidean")
        order[block] = block[optimize.linear_sum_assignment(distances)[1]]
    return order

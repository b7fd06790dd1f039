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

_BLOCK = 250  # draws that are matched at once
_HALVINGS = 3


def as_one_chain(posterior: Posterior, order: np.ndarray) -> Posterior:
    """With these of its draws, counted through all chains."""

    def taken(draws: np.ndarray) -> np.ndarray:
        return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])[order][None]

    series, parameters = (jax.tree.map(taken, each) for each in (posterior.series, posterior.parameters))
    scored = {name: own._replace(log_density=taken(own.log_density)) for name, own in posterior.scored.items()}
    series = {name: series[name] for name in posterior.series}
    state = {name: taken(own) if own.ndim > 1 else own for name, own in posterior.state.items()}
    return replace(posterior, series=series, parameters=parameters, scored=scored, sample_stats={}, state=state)


def joint_draws(
    shared: np.ndarray, deviation: np.ndarray, message: Message, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw of the shared coefficients, the mean of the region's and a draw of them."""
    rows, values = message[:2]
    gain = np.linalg.solve(rows @ deviation @ rows.T + np.eye(len(rows)), rows @ deviation)
    means = shared + (values - shared @ rows.T) @ gain
    free = rng.standard_normal(shared.shape) @ np.linalg.cholesky(deviation).T
    return means, means + free - (free @ rows.T + rng.standard_normal((len(shared), len(rows)))) @ gain


def order_for(coefficients: np.ndarray, log_rt: np.ndarray, joint: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """For each joint draw, the index of one of the region's.

    Draws are compared by their ``log_rt``, a (draw, day), in units of its sd on each day.
    """
    own, means, targets = (each - each.mean(axis=0) for each in (coefficients, *joint))
    slopes = np.linalg.lstsq(own, (log_rt - log_rt.mean(axis=0)) / (log_rt.std(axis=0) + 1e-12), rcond=None)[0]
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    own, means, targets = (each @ directions * sizes for each in (own, means, targets))

    def matched(block: np.ndarray, share: float) -> np.ndarray:
        wanted, offered = (1 - share) * means[block] + share * targets[block], own[block]
        wanted *= offered.std() / wanted.std()  # the same pairs are best, and are found sooner
        return block[optimize.linear_sum_assignment(spatial.distance.cdist(wanted, offered, "sqeuclidean"))[1]]

    # The nearest draw is some way off, which adds noise of its own. So the joint draws keep only the share of theirs
    # at which the region follows the shared path as closely as it should.
    count = max(len(own) // _BLOCK, 1)
    blocks, share = [np.arange(start, len(own), count) for start in range(count)], 0.5
    for step in range(_HALVINGS):
        first = means[blocks[0]]
        share += np.sign(np.sum((own[matched(blocks[0], share)] - first) * first)) / 2 ** (step + 2)
    order = np.empty(len(own), int)
    for block in blocks:
        order[block] = matched(block, share)
    return order

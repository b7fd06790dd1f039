"""Draws from the mixture of approximations, and their weights under the exact model."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from rtjax.inference.laplace.conditional import LANES, NODES, Conditional, finite, stacked
from rtjax.inference.laplace.outer import Nodes
from rtjax.inference.laplace.rollout import Draw, Node, White
from rtjax.inference.parallel import on_cores
from rtjax.inference.pareto import psis
from rtjax.inference.weights import evenly, log_mean

HIGHEST_PARETO_K = 0.7

_HARMLESS = 0.01  # the share of one draw
_AT_ONCE = 16  # blocks of draws, whose noise is held in memory together
_POWERS = (0.0, 0.6, 1.0)
_CLOSE = 0.05  # an sd of the log ratios that is not worth improving


class Sample(NamedTuple):
    """Arrays over the draws, which come in runs of ``LANES`` from one node."""

    node: np.ndarray
    log_ratios: np.ndarray
    """log(exact / approximate), given the node."""
    log_weights: np.ndarray
    """The mean of the weights is the evidence."""
    blocks: list[Draw]
    weights: np.ndarray
    """Pareto-smoothed and normalised."""
    pareto_k: float

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def is_light_tailed(self) -> bool:
        """Enough draws make up for a somewhat heavier tail: 10^(1 / (1 - k)) of them (Vehtari et al. 2024)."""
        return self.pareto_k <= np.clip(1 - 1 / np.log10(len(self.weights)), HIGHEST_PARETO_K, 0.75)

    def resampled(self, count: int, rng: np.random.Generator) -> tuple[Draw, np.ndarray]:
        """Equally weighted draws as one chain, and their nodes.

        Those of one node stay side by side, so that ArviZ sees how much they have in common.
        """
        order = np.argsort(rng.permutation(self.node.max() + 1)[self.node], kind="stable")
        chosen = order[evenly(self.weights[order], count, rng)]
        rows, lanes = np.divmod(chosen, LANES)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[rows, lanes][None], *self.blocks), self.node[chosen]


def log_ratios(conditional: Conditional, nodes: Node, white: White, log_joint: jax.Array) -> np.ndarray:
    """log(exact / approximate) of draws by (node, lane)."""
    constant = nodes.feedback.log_volume - nodes.feedback.log_marginal
    return finite(np.asarray(log_joint) - conditional.log_white(white) + constant[:, None])


def spread(ratios: np.ndarray) -> float:
    """An sd that a few hopeless draws do not decide."""
    return float(np.ptp(np.quantile(np.maximum(ratios - ratios.max(), -1e6), [0.16, 0.84])) / 2)


def best_scale(conditional: Conditional, nodes: Nodes, rng: np.random.Generator) -> tuple[Conditional, float]:
    """The scale of feedback on which a trial's ratios vary least, and their ``spread`` on it."""
    chosen = stacked([nodes.all[index] for index in evenly(nodes.weights, NODES, rng)])
    white, trials = conditional.white(rng, NODES, LANES), []
    for power in _POWERS:
        tried = conditional.having(power=power)
        ratios = log_ratios(tried, chosen, white, tried.run(chosen, white, forecast=False).log_joint)
        trials.append((tried, spread(ratios)))
        if trials[-1][1] < _CLOSE * (1 if power == 0 else 10):
            break
    # The middle scale is never far from the best, and does least harm at the nodes that a trial does not reach.
    return min(trials, key=lambda trial: trial[1] * (0.8 if trial[0].setting.power == _POWERS[1] else 1.0))


def shares(nodes: Nodes, draws: int) -> np.ndarray:
    """How many runs of draws each node should get: by its weight, but one for each that ``draws`` can show."""
    return np.maximum(nodes.weights * draws / LANES, np.minimum(nodes.weights * draws, 1.0))


def sample(
    conditional: Conditional, nodes: Nodes, draws: int, rng: np.random.Generator, earlier: Sample | None = None
) -> Sample:
    """Add at least ``draws`` draws."""
    wanted = shares(nodes, draws)
    chosen = evenly(wanted / wanted.sum(), NODES * int(np.ceil(wanted.sum() / NODES)), rng)
    ratios, blocks = ([earlier.log_ratios], list(earlier.blocks)) if earlier else ([], [])

    def weighed(task: tuple[np.ndarray, White]) -> tuple[np.ndarray, Draw]:
        own, white = stacked([nodes.all[index] for index in task[0]]), task[1]
        block = conditional.run(own, white)
        return log_ratios(conditional, own, white, block.log_joint).ravel(), jax.tree.map(np.asarray, block.draw)

    runs = chosen.reshape(-1, NODES)
    for start in range(0, len(runs), _AT_ONCE):
        tasks = [(indices, conditional.white(rng, NODES, LANES)) for indices in runs[start : start + _AT_ONCE]]
        for found, block in on_cores(weighed, tasks):
            ratios.append(found)
            blocks.append(block)
    node, ratio = np.append(earlier.node if earlier else [], chosen.repeat(LANES)).astype(int), np.concatenate(ratios)
    log_weights = ratio + nodes.log_weights[node] - np.log(len(nodes.all) * wanted[node] / wanted.sum())
    weights, pareto_k = psis(log_weights)
    if pareto_k > HIGHEST_PARETO_K and np.max(weights) < _HARMLESS:
        # The tail may be a few nodes' own weights, each repeated in many draws. Those are judged by their ESS.
        pareto_k = min(pareto_k, psis(ratio)[1])
    return Sample(node, ratio, log_weights, blocks, weights, pareto_k)


def log_evidence(nodes: Nodes, drawn: Sample) -> tuple[float, float]:
    """The mean weight, and an error that takes the nodes as independent (or the draws, if there is one node)."""
    total, variance = log_mean(drawn.log_weights)
    if len(nodes.all) > 1:
        variance = np.sum(np.bincount(drawn.node, special.softmax(drawn.log_weights)) ** 2) - 1 / len(nodes.all)
    return total, float(np.sqrt(variance))

"""Draws from the mixture of approximations, and their weights under the exact model."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from rtjax.errors import InferenceError
from rtjax.inference import arviz_calls
from rtjax.inference.laplace.conditional import BLOCK, Conditional
from rtjax.inference.laplace.outer import Nodes
from rtjax.inference.laplace.rollout import White
from rtjax.inference.weights import evenly, log_mean, tempering

HIGHEST_PARETO_K = 0.7


class Sample(NamedTuple):
    log_ratios: np.ndarray
    """(block, draw): log(exact / approximate) given the block's node."""
    blocks: list[Any]
    """Each block's parameters, outputs and distributions of the data."""
    weights: np.ndarray
    """Pareto-smoothed, of all draws in order."""
    pareto_k: float

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def take(self, draws: np.ndarray) -> Any:
        """The chosen draws, with a leading axis of one chain."""
        return jax.tree.map(lambda *parts: np.concatenate(parts)[draws][None], *self.blocks)

    def softened(self, effective: float) -> np.ndarray:
        """The weights to the highest power that leaves this many draws effective: a partial correction."""
        logs = np.maximum(self.log_ratios.ravel() - self.log_ratios.max(), -1e6)
        power = tempering(logs, effective)
        return self.weights if power == 1 else special.softmax(power * logs)


def sample(
    conditional: Conditional, nodes: Nodes, draws: int, rng: np.random.Generator, earlier: Sample | None = None
) -> Sample:
    """Add about ``draws`` draws, in blocks that are shared among the nodes by weight."""
    log_ratios, blocks = (list(earlier.log_ratios), list(earlier.blocks)) if earlier else ([], [])
    shapes = (conditional.form.inner,), conditional.noise_shape
    # In order of how much each node narrows the states, so that a few blocks cover that range evenly.
    order = np.argsort([float(guide.log_volume) for guide in nodes.guides])
    for node in order[evenly(nodes.weights[order], -(-draws // BLOCK), rng)]:
        guide = nodes.guides[node]
        white = White(*(rng.standard_normal((BLOCK, *shape)) for shape in shapes))
        block = conditional.run(nodes.points[node], nodes.path, guide, white)
        log_proposal = -0.5 * (np.sum(white.inner**2, axis=1) + np.sum(white.noise**2, axis=(1, 2)))
        log_ratio = np.asarray(block.log_joint) - log_proposal + float(guide.log_volume) - float(guide.log_marginal)
        log_ratios.append(np.where(np.isfinite(log_ratio), log_ratio, -np.inf))
        blocks.append(jax.tree.map(np.asarray, (block.parameters, block.outputs, block.observed)))
    if np.isfinite(log_ratios).mean() < 0.5:
        raise InferenceError("The approximation's draws are impossible under the model. Try the engine nuts or pmmh.")
    return Sample(np.array(log_ratios), blocks, *arviz_calls.psis(np.ravel(log_ratios)))


def log_evidence(nodes: Nodes, drawn: Sample) -> tuple[float, float]:
    """The approximation's evidence times the mean ratio, and an error that takes nodes and blocks as independent."""
    blocks = special.logsumexp(drawn.log_ratios, axis=1) - np.log(BLOCK)
    total, variance = np.add(log_mean(nodes.log_weights), log_mean(blocks))
    return float(total), float(np.sqrt(variance))

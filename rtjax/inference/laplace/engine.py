"""Draws from the mixture of approximations, weights them by the exact model, and reports how well that went."""

from dataclasses import dataclass
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field
from scipy import special

from rtjax.errors import InferenceError, Notice
from rtjax.inference import arviz_calls
from rtjax.inference.laplace.conditional import BLOCK, Conditional
from rtjax.inference.laplace.outer import Nodes, integrate
from rtjax.inference.laplace.rollout import White
from rtjax.posterior import Evidence, Posterior
from rtjax.protocols import Run
from rtjax.settings import Settings, setting
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Laplace(Settings):
    """Fast inference for models driven by Gaussian noise, with the evidence and a check of its own accuracy."""

    draws: Annotated[int, Field(ge=200, le=200_000)] = setting(3000, help="Importance samples; two thirds are kept.")
    nodes: Annotated[int, Field(ge=8, le=300)] = setting(48, help="Effective hyperparameter values to reach.")

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        with jax.enable_x64(True):
            conditional = Conditional.of(problem)
            nodes = integrate(conditional, rng, self.nodes)
            log_ratios, parameters, outputs, observed = _draw(conditional, nodes, -(-self.draws // BLOCK), rng)
            weights, pareto_k = arviz_calls.psis(log_ratios.ravel())
            kept = rng.permutation(_evenly(weights, 2 * self.draws // 3, rng))
            parameters, outputs, observed = jax.tree.map(lambda x: x[kept][None], (parameters, outputs, observed))
            predicted = {name: predict(distribution, rng) for name, distribution in observed.items()}
        diagnostics = {
            "pareto_k": pareto_k,
            "importance_ess": float(1 / np.sum(weights**2)),
            "effective_nodes": nodes.effective,
            "nodes": len(nodes.points),
            "sd": float(log_ratios.std(axis=1).mean()),
            "between": float(log_ratios.mean(axis=1).std()),
        }
        return problem.posterior(
            outputs | predicted,
            parameters=parameters,
            diagnostics=diagnostics,
            evidence=_evidence(problem, nodes, log_ratios),
        )


def _evenly(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling."""
    return np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(count)) / count)


def _draw(conditional: Conditional, nodes: Nodes, blocks: int, rng: np.random.Generator) -> tuple[Any, ...]:
    """Blocks of draws, shared among the nodes by weight, with log(exact / approximate) of shape (block, draw)."""
    log_ratios, results = [], []
    for node in _evenly(nodes.weights, blocks, rng):
        guide = nodes.guides[node]
        white = White(
            rng.normal(size=(BLOCK, conditional.form.inner)), rng.normal(size=(BLOCK, *conditional.noise_shape))
        )
        block = conditional.run(nodes.points[node], nodes.path, guide, white)
        log_proposal = -0.5 * (np.sum(white.inner**2, axis=1) + np.sum(white.noise**2, axis=(1, 2)))
        log_ratios.append(
            np.asarray(block.log_joint) - log_proposal + float(guide.log_volume) - float(guide.log_marginal)
        )
        results.append(jax.tree.map(np.asarray, (block.parameters, block.outputs, block.observed)))
    finite = np.where(np.isfinite(log_ratios), log_ratios, -np.inf)
    return finite, *jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _evidence(problem: Problem, nodes: Nodes, log_ratios: np.ndarray) -> Evidence:
    """The approximation's evidence times the mean ratio. The error treats nodes, and blocks, as independent draws."""
    log_evidence, variance = 0.0, 0.0
    for logs in (nodes.log_weights, special.logsumexp(log_ratios, axis=1) - np.log(BLOCK)):
        log_evidence += special.logsumexp(logs) - np.log(len(logs))
        variance += np.sum(special.softmax(logs) ** 2) - 1 / len(logs)
    return Evidence(float(log_evidence), float(np.sqrt(max(variance, 0.0))), problem.digest())

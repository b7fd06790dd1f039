"""The steps of a fit in order: weighted draws first, and chains if their weights fail."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import jax
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import Notice
from rtjax.inference.laplace import importance
from rtjax.inference.laplace.answer import Answer, effective_nodes
from rtjax.inference.laplace.conditional import LANES, NODES, Conditional
from rtjax.inference.laplace.outer import ROUND, Nodes
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem

_LEAST_EFFECTIVE = 300  # weighted draws
_DISTINCT = 0.21  # values of the outer parameters, for each draw
_USUAL, _FEW = 80, 24  # effective nodes; with few, fewer values and smaller rounds will do
_TRIAL_ROUNDS, _MOST_NODES = 3, 12 * ROUND
_HOPELESS = 1.3  # an sd of the log ratios at which too few draws would be effective
_NEAR_MISS = 0.85  # of Pareto k
_MOST_REPEATS = 3


@dataclass(frozen=True, kw_only=True)
class Laplace(Settings):
    """Fast inference for models driven by Gaussian noise. It checks itself, and works harder where it must."""

    draws: Annotated[int, Field(ge=400, le=100_000)] = setting(2000, help="Posterior draws.")
    nodes: Annotated[int, Field(ge=8, le=300)] = setting(_USUAL, help="Effective hyperparameter values to reach.")

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        with jax.enable_x64(True):
            conditional = Conditional.of(problem)
            nodes = Nodes(conditional, rng, ROUND if self.nodes > _FEW else ROUND // 4)
            while nodes.proposals and len(nodes.proposals) < _TRIAL_ROUNDS:
                nodes.add()
            conditional, spread = importance.best_scale(conditional, nodes, rng)
            answer, checks = (
                self._weighted(conditional, nodes, rng) if spread < _HOPELESS else _brief(conditional, nodes, rng)
            )
            if answer is None:
                from rtjax.inference.laplace import fallback  # it needs BlackJAX, which is slow to import

                answer = fallback.by_chains(conditional, nodes, self.draws, rng, run.progress)
            predicted = {name: predict(distribution, rng) for name, distribution in answer.draw.observed.items()}

        evidence = answer.evidence if isinstance(answer.evidence, str) else Evidence(*answer.evidence, problem.digest())
        if hasattr(problem.dynamics, "relaxed"):
            evidence = "laplace fits a smooth stand-in for this model; fit with pmmh for its evidence"
        diagnostics = {"nodes": len(nodes.all), "own_modes": nodes.own_modes, "log_ratio_sd": spread} | checks
        return problem.posterior(
            answer.draw.outputs | predicted,
            parameters=answer.draw.parameters,
            evidence=evidence,
            scored=scored(problem, answer.draw.observed),
            diagnostics=diagnostics | answer.diagnostics,
            notices=(*answer.notices, *_about_nodes(nodes, float(answer.diagnostics["effective_nodes"]), self.nodes)),
        )

    def _weighted(
        self, conditional: Conditional, nodes: Nodes, rng: np.random.Generator
    ) -> tuple[Answer | None, dict[str, float]]:
        """Importance sampling: its answer if it passes its checks, and those checks."""
        draws = min(self.draws, 2000)
        distinct = _DISTINCT * draws * min(self.nodes / _USUAL, 1)
        while nodes.proposals and len(nodes.all) < max(_MOST_NODES, 8 * self.nodes):
            if nodes.effective >= self.nodes and np.minimum(nodes.weights * draws, 1).sum() >= distinct:
                break
            nodes.add()
        drawn = importance.sample(conditional, nodes, self.draws, rng)
        least = min(_LEAST_EFFECTIVE, self.draws / 3)
        # Pareto k is noisy, and more draws settle a near miss. They cannot mend a clear failure.
        for _ in range(_MOST_REPEATS):
            hopeful = drawn.effective > (least / 2 if drawn.pareto_k < _NEAR_MISS else 2 * least)
            if not hopeful or (drawn.is_light_tailed and drawn.effective >= self.draws / 4):
                break
            drawn = importance.sample(conditional, nodes, self.draws, rng, drawn)
        if not drawn.is_light_tailed or drawn.effective < least:
            return None, _checks(drawn)
        draw, at = drawn.resampled(self.draws, rng)
        found = {"method": "weights", "effective_nodes": effective_nodes(at), "distinct_nodes": len(np.unique(at))}
        return Answer(draw, importance.log_evidence(nodes, drawn), found), _checks(drawn)


def _brief(conditional: Conditional, nodes: Nodes, rng: np.random.Generator) -> tuple[None, dict[str, float]]:
    """Where the weights cannot pass, a few draws show by how much."""
    return None, _checks(importance.sample(conditional, nodes, 2 * NODES * LANES, rng))


def _checks(drawn: importance.Sample) -> dict[str, float]:
    return {"pareto_k": min(drawn.pareto_k, 99.0), "importance_ess": drawn.effective}


def _about_nodes(nodes: Nodes, effective: float, wanted: int) -> Iterator[Notice]:
    if nodes.proposals and effective < min(wanted / 2, 10):
        message = (
            f"Only {effective:.0f} effective values of the hyperparameters were found, so intervals may be too "
            "narrow. Fit a shorter period with --start, or fix some parameters."
        )
        yield Notice("few-nodes", message)
    if nodes.failed > 0.1:
        message = f"The approximation does not exist at {nodes.failed:.0%} of the hyperparameter values tried, so part"
        yield Notice("few-nodes", f"{message} of the posterior may be missed. Check the priors against the data.")

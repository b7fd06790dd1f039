"""The steps of a fit in order, and what to tell the user when a check fails."""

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
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.outer import Nodes, integrate
from rtjax.inference.weights import evenly
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem

_LEAST_EFFECTIVE = 100
_MOST_EFFORT = 3
_WORST_MISMATCH = 4.0


@dataclass(frozen=True, kw_only=True)
class Laplace(Settings):
    """Fast inference for models driven by Gaussian noise, with the evidence and a check of its own accuracy."""

    draws: Annotated[int, Field(ge=400, le=100_000)] = setting(2000, help="Posterior draws.")
    nodes: Annotated[int, Field(ge=8, le=300)] = setting(80, help="Effective hyperparameter values to reach.")

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        with jax.enable_x64(True):
            conditional = Conditional.of(problem)
            # The more outer parameters, the more of an output's variance lies between nodes, and not within them.
            effort = int(np.clip((len(conditional.form.searched) - 1) // 2, 1, _MOST_EFFORT))
            nodes = integrate(conditional, rng, effort * self.nodes)
            drawn = importance.sample(conditional, nodes, effort * self.draws, rng)
            # Pareto k is noisy, and more draws settle a near miss. They cannot mend a clear failure.
            while (
                len(drawn.weights) < (effort + 2) * self.draws
                and drawn.effective > _LEAST_EFFECTIVE / 3
                and (drawn.pareto_k > importance.HIGHEST_PARETO_K or drawn.effective < self.draws / 4)
            ):
                drawn = importance.sample(conditional, nodes, self.draws, rng, drawn)
            passed = drawn.pareto_k <= importance.HIGHEST_PARETO_K and drawn.effective >= _LEAST_EFFECTIVE
            weights = drawn.weights if passed else drawn.softened(self.draws / 4)
            parameters, outputs, observed = drawn.take(rng.permutation(evenly(weights, self.draws, rng)))
            predicted = {name: predict(distribution, rng) for name, distribution in observed.items()}

        evidence: Evidence | str = Evidence(*importance.log_evidence(nodes, drawn), problem.digest())
        if not passed:
            evidence = "its approximation failed the importance-sampling check"
        elif hasattr(problem.dynamics, "relaxed"):
            evidence = "laplace fits a smooth stand-in for this model; fit with pmmh for its evidence"
        notices = [] if passed else [_failed(drawn, problem.fitted_steps)]
        return problem.posterior(
            outputs | predicted,
            parameters=parameters,
            evidence=evidence,
            diagnostics={
                "pareto_k": min(drawn.pareto_k, 99.0),
                "importance_ess": drawn.effective,
                "effective_nodes": nodes.effective,
            },
            notices=(*notices, *_about_nodes(nodes, self.nodes)),
        )


def _failed(drawn: importance.Sample, steps: int) -> Notice:
    """Small errors of each day add up in the weights of a long series, so how bad a failure is goes by 100 steps."""
    lower, upper = np.quantile(np.maximum(drawn.log_ratios - drawn.log_ratios.max(), -1e6), [0.16, 0.84])
    mismatch = (upper - lower) / 2 / np.sqrt(max(steps / 100, 1.0))
    found = f"(Pareto k {drawn.pareto_k:.2f}, {drawn.effective:.0f} effective draws)"
    if mismatch > _WORST_MISMATCH:
        message = f"The fast approximation is far from the model for these data {found}. Fit with --engine nuts."
        return Notice("approximation-failed", message, "unreliable")
    message = (
        f"The fast approximation could be corrected only in part {found}, as happens with long series and very low "
        "counts. Estimates may be slightly off. Confirm them with --engine nuts, or fit a shorter period with --start."
    )
    return Notice("approximation-unchecked", message)


def _about_nodes(nodes: Nodes, wanted: int) -> Iterator[Notice]:
    if nodes.points.size and nodes.effective < min(wanted / 2, 25):
        message = (
            f"Only {nodes.effective:.0f} effective values of the hyperparameters were found, so intervals may be too "
            "narrow. Fit with --engine nuts."
        )
        yield Notice("few-nodes", message, "unreliable" if nodes.effective < 5 else "warning")
    if (failed := np.mean([not np.isfinite(guide.log_marginal) for guide in nodes.guides])) > 0.1:
        message = f"The approximation does not exist at {failed:.0%} of the hyperparameter values tried, so part of the"
        yield Notice("few-nodes", f"{message} posterior may be missed. Fit with --engine nuts.")

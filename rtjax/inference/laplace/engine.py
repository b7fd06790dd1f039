"""The settings of ``laplace``, and its ways in: as a pure function, and from the host."""

from dataclasses import dataclass
from typing import Annotated

import jax
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Progress, Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.inference.laplace import fitting, reporting, workspace
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.inference.laplace.outer import USUAL_NODES, Goal, Rounds
from rtjax.inference.outcomes import Outcome, key_of, require_float64
from rtjax.statespace.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Laplace(Settings):
    """Fast inference for models driven by Gaussian noise. It checks itself, and works harder where it must."""

    draws: Annotated[int, Field(ge=400, le=100_000)] = setting(2000, help="Posterior draws.")
    nodes: Annotated[int, Field(ge=8, le=300)] = setting(USUAL_NODES, help="Effective hyperparameter values to reach.")

    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        return self._pure(key, problem, fall_back=True)

    def first_pass(self, key: jax.Array, problem: Problem) -> Outcome:
        """``fit`` without the chains, for which the other series of a batch would have to wait."""
        return self._pure(key, problem, fall_back=False)

    def run(self, problem: Problem, run: Run) -> Posterior:
        return self.posterior(problem, self.outcome(problem, run), run.seed)

    def outcome(self, problem: Problem, run: Run) -> Outcome:
        """``fit`` from the host, a kernel a call. It keeps one core busy, and several threads may call it."""
        with jax.enable_x64(True):
            target = workspace.padded(problem)
            with workspace.borrowed(target, Rounds.of(target, self.nodes)) as table:
                outcome, nodes = self._outcome(key_of(run.seed), problem, target, table.pop(), run.progress)
                table.append(nodes)
        return jax.device_get(outcome)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        return reporting.posterior(problem, outcome, seed, self.nodes)

    def _pure(self, key: jax.Array, problem: Problem, fall_back: bool) -> Outcome:
        require_float64("laplace")
        target = Target.of(problem)
        return self._outcome(
            key, problem, target, workspace.table(target, Rounds.of(target, self.nodes)), None, fall_back
        )[0]

    def _outcome(
        self,
        key: jax.Array,
        problem: Problem,
        target: Target,
        nodes: Nodes,
        show: Progress | None,
        fall_back: bool = True,
    ) -> tuple[Outcome, Nodes]:
        rounds = Rounds.of(target, self.nodes)
        found = fitting.find(
            key, target, nodes, rounds, Goal.of(rounds, self.nodes, self.draws), self.draws, show, fall_back
        )
        draw = jax.tree.map(
            lambda leaf: leaf[None, : self.draws], fitting.draws_of(key, target, found, problem.total_steps)
        )
        summary = fitting.summary(found.explored, found.weighed, found.by_chains, found.picks.slot, rounds)
        log_evidence = np.float64(np.nan) if hasattr(problem.dynamics, "relaxed") else summary.log_evidence
        return Outcome(draw, log_evidence, summary.reliable, summary), found.nodes

"""The settings of ``laplace``, and the words for what a fit found."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from rtjax.contracts.components import Progress, Run
from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import InferenceError, Notice
from rtjax.inference import arviz_calls
from rtjax.inference.laplace import fitting, workspace
from rtjax.inference.laplace.chains import CHAINS
from rtjax.inference.laplace.fitting import ByChains
from rtjax.inference.laplace.mixing import DOUBTFUL, USELESS
from rtjax.inference.laplace.nodes import Nodes, Target
from rtjax.inference.laplace.outer import USUAL_NODES, Goal, Rounds
from rtjax.inference.laplace.weighing import POWERS, Weighed
from rtjax.inference.outcomes import Outcome, key_of, require_float64
from rtjax.inference.parallel import is_traced
from rtjax.statespace.arrays import Either
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem

NO_APPROXIMATION = (
    "The Gaussian approximation does not exist near the model's starting point, or the model gives these data no "
    "finite probability there. Check the settings against the data, or try the engine pmmh."
)

_WORST_EVIDENCE_SE = 1.0
_HIGHEST_RHAT = 1.05
_ADVICE = "Raise engine.draws, or fit a shorter period with --start."


class _Details(NamedTuple):
    weighed: Weighed
    by_chains: ByChains
    slots: Either
    """Each draw's node."""
    exists: Either
    nodes: Either
    own_modes: Either
    failed: Either
    """The share of the nodes at which the approximation does not exist."""
    evidence_se: Either
    eliminations: Either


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
                until = np.asarray(problem.total_steps)
                outcome, nodes = self._outcome(key_of(run.seed), problem, target, table.pop(), until, run.progress)
                table.append(nodes)
        return outcome

    def _pure(self, key: jax.Array, problem: Problem, fall_back: bool) -> Outcome:
        require_float64("laplace")
        target = Target.of(problem)
        nodes = workspace.table(target, Rounds.of(target, self.nodes))
        return self._outcome(key, problem, target, nodes, problem.total_steps, None, fall_back)[0]

    def _outcome(
        self,
        key: jax.Array,
        problem: Problem,
        target: Target,
        nodes: Nodes,
        until: Either,
        show: Progress | None,
        fall_back: bool = True,
    ) -> tuple[Outcome, Nodes]:
        rounds = Rounds.of(target, self.nodes)
        found = fitting.find(
            key, target, nodes, rounds, Goal.of(rounds, self.nodes, self.draws), self.draws, show, fall_back
        )
        draw = jax.tree.map(lambda leaf: leaf[None, : self.draws], fitting.draws_of(key, target, found, until))
        small = (
            found.weighed,
            found.by_chains,
            found.picks.slot,
            found.explored._replace(search=None),
            found.explored.search.top.log_marginal,
        )
        xp, (weighed, by_chains, slots, explored, top) = (
            (jnp, small) if is_traced(small) else (np, jax.device_get(small))
        )
        used = explored.log_proposal < np.inf
        failed = xp.sum(used & (explored.log_weights == -np.inf)) / xp.maximum(used.sum(), 1)
        se = xp.where(weighed.passed, weighed.evidence_se, xp.sqrt(xp.abs(by_chains.variance)))
        usable = weighed.passed | (by_chains.mixing.reaches(DOUBTFUL) & (se <= _WORST_EVIDENCE_SE))
        log_evidence = xp.where(weighed.passed, weighed.log_evidence, by_chains.log_evidence)
        log_evidence = xp.where(usable & (not hasattr(problem.dynamics, "relaxed")), log_evidence, np.nan)
        count = xp.maximum(explored.rounds * rounds.size, 1)
        details = _Details(
            weighed, by_chains, slots, top > -np.inf, count, explored.own_modes, failed, se, explored.eliminations
        )
        return Outcome(draw, log_evidence, weighed.passed | by_chains.mixing.reaches(USELESS), details), found.nodes

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        details, rng = outcome.details, np.random.default_rng(seed)
        weighed, by_chains, draw = details.weighed, details.by_chains, outcome.draw
        if not details.exists:
            raise InferenceError(NO_APPROXIMATION)
        if not weighed.passed and not by_chains.transitions:
            raise InferenceError("The approximation's draws are impossible under the model. Try the engine pmmh.")
        slots, draw = details.slots, draw.until(len(problem.days))
        if not weighed.passed:
            draw = jax.tree.map(_by_chain, draw)
        effective = float(slots.size**2 / np.sum(np.bincount(slots) ** 2))
        diagnostics: dict[str, Any] = {
            "nodes": int(details.nodes),
            "own_modes": int(details.own_modes),
            "log_ratio_sd": float(weighed.spreads[POWERS == weighed.power][0]),
            "pareto_k": float(weighed.pareto_k),
            "importance_ess": float(weighed.effective),
            "method": "weights" if weighed.passed else "chains",
            "effective_nodes": effective,
            "elims": int(details.eliminations),
        }
        notices = list(_about_nodes(details, effective, self.nodes))
        if weighed.passed:
            diagnostics["distinct_nodes"] = len(np.unique(slots))
        else:
            rhats = _rhats(problem, draw)
            diagnostics |= {
                "ess": float(by_chains.mixing.median),
                "least_ess": float(by_chains.mixing.least),
                "least_parameter_ess": float(by_chains.mixing.parameter),
                "rhat": max(rhats.values(), default=1.0),
                "transitions": int(by_chains.transitions),
                "acceptance_rate": float(by_chains.accepted[0] / by_chains.transitions),
                "swap_rate": float(by_chains.accepted[1] / by_chains.transitions),
                "warm": int(by_chains.warmups),
                "eps": float(by_chains.step_size),
                "tries": int(by_chains.attempts),
            }
            notices = [*_about_chains(by_chains, rhats), *notices]
        with jax.enable_x64(True):
            predicted = {name: predict(distribution, rng) for name, distribution in draw.observed.items()}
        return problem.posterior(
            draw.outputs | predicted,
            parameters=draw.parameters,
            evidence=_evidence(problem, outcome),
            scored=scored(problem, draw.observed),
            diagnostics=diagnostics,
            notices=tuple(notices),
        )


def _by_chain(draws: np.ndarray) -> np.ndarray:
    """From (1, draw, ...). If the chains cannot have equal shares, the last repeats its last draw."""
    each = -(-draws.shape[1] // CHAINS)
    whole = draws[0] if draws.shape[1] % CHAINS == 0 else draws[0].take(np.arange(each * CHAINS), axis=0, mode="clip")
    return whole.reshape(CHAINS, each, *draws.shape[2:])


def _evidence(problem: Problem, outcome: Outcome) -> Evidence | str:
    if hasattr(problem.dynamics, "relaxed"):
        return "laplace fits a smooth stand-in for this model; fit with pmmh for its evidence"
    if np.isnan(outcome.log_evidence):
        return "its chains could not estimate the evidence to within a log unit"
    return Evidence(float(outcome.log_evidence), float(outcome.details.evidence_se), problem.digest())


def _rhats(problem: Problem, draw: Any) -> dict[str, float]:
    """The largest of each reported parameter, and of Rt over some days."""
    named = {name: values for name, values in draw.parameters.items() if not name.startswith("_") and values.size}
    if "rt" in draw.outputs:
        named["rt"] = draw.outputs["rt"][:, :, np.unique(np.linspace(0, problem.fitted_steps - 1, 20).astype(int))]
    flat = [values.reshape(*values.shape[:2], -1) for values in named.values()]
    if not flat:
        return {}
    found = np.nan_to_num(arviz_calls.rhat(np.concatenate(flat, axis=2)), nan=1.0, posinf=99.0)
    pieces = np.split(found, np.cumsum([each.shape[2] for each in flat])[:-1])
    return {name: float(piece.max()) for name, piece in zip(named, pieces, strict=True)}


def _about_chains(by_chains: ByChains, rhats: dict[str, float]) -> Iterator[Notice]:
    mixing = by_chains.mixing
    found = f"{mixing.median:.0f} effective draws on the median day, and {mixing.least:.0f} on the worst"
    message = f"Weighted draws were not accurate enough for these data, so the engine ran HMC chains instead ({found})."
    yield Notice("chains-used", message, "note")
    if not mixing.reaches(USELESS):
        yield Notice("approximation-failed", f"The chains disagree with each other. {_ADVICE}", "unreliable")
    elif not mixing.reaches(DOUBTFUL):
        yield Notice("approximation-unchecked", f"The chains mixed slowly, so estimates may be slightly off. {_ADVICE}")


def _about_nodes(details: _Details, effective: float, wanted: int) -> Iterator[Notice]:
    if details.nodes > 1 and effective < min(wanted / 2, 10):
        message = (
            f"Only {effective:.0f} effective values of the hyperparameters were found, so intervals may be too "
            "narrow. Fit a shorter period with --start, or fix some parameters."
        )
        yield Notice("few-nodes", message)
    if details.failed > 0.1:
        message = (
            f"The approximation does not exist at {details.failed:.0%} of the hyperparameter values tried, so part"
        )
        yield Notice("few-nodes", f"{message} of the posterior may be missed. Check the priors against the data.")

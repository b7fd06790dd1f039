"""On the host: a fit's diagnostics, and the words for its checks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rtjax.contracts.posterior import Evidence, Posterior
from rtjax.errors import InferenceError, Notice
from rtjax.inference import arviz_calls
from rtjax.inference.laplace.chains import CHAINS
from rtjax.inference.laplace.fitting import ByChains, Summary
from rtjax.inference.laplace.mixing import DOUBTFUL, USELESS
from rtjax.inference.laplace.weighing import POWERS
from rtjax.inference.outcomes import Draw, Outcome
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predictions
from rtjax.statespace.protocol import Problem

NO_APPROXIMATION = (
    "The Gaussian approximation does not exist near the model's starting point, or the model gives these data no "
    "finite probability there. Check the settings against the data, or try the engine pmmh."
)

_HIGHEST_RHAT = 1.05
_ADVICE = "Fit a shorter period with --start, such as one outbreak of several, or raise engine.draws with --set."


def posterior(problem: Problem, outcome: Outcome, seed: int, wanted_nodes: int) -> Posterior:
    summary, rng = outcome.details, np.random.default_rng(seed)
    weighed, by_chains, draw = summary.weighed, summary.by_chains, outcome.draw
    if not summary.exists:
        raise InferenceError(NO_APPROXIMATION)
    if not weighed.passed and not by_chains.transitions:
        raise InferenceError("The approximation's draws are impossible under the model. Try the engine pmmh.")
    slots, draw = summary.slots, draw.until(len(problem.days))
    if not weighed.passed:
        draw = jax.tree.map(_by_chain, draw)
    effective = float(slots.size**2 / np.sum(np.bincount(slots) ** 2))
    diagnostics: dict[str, Any] = {
        "nodes": int(summary.nodes),
        "own_modes": int(summary.own_modes),
        "log_ratio_sd": float(weighed.spreads[weighed.power == POWERS][0]),
        "pareto_k": float(weighed.pareto_k),
        "importance_ess": float(weighed.effective),
        "lost_share": float(weighed.lost),
        "method": "weights" if weighed.passed else "chains",
        "effective_nodes": effective,
    }
    notices = list(_about_nodes(summary, effective, wanted_nodes))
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
        }
        notices = [*_about_chains(by_chains, rhats), *notices]
    with jax.enable_x64(True):
        predicted = predictions(draw.observed, rng)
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


def _rhats(problem: Problem, draw: Draw) -> dict[str, float]:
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
    apart = sorted(
        ((rhat, name) for name, rhat in rhats.items() if rhat > _HIGHEST_RHAT and name != "rt"), reverse=True
    )
    named = ", ".join(f"{name} (R-hat {rhat:.2f})" for rhat, name in apart[:3]) + " and others" * (len(apart) > 3)
    worst = f"the worst parameter has {mixing.parameter:.0f} effective draws"
    found = f"{mixing.median:.0f} effective draws on the median day, and {mixing.least:.0f} on the worst"
    message = f"Weighted draws were not accurate enough for these data, so the engine ran HMC chains instead ({found})."
    yield Notice("chains-used", message + f" They differ on {named}: {worst}." * bool(apart), "note")
    if not mixing.reaches(USELESS):
        yield Notice("approximation-failed", f"The chains disagree with each other. {_ADVICE}", "unreliable")
    elif not mixing.rt_reaches(DOUBTFUL):
        yield Notice("approximation-unchecked", f"The chains mixed slowly, so estimates may be slightly off. {_ADVICE}")
    if mixing.parameter < DOUBTFUL[2]:
        message = f"The chains mixed slowly in {named or 'the parameters'}: {worst}."
        of_rt = f" Rt's own R-hat is at most {rhats['rt']:.2f}." if "rt" in rhats else ""
        yield Notice("parameters-imprecise", f"{message}{of_rt} Do not report those parameters as they are. {_ADVICE}")


def _about_nodes(summary: Summary, effective: float, wanted: int) -> Iterator[Notice]:
    if summary.nodes > 1 and effective < min(wanted / 2, 10):
        message = (
            f"Only {effective:.0f} effective values of the hyperparameters were found, so intervals may be too "
            "narrow. Fit a shorter period with --start, or fix some parameters."
        )
        yield Notice("few-nodes", message)
    if summary.failed > 0.1:
        message = (
            f"The approximation does not exist at {summary.failed:.0%} of the hyperparameter values tried, so part"
        )
        yield Notice("few-nodes", f"{message} of the posterior may be missed. Check the priors against the data.")

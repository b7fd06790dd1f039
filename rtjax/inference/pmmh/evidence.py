"""The evidence, by importance sampling from the mixture that makes the chains' fresh proposals."""

from typing import NamedTuple

import numpy as np

from rtjax.contracts.posterior import Evidence
from rtjax.errors import Notice
from rtjax.inference import pareto, weights
from rtjax.inference.pmmh.chains import Moves
from rtjax.inference.pmmh.estimator import Estimator, new_seeds
from rtjax.inference.pmmh.mixture import Mixture

TARGET_SE = 0.1
"""Of the log evidence: a Bayes factor is then good to about 15%."""

_FEWEST_EFFECTIVE = 20
_ADVICE = "Before comparing models, raise engine.warmup, engine.particles or engine.max_iterations."


class Assessment(NamedTuple):
    evidence: Evidence | str
    diagnostics: dict[str, float]
    notices: tuple[Notice, ...]


def log_weights(
    estimator: Estimator, mixture: Mixture, moves: Moves, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Those of the chains' fresh proposals, and of further ones until the error is on target or there are ``most``.

    The proposals are independent draws from one mixture, and each weight is unbiased for the evidence. Chains that
    mostly walk have made few of them. Further ones cost less than longer chains would.
    """
    logs = moves.log_weight[~moves.walked]
    while len(logs) < most and not (np.isfinite(logs).any() and weights.log_mean(logs)[1] <= TARGET_SE**2):
        vectors = mixture.draw(rng, min(-(-len(logs) // 2), most - len(logs)))
        targets = estimator.all(vectors, new_seeds(rng, len(vectors))).log_target
        logs = np.append(logs, targets - mixture.log_density(vectors))
    return logs


def assess(logs: np.ndarray, digest: str) -> Assessment:
    """The evidence from ``log_weights``, with a warning if its error is above the target or is itself in doubt."""
    effective = weights.effective(logs) if np.isfinite(logs).any() else 0.0
    if effective < _FEWEST_EFFECTIVE:
        reason = "too few proposals carry weight to estimate it; raise engine.warmup or engine.particles"
        return Assessment(reason, {}, ())
    log, variance = weights.log_mean(logs)
    pareto_k, doubt = pareto.psis(logs)[1], ""
    if pareto_k > 0.7 and effective < 0.2 * len(logs):
        doubt = f"A few proposals carry much of the evidence (Pareto k {pareto_k:.2f}), so its error may be too low."
    elif variance > TARGET_SE**2:
        doubt = f"The log evidence has an error of {variance**0.5:.2f}, where {TARGET_SE} was wanted."
    return Assessment(
        Evidence(log, variance**0.5, digest),
        {"evidence_ess": float(effective), "evidence_pareto_k": float(min(pareto_k, 99.0))},
        (Notice("evidence-imprecise", f"{doubt} {_ADVICE}"),) if doubt else (),
    )

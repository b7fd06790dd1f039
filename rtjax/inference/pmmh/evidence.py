"""The evidence, by importance sampling from the mixture that makes the chains' fresh proposals.

The proposals are independent draws from one mixture, and each weight is unbiased for the evidence. Chains that mostly
walk make few of them. Further ones cost less than longer chains would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rtjax.contracts.posterior import Evidence
from rtjax.errors import Notice
from rtjax.inference import importance, parallel

TARGET_SE = 0.1
"""Of the log evidence: a Bayes factor is then good to about 15%."""

_FEWEST_EFFECTIVE = 20
_ADVICE = "Before comparing models, raise engine.warmup, engine.particles or engine.max_iterations."


class Weights(NamedTuple):
    logs: Float[Array, " room"]
    """The first ``size``, and then -inf."""
    size: Int[Array, ""]

    def added(self, logs: jax.Array, counted: jax.Array) -> "Weights":
        """With those that are ``counted``, as far as there is room."""
        room, logs, counted = len(self.logs), logs.ravel(), counted.ravel()
        places = jnp.where(counted, self.size + jnp.cumsum(counted) - 1, room)
        return Weights(self.logs.at[places].set(logs, mode="drop"), jnp.minimum(self.size + counted.sum(), room))

    def are_enough(self) -> jax.Array:
        return importance.log_mean(self.logs, self.size)[1] <= TARGET_SE**2


class Estimate(NamedTuple):
    log: Float[Array, ""]
    """NaN if too few proposals carry weight."""
    variance: Float[Array, ""]
    effective: Float[Array, ""]
    pareto_k: Float[Array, ""]
    size: Int[Array, ""]


class Assessment(NamedTuple):
    evidence: Evidence | str
    diagnostics: dict[str, float]
    notices: tuple[Notice, ...]


@parallel.chore
def estimate(weights: Weights) -> Estimate:
    (log, variance), effective = importance.log_mean(*weights), importance.effective(weights.logs)
    log = jnp.where(effective < _FEWEST_EFFECTIVE, jnp.nan, log)
    return Estimate(log, variance, effective, importance.psis(*weights)[1], weights.size)


def assess(found: Estimate, digest: str) -> Assessment:
    """On the host: the evidence, with a warning if its error is above the target or is itself in doubt."""
    log, variance, effective, pareto_k, size = map(float, found)
    if not effective >= _FEWEST_EFFECTIVE:
        reason = "too few proposals carry weight to estimate it; raise engine.warmup or engine.particles"
        return Assessment(reason, {}, ())
    doubt = ""
    if pareto_k > 0.7 and effective < 0.2 * size:
        doubt = f"A few proposals carry much of the evidence (Pareto k {pareto_k:.2f}), so its error may be too low."
    elif variance > TARGET_SE**2:
        doubt = f"The log evidence has an error of {variance**0.5:.2f}, where {TARGET_SE} was wanted."
    return Assessment(
        Evidence(log, variance**0.5, digest),
        {"evidence_ess": effective, "evidence_pareto_k": min(pareto_k, 99.0)},
        (Notice("evidence-imprecise", f"{doubt} {_ADVICE}"),) if doubt else (),
    )

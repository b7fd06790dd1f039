"""Static parameters, by adaptive importance sampling of the filter's likelihood.

Putting them into the state would not do: a Gaussian filter learns nothing there of a parameter that scales noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

from rtjax.contracts.components import Run
from rtjax.errors import InferenceError, Notice
from rtjax.inference import weights
from rtjax.statespace import sites
from rtjax.statespace.parameters import constrain, unconstrain
from rtjax.statespace.protocol import StateSpaceModel

_BATCH = 256
_MOST_BATCHES = 24
_WANTED = 200  # effective draws
_LEAST = 30
_DEGREES = 6  # of the Student t proposal


class ParameterDraws(NamedTuple):
    """Equally weighted values of the parameters."""

    thetas: np.ndarray  # (node, parameter), unconstrained
    named: dict[str, np.ndarray]  # (node, ...)
    diagnostics: dict[str, Any]
    notices: tuple[Notice, ...] = ()


@jax.jit
def _prior_draws(model: StateSpaceModel, key: jax.Array) -> jax.Array:
    return jax.vmap(lambda one: unconstrain(sites.call(model.prior, draw=sites.seeded(one))))(
        jax.random.split(key, _BATCH)
    )


@jax.jit
def _priors(model: StateSpaceModel, thetas: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
    return jax.vmap(lambda theta: constrain(model.prior, theta)[1:])(thetas)


def integrate(model: StateSpaceModel, likelihood: Callable[[Any], Any], count: int, run: Run) -> ParameterDraws:
    """``count`` posterior draws. ``likelihood`` gives the log likelihoods of a batch (batch, parameter).

    Each proposal is fitted to the batch before, with its weights flattened as far as they must be. Once a batch needs
    no flattening the proposal stays, and fresh batches from it are pooled.
    """
    rng = np.random.default_rng([run.seed, 1])
    thetas = np.asarray(_prior_draws(model, jax.random.key(run.seed)))
    log_proposal = np.asarray(_priors(model, thetas)[1])
    pooled: list[tuple[np.ndarray, ...]] = []
    settled = False
    for batch in range(_MOST_BATCHES):
        run.progress("Parameters", batch, _MOST_BATCHES)
        logs = np.asarray(_priors(model, thetas)[1]) + np.asarray(likelihood(thetas)) - log_proposal
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        if np.isfinite(logs).sum() <= thetas.shape[1] + 1:
            raise InferenceError(
                "The filter broke down at nearly all values of the parameters. Check that the model can give these "
                "data, keep positive quantities as logarithms, or use the engine pmmh."
            )
        if settled or batch == _MOST_BATCHES - 1:
            pooled.append((thetas, logs))
            if weights.effective(np.concatenate([part for _, part in pooled])) >= _WANTED:
                break
        else:
            power = weights.tempering(logs, np.isfinite(logs).sum() / 4)
            proposal, settled = _fitted(thetas, special.softmax(power * logs), rng), power == 1
        thetas = proposal.rvs(_BATCH).reshape(_BATCH, -1)
        log_proposal = proposal.logpdf(thetas)
    run.progress("Parameters", _MOST_BATCHES, _MOST_BATCHES)
    thetas, logs = map(np.concatenate, zip(*pooled, strict=True))
    chosen = rng.permutation(thetas[weights.evenly(special.softmax(logs), count, rng)])
    effective = weights.effective(logs)
    message = (
        f"The static parameters rest on only {effective:.0f} effective draws. Give them tighter priors, fix some of "
        "them, or use the engine pmmh."
    )
    return ParameterDraws(
        chosen,
        jax.tree.map(lambda x: np.asarray(x)[:count], _priors(model, np.resize(chosen, (_BATCH, chosen.shape[1])))[0]),
        {"importance_ess": effective, "approximate_log_evidence": weights.log_mean(logs)[0]},
        (Notice("few-nodes", message, "unreliable"),) if effective < _LEAST else (),
    )


def _fitted(thetas: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> Any:
    centred = thetas - shares @ thetas
    shape = (shares * centred.T) @ centred
    return stats.multivariate_t(shares @ thetas, shape + np.diag(1e-6 * np.diag(shape) + 1e-12), _DEGREES, seed=rng)

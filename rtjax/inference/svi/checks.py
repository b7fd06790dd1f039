"""Whether the fitted Gaussian is close enough to the posterior for its intervals to be trusted."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rtjax.errors import Notice
from rtjax.inference import importance

_LOOSE = 1.0
_HIGHEST_PARETO_K = 0.7  # Yao et al. (2018)
_LEAST_EFFECTIVE = 0.5  # of the draws: a Gaussian that is off by 0.83 sd in one direction would just reach it


class Checks(NamedTuple):
    """The engine's diagnostics."""

    converged: bool
    steps: int
    warm_start_steps: int
    skipped_steps: int
    objective: float
    bound_gap: float
    relaxed: bool
    pareto_k: float
    effective_share: float


def weigh(log_ratios: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Pareto k and the effective share, of each draw's ratio of the model's density to the Gaussian's."""
    log_ratios = importance.or_impossible(log_ratios)
    return jnp.fmin(importance.psis(log_ratios)[1], 99.0), importance.effective(log_ratios) / len(log_ratios)


def cautions(checks: Checks) -> Iterator[Notice]:
    if not checks.converged:
        message = (
            f"The objective had not reached its top after {checks.steps} steps. Raise engine.max_iterations or "
            "engine.batch, lower engine.learning_rate, or use the default estimator with its warm start."
        )
        yield Notice("not-converged", message, "unreliable")
    if checks.bound_gap > _LOOSE:
        message = (
            f"The bound that svi maximises is loose by at least {checks.bound_gap:.1f}, because it does not "
            "fit the model's random counts to the data. Estimates may be biased and intervals too narrow. Compare with "
            "another engine."
        )
        yield Notice("loose-bound", message)
    if checks.pareto_k > _HIGHEST_PARETO_K or checks.effective_share < _LEAST_EFFECTIVE:
        message = (
            f"The Gaussian that svi fitted is not close to the posterior: weighted against the model, only "
            f"{checks.effective_share:.0%} of its draws are effective (Pareto k {checks.pareto_k:.2f}). Do not trust "
            "its intervals, and expect a bias. For intervals, use the engine laplace or pmmh."
        )
        yield Notice("intervals-untrusted", message)

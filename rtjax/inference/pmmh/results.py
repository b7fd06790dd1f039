"""From finished chains to a ``Posterior``: a trajectory for each kept draw, and the checks."""

import jax
import numpy as np

from rtjax.contracts.components import Progress
from rtjax.contracts.posterior import Posterior
from rtjax.errors import InferenceError, Notice
from rtjax.inference import convergence
from rtjax.inference.particle.trajectories import with_predictions
from rtjax.inference.pmmh import chains
from rtjax.inference.pmmh.checkpoints import State
from rtjax.inference.pmmh.estimator import Estimator, new_seeds
from rtjax.statespace.pointwise import scored
from rtjax.statespace.protocol import Problem

_BLOCK = 256
_LARGEST_SD = 2.0


def kept(moves: chains.Moves, draws: int) -> np.ndarray:
    """Evenly spaced iterations, ending with the last."""
    return np.arange(1, draws + 1) * moves.accepted.shape[1] // draws - 1


def posterior(
    problem: Problem,
    estimator: Estimator,
    state: State,
    draws: int,
    advice: str,
    rng: np.random.Generator,
    progress: Progress,
) -> Posterior:
    moves = state.moves
    assert moves is not None
    held = chains.at(moves, kept(moves, draws))
    if not np.isfinite(held.log_target).all():
        raise InferenceError(f"A chain found no parameters under which the data are possible. {advice}")
    shape, count = held.log_target.shape, held.log_target.size
    rows = held.vector.reshape(count, held.vector.shape[2]), held.seed.reshape(count, 2), new_seeds(rng, count)
    blocks = []
    for first in range(0, count, _BLOCK):
        blocks.append(estimator.trajectories(*(row[first : first + _BLOCK] for row in rows)))
        progress("Drawing trajectories", min(first + _BLOCK, count), count)
    drawn = jax.tree.map(lambda *parts: np.concatenate(parts).reshape(*shape, *parts[0].shape[1:]), *blocks)

    watched = np.unique(np.linspace(0, problem.fitted_steps - 1, 12).astype(int))
    others = [held.tag, *(values[:, :, watched].astype(float) for values in drawn.outputs.values())]
    public = {name: values for name, values in drawn.parameters.items() if not name.startswith("_")}
    checks = convergence.assess(public, others, advice)
    doubts: tuple[Notice, ...] = ()
    figures = {
        "filter": "bootstrap" if state.references is None else "guided",
        "particles": state.particles,
        "log_likelihood_sd": float(np.sqrt(min(state.variance, 1e4))),
        "iterations": moves.accepted.shape[1],
        "acceptance": float(moves.accepted.mean()),
    }
    if state.variance > _LARGEST_SD**2:
        message = (
            f"With {state.particles:,} particles the log likelihood has a standard deviation of "
            f"{figures['log_likelihood_sd']:.1f}, so chains stick. Raise engine.particles, or check the model."
        )
        doubts += (Notice("noisy-likelihood", message),)
    return problem.posterior(
        with_predictions(drawn, len(problem.days), rng),
        parameters=drawn.parameters,
        scored=scored(problem, drawn.observed),
        sample_stats={"lp": held.log_target},
        tables={"convergence": checks.table} if len(checks.table) else {},
        diagnostics=checks.diagnostics | figures,
        notices=checks.notices + doubts,
    )

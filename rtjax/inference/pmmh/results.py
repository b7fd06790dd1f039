"""From finished chains to an ``Outcome``: a trajectory for each kept draw, and the checks. Then its ``Posterior``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rtjax.contracts.posterior import Posterior
from rtjax.errors import InferenceError, Notice
from rtjax.inference import convergence, mixing
from rtjax.inference.outcomes import Draw, Outcome
from rtjax.inference.particle import rounding
from rtjax.inference.particle.engine import impossible
from rtjax.inference.particle.trajectories import posterior_of, widened
from rtjax.inference.pmmh import evidence, rounds
from rtjax.inference.pmmh.chains import Position
from rtjax.inference.pmmh.estimator import Estimator
from rtjax.statespace.protocol import Problem

_LARGEST_SD = 2.0
_WATCHED_DAYS = 12
_AT_LIMIT = "Raise engine.max_iterations, engine.warmup or engine.particles."
_MORE = "Raise engine.ess and engine.draws."


class Details(NamedTuple):
    held: Position  # (chain, draw)
    clock: rounds.Clock
    accepted: Int[Array, ""]
    failed_at: Int[Array, ""]
    guided: Any
    particles: Any
    variance: Float[Array, ""]
    """Of the estimated log likelihood."""
    misses_a_mode: Bool[Array, ""]
    evidence: evidence.Estimate
    rounding: rounding.Rounding | None


def finished(
    problem: Problem, estimator: Estimator, state: rounds.State, picks: Any, show: Callable[[int], None] | None = None
) -> tuple[Draw, Details]:
    """Under a trace, or on the host. ``picks`` (chain, draw, 2) are the seeds of the trajectories."""
    shape, held = picks.shape[:2], rounds.kept(state, picks.shape[1])
    rows = (leaf.reshape(shape[0] * shape[1], leaf.shape[2]) for leaf in (held.vector, held.seed, picks))
    draw = estimator._replace(references=state.references).trajectories(*rows, show=show)
    draw = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), draw)
    return draw, Details(
        held,
        state.clock,
        state.accepted,
        state.search.failed_at,
        state.references is not None,
        estimator.method.particles,
        state.search.variance,
        np.False_,
        evidence.estimate(state.weights),
        rounding.measure(problem, draw),
    )


def outcome(problem: Problem, draw: Draw, details: Details) -> Outcome:
    """Pure. It applies the checks of ``posterior`` to the same figures."""
    usable = (details.clock.stage == rounds.Stage.DONE) & jnp.isfinite(details.held.log_target).all()
    usable &= ~details.misses_a_mode & rounding.is_harmless(details.rounding)
    parameters, others = _watched(problem, draw, details.held)
    reliable = usable & ~convergence.has_failed(mixing.summary(parameters.values(), others))
    return Outcome(draw, jnp.where(usable, details.evidence.log, jnp.nan), reliable, details)


def posterior(problem: Problem, draw: Draw, details: Details, wanted: float, seed: int) -> Posterior:
    """On the host. ``wanted`` is the effective sample size that the chains aimed at."""
    held, clock, found = details.held, details.clock, evidence.assess(details.evidence, problem.digest())
    advice = _AT_LIMIT if clock.cut_short else _MORE
    rounding.refuse(problem, details.rounding)
    if clock.stage == rounds.Stage.FAILED:
        raise impossible(problem, details.failed_at)
    if not np.isfinite(held.log_target).all():
        raise InferenceError(f"A chain found no parameters under which the data are possible. {advice}")
    checks = convergence.assess(*jax.tree.map(widened, _watched(problem, draw, held)), advice)
    figures = {
        "filter": "guided" if details.guided else "bootstrap",
        "particles": int(details.particles),
        "log_likelihood_sd": float(np.sqrt(min(details.variance, 1e4))),
        "iterations": int(clock.done),
        "acceptance": float(details.accepted / (clock.done * len(held.seed))),
    }
    notices = [*checks.notices, *_about_the_filter(details, figures), *found.notices]
    if clock.cut_short and not checks.notices:
        message = (
            "The chains reached their limit of iterations before all their targets, with an effective sample size of "
            f"{checks.diagnostics['ess_bulk']:.0f} where {wanted:.0f} was wanted. {_AT_LIMIT}"
        )
        notices.append(Notice("few-draws", message))
    return posterior_of(
        problem,
        draw,
        seed,
        sample_stats={"lp": widened(held.log_target)},
        tables={"convergence": checks.table} if len(checks.table) else {},
        diagnostics=checks.diagnostics | figures | found.diagnostics,
        evidence="the guided filter misses a mode; set engine.filter=bootstrap"
        if details.misses_a_mode
        else found.evidence,
        notices=tuple(notices),
    )


def _watched(problem: Problem, draw: Draw, held: Position) -> tuple[dict[str, Any], list[Any]]:
    """What the checks of convergence look at: the parameters, and the other quantities."""
    days = np.arange(_WATCHED_DAYS) * (problem.fitted_steps - 1) // (_WATCHED_DAYS - 1)
    public = {name: values for name, values in draw.parameters.items() if not name.startswith("_")}
    return public, [held.tag, *(values[:, :, days].astype(float) for values in draw.outputs.values())]


def _about_the_filter(details: Details, figures: dict[str, Any]) -> list[Notice]:
    notices = []
    if details.variance > _LARGEST_SD**2:
        message = (
            f"With {figures['particles']:,} particles the log likelihood has a standard deviation of "
            f"{figures['log_likelihood_sd']:.1f}, so chains stick. Raise engine.particles, or check the model."
        )
        notices.append(Notice("noisy-likelihood", message))
    if details.misses_a_mode:
        message = (
            "A bootstrap filter finds more likelihood than the guided one, which therefore misses a mode of the "
            "states. Set engine.filter=bootstrap."
        )
        notices.append(Notice("missed-mode", message, "unreliable"))
    return notices

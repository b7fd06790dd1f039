"""Runs the ascent until it converges, then draws from the fitted Gaussian."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import InferenceError, InputError
from rtjax.inference.outcomes import Outcome, key_of, require_float64
from rtjax.inference.pace import Pace
from rtjax.inference.parallel import chore
from rtjax.inference.svi import checks, draws, schedule
from rtjax.inference.svi.ascent import WINDOW
from rtjax.inference.svi.estimator import GradientForm
from rtjax.inference.svi.trajectory import Target
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predictions
from rtjax.statespace.protocol import Problem

_MOST_RELAXED_STEPS = 730  # a stand-in doubles the unknowns, and a step's cost is cubic in them
_USUAL_WINDOWS = 50  # one compilation serves any ``max_iterations`` up to so many
_NO_EVIDENCE: Any = np.float64(np.nan)


class _Details(NamedTuple):
    checks: checks.Checks
    failed: jax.Array
    trace: jax.Array
    """The bound at each step, and then zeros."""


@dataclass(frozen=True, kw_only=True)
class SVI(Settings):
    """A full-covariance Gaussian fitted by stochastic gradients, for models whose transitions draw counts."""

    estimator: GradientForm = setting("leave-one-out", help="The gradient's form: leave-one-out, or the noisier paper.")
    warm_start: bool = setting(
        True, help="Begin with a biased gradient of little noise, which treats counts as normal."
    )
    relaxed: bool | None = setting(
        None,
        help="Whether to fit the model's smooth stand-in for its counts, which halves the bias. By default yes, if it "
        "has one, unless estimator or warm_start asks for the paper's method.",
    )
    batch: Annotated[int, Field(ge=8, le=4096, multiple_of=2)] = setting(32, help="Runs of the model in each step.")
    learning_rate: Annotated[float, Field(gt=0, le=1)] = setting(0.4, help="The first step size, in posterior sds.")
    max_iterations: Annotated[int, Field(ge=100, le=1_000_000)] = setting(
        5000, help="The most steps, if it does not converge."
    )
    draws: Annotated[int, Field(ge=100, le=100_000)] = setting(1000, help="Draws to keep.")

    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """The whole fit as a pure function."""
        require_float64("svi")
        return _whole(key, Problem(problem.dynamics, problem.series, problem.days, problem.fitted_steps, engine=self))

    def run(self, problem: Problem, run: Run) -> Posterior:
        fitted, relaxed = problem.fitted_steps, bool(problem.fitted_steps <= self._most_relaxed_steps(problem))
        with jax.enable_x64(True):
            outcome = self._outcome(key_of(run.seed), problem, relaxed, fitted + -fitted % 32, Pace(run))
        return self.posterior(problem, jax.device_get(outcome), run.seed)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host: the tables and the notices, from what ``fit`` gave for this problem."""
        if outcome.details.failed:
            raise InferenceError(
                "Runs of the model often give these data no probability at all, so svi has no gradient to follow. "
                "Check the settings against the data, or use the engine pmmh."
            )
        found = checks.Checks(*(value.item() for value in outcome.details.checks))
        outputs, observed = jax.tree.map(np.array, outcome.draw.until(len(problem.days))[1:])
        rng, trace = np.random.default_rng(seed), outcome.details.trace[: found.steps]
        with jax.enable_x64(True):
            predicted = predictions(observed, rng)
        return problem.posterior(
            outputs | predicted,
            parameters=jax.tree.map(np.array, outcome.draw.parameters),
            tables={"objective": pd.DataFrame({"step": np.arange(1, len(trace) + 1), "objective": trace})},
            scored=scored(problem, observed),
            diagnostics=found._asdict(),
            evidence="the objective of svi is only a lower bound on the log evidence",
            notices=tuple(checks.cautions(found)),
        )

    def _most_relaxed_steps(self, problem: Problem) -> float:
        """Up to so many fitted steps, the model's stand-in takes its place."""
        offered = hasattr(problem.dynamics, "relaxed")
        if self.relaxed and not offered:
            raise InputError("This model has no smooth stand-in for its counts. Leave out engine.relaxed.")
        usual = self.relaxed is None and offered and self.estimator != "paper" and self.warm_start
        return np.inf if self.relaxed else _MOST_RELAXED_STEPS if usual else -1

    def _outcome(self, key: jax.Array, problem: Problem, relaxed: bool, length: int, pace: Pace) -> Outcome:
        """The ascent sees only the first ``length`` steps of the series, which must hold the fitted ones."""
        model = problem.dynamics.relaxed() if relaxed else problem.dynamics
        given = model, problem.series, problem.fitted_steps, problem.total_steps
        # Through NumPy, because a weakly typed scalar would compile again.
        model, series, fitted_steps, total_steps = jax.tree.map(np.asarray, given) if pace.run else given
        target = Target.of(model, jax.tree.map(lambda leaf: leaf[:length], series), fitted_steps)
        numbers = np.bool_(self.warm_start), np.float64(self.learning_rate), np.int64(self.max_iterations)
        room = max(-(-self.max_iterations // WINDOW), _USUAL_WINDOWS)
        method = schedule.Method(*numbers, self.estimator, self.batch, room)

        state = schedule.ascend(target, method, key, pace)
        whole = target._replace(series=series, steps=total_steps, fitted=fitted_steps)
        draw, gaps, log_ratios = draws.drawn(whole, state.ascent.gaussian, key, self.draws, pace)
        # Without the Gaussians, one compilation of the checks serves all sizes.
        details = _checked(method, state._replace(ascent=None, before=None), gaps, log_ratios, np.bool_(relaxed))  # type: ignore[arg-type]
        return Outcome(jax.tree.map(lambda leaf: leaf[None], draw), _NO_EVIDENCE, details.checks.converged, details)


@jax.jit
def _whole(key: jax.Array, problem: Problem) -> Outcome:
    outcome = partial(problem.engine._outcome, key, problem, pace=Pace())
    length, most = problem.length, problem.engine._most_relaxed_steps(problem)
    if most < 0 or length <= most:
        return outcome(most > 0, length)
    return jax.lax.cond(problem.fitted_steps <= most, lambda: outcome(True, most), lambda: outcome(False, length))


@chore
def _checked(
    method: schedule.Method, state: schedule.Progress, gaps: jax.Array, log_ratios: jax.Array, relaxed: Any
) -> _Details:
    found: tuple[Any, ...] = (
        state.converged(method),
        state.windows * WINDOW,
        state.warm_windows * WINDOW,
        jnp.isnan(state.trace).sum(),
        jnp.nanmean(state.trace[state.windows - 1]),
        jnp.median(gaps),
        relaxed,
        *checks.weigh(log_ratios),
    )
    return _Details(checks.Checks(*found), state.failed, state.trace.ravel())

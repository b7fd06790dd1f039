"""Runs the ascent until it converges, then draws from the fitted Gaussian."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.errors import InferenceError, InputError
from rtjax.inference.svi import ascent, checks
from rtjax.inference.svi.estimator import GradientForm
from rtjax.inference.svi.start import Gaussian, first_guess
from rtjax.inference.svi.trajectory import Layout, trajectory
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predict
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel

_WARMUP_STALLS, _STALLS, _CUT = 2, 4, 0.4
_LEAST_GAIN, _LEAST_RATE = 0.25, 1e-3
_MOST_RELAXED_STEPS = 730  # a stand-in doubles the unknowns, and a step's cost is cubic in them
_DRAW_BLOCK, _CANDIDATES = 50, 16
_NOISIEST = 2.0  # the error of a window's level, beyond which it cannot show that an ascent is over
_CLEAR_GAIN = 3.0  # of the bound, beyond four standard errors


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

    def run(self, problem: Problem, run: Run) -> Posterior:
        rng = np.random.default_rng(run.seed)
        dynamics = self._fitted_form(problem)
        with jax.enable_x64(True):
            # Through NumPy, because a weakly typed scalar would compile again.
            model, series = jax.device_put(jax.tree.map(np.asarray, (dynamics, problem.series)))
            layout, steps = Layout.of(model, series), problem.fitted_steps + -problem.fitted_steps % 32
            fitted = jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[:steps], problem.series))
            size = layout.checked_size(len(jax.tree.leaves(fitted.mask)[0]))
            gaussian, trace, warm_steps, converged = self._ascend(layout, model, fitted, size, run, rng)
            (gaps, ratios), parameters, outputs, observed = self._draw(
                layout, model, series, problem.fitted_steps, gaussian, rng
            )
            predicted = {name: predict(distribution, rng) for name, distribution in observed.items()}
        found = checks.Checks(
            converged,
            len(trace),
            warm_steps,
            int(np.isnan(trace).sum()),
            float(np.nanmean(trace[-ascent.WINDOW :])),
            float(np.median(gaps)),
            dynamics is not problem.dynamics,
            *checks.weigh(ratios[0]),
        )
        return problem.posterior(
            outputs | predicted,
            parameters=parameters,
            tables={"objective": pd.DataFrame({"step": np.arange(1, len(trace) + 1), "objective": trace})},
            scored=scored(problem, observed),
            diagnostics=found._asdict(),
            evidence="the objective of svi is only a lower bound on the log evidence",
            notices=tuple(checks.cautions(found)),
        )

    def _fitted_form(self, problem: Problem) -> StateSpaceModel:
        offered = hasattr(problem.dynamics, "relaxed")
        if self.relaxed and not offered:
            raise InputError("This model has no smooth stand-in for its counts. Leave out engine.relaxed.")
        usual = self.estimator != "paper" and self.warm_start and problem.fitted_steps <= _MOST_RELAXED_STEPS
        return (
            problem.dynamics.relaxed()
            if self.relaxed or (self.relaxed is None and offered and usual)
            else problem.dynamics
        )

    def _ascend(
        self, layout: Layout, model: StateSpaceModel, series: Series, size: int, run: Run, rng: np.random.Generator
    ) -> tuple[Gaussian, np.ndarray, int, bool]:
        """Each window that gains next to nothing lowers the rate. Two such end the warm-up, two more the ascent.

        One that clearly loses ground is undone with the one before it, where the trouble may have begun.

        A gradient that is mostly noise gains nothing either. So an ascent without a warm-up ends only if a trial window
        of the warm-up's gradient finds no clearly higher bound. That height must then be reached.
        And if the bound is too noisy for that comparison, the ascent has not converged.
        """
        before = state = ascent.init(first_guess(layout, model, series, size))
        climb = partial(ascent.climb, layout, self.estimator, self.batch, model, series)
        windows: list[np.ndarray] = []
        stalls, warm_steps, earlier, best, rate = 0, 0, -np.inf, -np.inf, np.float64(self.learning_rate)
        needed = -np.inf
        while stalls < _STALLS and len(windows) * ascent.WINDOW < self.max_iterations:
            warming = np.bool_(self.warm_start and stalls < _WARMUP_STALLS)
            moved, values = climb(state, rate, _key(rng), warming)
            warm_steps += ascent.WINDOW * int(warming)
            windows.append(np.asarray(values))
            level, spread = _level(windows[-1])
            error = spread / (ascent.WINDOW / 2) ** 0.5
            if level < best - max(spread / 2, 1.0):
                state, rate, best = before, rate * _CUT, earlier
            else:
                if needed <= level < best + max(error, _LEAST_GAIN):
                    stalls, rate = stalls + 1, rate * _CUT
                before, state, earlier, best = state, moved, best, max(best, level)
            if stalls == _STALLS and layout.discrete and not self.warm_start:
                again = np.float64(_CUT * self.learning_rate)
                trial = _level(np.asarray(climb(state, again, _key(rng), np.bool_(True))[1]))[0]
                if trial > level + 4 * error + _CLEAR_GAIN:
                    stalls, rate, needed = _WARMUP_STALLS, again, trial - _CLEAR_GAIN
            if rate < _LEAST_RATE * self.learning_rate:
                break
            run.progress("svi", min(len(windows) * ascent.WINDOW, self.max_iterations), self.max_iterations)
        run.progress("svi", self.max_iterations, self.max_iterations)
        return (
            state.gaussian,
            np.concatenate(windows),
            warm_steps,
            stalls == _STALLS and (self.warm_start or error <= _NOISIEST),
        )

    def _draw(
        self,
        layout: Layout,
        model: StateSpaceModel,
        series: Series,
        fitted_steps: int,
        gaussian: Gaussian,
        rng: np.random.Generator,
    ) -> tuple[Any, ...]:
        """Arrays of shape (1, draw, ...). The noise of the steps after the data keeps its prior."""
        mean, root = jax.device_get(gaussian)
        known, whole = layout.size(fitted_steps), layout.size(len(jax.tree.leaves(series.mask)[0]))
        blocks = []
        for _ in range(-(-self.draws // _DRAW_BLOCK)):
            vectors = rng.normal(size=(_DRAW_BLOCK, whole))
            log_q = -0.5 * np.sum(vectors**2, axis=1)  # without its constant
            vectors[:, :known] = mean[:known] + vectors[:, :known] @ root[:known, :known].T
            (gaps, log_joint), *drawn = jax.device_get(_paths(layout, model, series, vectors, _key(rng)))
            blocks.append(((gaps, log_joint - log_q), *drawn))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[None, : self.draws], *blocks)


def _level(values: np.ndarray) -> tuple[float, float]:
    """The median and interquartile range of a window's second half. One run that explodes would swamp a mean."""
    later = values[len(values) // 2 :]
    if np.isnan(later).mean() > 0.5:
        raise InferenceError(
            "Runs of the model often give these data no probability at all, so svi has no gradient to follow. "
            "Check the settings against the data, or use the engine pmmh."
        )
    lower, median, upper = np.nanquantile(later, [0.25, 0.5, 0.75])
    return float(median), float(upper - lower)


def _key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**31))


@jax.jit
def _paths(layout: Layout, model: StateSpaceModel, series: Series, vectors: jax.Array, key: jax.Array) -> Any:
    """For each vector, one of several runs, chosen by its likelihood.

    Before it comes a pair: what Jensen's inequality loses on those runs, and their estimate of the log joint density.
    """

    def one(vector: jax.Array, key: jax.Array) -> Any:
        keys = jax.random.split(key, 1 + (_CANDIDATES if layout.discrete else 1))
        paths = jax.vmap(lambda key: trajectory(layout, model, series, vector, key))(keys[1:])
        heights = jnp.maximum(jnp.nan_to_num(paths.rewards.sum(axis=1), nan=-jnp.inf), -1e12)
        chosen = jax.random.categorical(keys[0], heights)
        gap = jax.nn.logsumexp(heights - heights.mean(), b=1 / len(heights))
        log_joint = jax.nn.logsumexp(heights, b=1 / len(heights)) + paths.log_noise[0]
        return (gap, log_joint), *jax.tree.map(
            lambda leaf: leaf[chosen], (paths.parameters, paths.outputs, paths.observed)
        )

    return jax.vmap(one)(vectors, jax.random.split(key, len(vectors)))

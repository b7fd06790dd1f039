"""The engine that ``ekf`` and ``mixture`` share: a fit as a pure function or in stretches, and its posterior."""

from dataclasses import dataclass
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from rtjax.contracts.components import Run
from rtjax.contracts.posterior import Posterior
from rtjax.core.settings import Settings, setting
from rtjax.inference.gaussian import checks, saved, stages
from rtjax.inference.gaussian.flat import Flat, flat_of
from rtjax.inference.gaussian.system import System, Task
from rtjax.inference.outcomes import Outcome, key_of, require_float64
from rtjax.inference.pace import Pace
from rtjax.statespace.filter_forms import VARIANTS, Subdaily, offers
from rtjax.statespace.pointwise import scored
from rtjax.statespace.predictive import predictions
from rtjax.statespace.protocol import Problem, Series, pad, padded_length

_LEAST_ROOM = 128  # days: one compilation of the filter serves all series up to this length, and then each doubling


@dataclass(frozen=True, kw_only=True)
class GaussianFilter(Settings):
    """An engine that can go on from where it stopped."""

    draws: Annotated[int, Field(ge=200, le=200_000)] = setting(2000, help="Draws, and members of the forecast.")

    def system(self, flat: Flat, problem: Problem) -> tuple[System, Series]:
        """The filter for this problem, and the series in the form that it reads."""
        raise NotImplementedError

    def task(self, problem: Problem) -> Task:
        """The problem as the filter takes it, with the padding that it has. It may be traced."""
        flat = flat_of(problem.dynamics, jax.tree.map(lambda leaf: leaf[0], problem.series))
        system, series = self.system(flat, problem)
        each = system.substeps
        series = jax.tree.map(lambda leaf: leaf[: len(leaf) // each * each], series)
        return Task(system, problem.dynamics, series, problem.fitted_steps // each, problem.total_steps // each)

    def fit(self, key: jax.Array, problem: Problem) -> Outcome:
        """The whole fit as a pure function. With several steps a day, the draws are by day."""
        require_float64("A Gaussian filter")
        return _whole(key, Problem(problem.dynamics, problem.series, problem.days, problem.fitted_steps, engine=self))

    def run(self, problem: Problem, run: Run) -> Posterior:
        return self.resume(problem, run, {})

    def resume(self, problem: Problem, run: Run, state: saved.State) -> Posterior:
        """What ``run`` gives. Days that an earlier ``Posterior.state`` has filtered just so are not filtered again."""
        with jax.enable_x64(True):
            task = self.task(problem.unpadded())
            length = padded_length(task.length)
            padded, roomy = (_padded(task, days) for days in (length, max(_LEAST_ROOM, 1 << (length - 1).bit_length())))
            wanted = stages.Wanted(self.draws, bool(task.total_days > task.fitted_days))
            outcome = stages.outcome(padded, roomy, key_of(run.seed), wanted, Pace(run), state)
            return self.posterior(problem, jax.device_get(outcome), run.seed)

    def posterior(self, problem: Problem, outcome: Outcome, seed: int) -> Posterior:
        """On the host: the tables, the notices and the state, from what ``fit`` gave for this problem."""
        details: stages.Details = outcome.details
        integral, filtering, each = details.integral, details.filtering, details.system.substeps
        days, fitted = problem.days[each - 1 :: each], problem.fitted_steps // each
        checks.require_an_answer(details.checks, problem.calendar, days)
        outputs, observed = jax.tree.map(np.array, outcome.draw.until(len(days))[1:])
        # Interpolated values are not independent data, so their likelihood means nothing.
        judged, rng = not offers(problem.dynamics, Subdaily), np.random.default_rng(seed)
        diagnostics: dict[str, Any] = {}
        if integral is not None:
            diagnostics["importance_ess"] = float(integral.effective)
            diagnostics["approximate_log_evidence"] = float(integral.log_evidence)
        diagnostics["filtered_days"] = int(fitted - (0 if filtering is None else filtering.reused))
        if judged and filtering is not None:
            diagnostics["approximate_log_evidence"] = float(filtering.tapes.records["log_likelihood"][0, :fitted].sum())
        with jax.enable_x64(True):
            return Posterior(
                days=days,
                series=outputs | predictions(observed, rng),
                scored=scored(problem, observed) if judged else {},
                parameters=jax.tree.map(np.array, outcome.draw.parameters),
                tables={VARIANTS: _table(details.variants, days)} if details.variants else {},
                evidence="a Gaussian filter only approximates the likelihood, with an error that it cannot measure",
                diagnostics=diagnostics,
                notices=tuple(checks.cautions(details.checks, integral, problem.calendar, days)),
                state=self._state(problem, details),
            )

    def _state(self, problem: Problem, details: stages.Details) -> dict[str, np.ndarray]:
        """None is kept of a traced filter that followed other regimes than ``resume`` would."""
        if details.filtering is None:
            return {}
        task = self.task(problem.unpadded())
        pairs = zip(jax.tree.leaves(task.system), jax.tree.leaves(details.system), strict=True)
        same = all(np.shape(ours) == np.shape(used) and np.allclose(ours, used) for ours, used in pairs)
        return saved.to_state(task, details.filtering) if same else {}


@jax.jit
def _whole(key: jax.Array, problem: Problem) -> Outcome:
    task, forecast = problem.engine.task(problem), not offers(problem.dynamics, Subdaily)
    return stages.outcome(task, task, key, stages.Wanted(problem.engine.draws, forecast), Pace(), {})


def _padded(task: Task, days: int) -> Task:
    """Through NumPy, because a weakly typed scalar would compile again."""
    task = jax.tree.map(np.asarray, task)
    return task._replace(series=pad(task.series, days * task.system.substeps))


def _table(variants: dict[str, Any], days: np.ndarray) -> pd.DataFrame:
    count = len(next(iter(variants.values())))
    columns = {name: values[:, : len(days)].ravel() for name, values in variants.items()}
    return pd.DataFrame({"day": np.tile(days, count), "variant": np.repeat(np.arange(count), len(days)), **columns})

"""Maximum likelihood and profile likelihoods, by iterated filtering."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rtjax.contracts.arguments import ModelChoice
from rtjax.contracts.components import Progress
from rtjax.data.files.sources import DataSource
from rtjax.errors import InferenceError, InputError, Notice
from rtjax.inference.if2 import profiles
from rtjax.inference.if2.climbing import BATCH
from rtjax.inference.if2.search import Search
from rtjax.inference.particle.statics import without_statics
from rtjax.planning.plans import MOST_SEED, whole_number
from rtjax.results.likelihoods import MaximumLikelihood, Profile
from rtjax.statespace.protocol import Problem
from rtjax.workflow.likelihood import MOST_PARTICLES, bound, require_likelihood
from rtjax.workflow.progress import progress_bars

# How far an iteration may wander, as a share of the prior's spread: at first, in a second search, and at last.
WIDEST, NARROW, NARROWEST = 0.6, 0.2, 0.06
SCREENING, FINAL = 4, 32  # filters that judge each start, and then the best one afresh
_AGREEING = 1.0  # log likelihoods within this are of one maximum, for any practical purpose
_EDGE = 0.02
_MOST = 100_000
MORE = "Raise iterations, particles or starts, or narrow the priors, from which the starts are drawn."


def maximum_likelihood(
    data: DataSource,
    model: ModelChoice,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    starts: int = 12,
    iterations: int = 60,
    particles: int = 1000,
    seed: int = 0,
    progress: bool | Progress = True,
    **options: object,
) -> MaximumLikelihood:
    """The parameters under which the data are most probable, by iterated filtering (IF2) from many starts.

    The priors do not enter the likelihood. They give each parameter's range, the starts, and the size of the steps.

    Args:
        data: As for ``rtjax.fit``.
        model: As for ``rtjax.fit``, but no baseline.
        fixed: Values at which to hold some sites of ``prior``. The others are estimated.
        starts: Independent searches, each from a draw of the prior. Their agreement is the check on the result.
        iterations: Passes of the filter in each search.
        particles: In each filter.
        seed: The same seed gives the same result.
        progress: As for ``rtjax.fit``.
        **options: As for ``rtjax.bind``.

    Raises:
        InferenceError: No search found parameters under which the data are possible.
    """
    starts, iterations = whole_number("starts", starts, 1, _MOST), whole_number("iterations", iterations, 1, _MOST)
    problem, notices = bound(data, model, 0, options)
    with _searching(
        problem, fixed or {}, particles, seed, progress, starts * (iterations + SCREENING) + FINAL
    ) as search:
        held = _repeated(search.example, starts)
        climb = search.climb(search.starts(starts), held, np.geomspace(WIDEST, NARROWEST, iterations))
        ends = climb.means[:, -1]
        logs, errors = search.evaluate(ends, held, SCREENING)
        best = int(np.argmax(logs))
        (log,), (error,) = search.evaluate(ends[best][None], _repeated(search.example, 1), FINAL)
        if not np.isfinite(log):
            raise InferenceError(f"No search found parameters under which the data are possible. {MORE}")
        path = search.named(
            climb.means.reshape(starts * iterations, -1), _repeated(search.example, starts * iterations)
        )
        edges = search.near_edges(ends[best], _EDGE)
    index = pd.MultiIndex.from_product([range(starts), range(1, iterations + 1)], names=["start", "iteration"])
    trace = pd.DataFrame({"log_likelihood": climb.log_likelihoods.ravel()} | _columns(path, search.free), index)
    table = trace.xs(iterations, level="iteration").assign(log_likelihood=logs)
    table.insert(1, "se", errors)
    return MaximumLikelihood(
        parameters={name: plain(values[(best + 1) * iterations - 1]) for name, values in path.items()},
        log_likelihood=float(log),
        se=float(error),
        starts=table.sort_values("log_likelihood", ascending=False).reset_index(),
        trace=trace.reset_index(),
        notices=(*notices, *doubts(logs, float(error), edges)),
    )


def profile_likelihood(
    data: DataSource,
    model: ModelChoice,
    parameter: str,
    values: Sequence[float],
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    level: float = 0.95,
    starts: int = 4,
    iterations: int = 40,
    particles: int = 1000,
    seed: int = 0,
    progress: bool | Progress = True,
    **options: object,
) -> Profile:
    """The highest likelihood at each value of one parameter, and the confidence interval that follows from it.

    At each value the other parameters are searched from random starts, and then again from the best points of that
    value and of its neighbours. The interval allows for Monte Carlo error.

    Args:
        data: As for ``rtjax.fit``.
        model: As for ``rtjax.fit``, but no baseline.
        parameter: A site of ``prior`` that is one number.
        values: Five or more, which should reach beyond the interval on both sides.
        fixed: Values at which to hold other sites of ``prior``.
        level: Of the interval.
        starts: Random starts at each value.
        iterations: Passes of the filter in the first search. The second has half as many.
        particles: In each filter.
        seed: The same seed gives the same result.
        progress: As for ``rtjax.fit``.
        **options: As for ``rtjax.bind``.
    """
    starts, iterations = whole_number("starts", starts, 1, _MOST), whole_number("iterations", iterations, 2, _MOST)
    grid, fixed = _grid(parameter, values, level, fixed or {}), dict(fixed or {})
    problem, notices = bound(data, model, 0, options)
    with jax.enable_x64(True):
        for value in grid:
            without_statics(problem.dynamics, fixed | {parameter: value})
    passes = len(grid) * (starts * (iterations + SCREENING) + BATCH * (iterations // 2 + SCREENING) + FINAL)
    with _searching(problem, fixed | {parameter: grid[len(grid) // 2]}, particles, seed, progress, passes) as search:

        def held(each: int) -> dict[str, np.ndarray]:
            return _repeated(search.example, len(grid) * each) | {parameter: np.repeat(grid, each)}

        def best(begin: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            each = len(begin) // len(grid)
            ends = search.climb(begin, held(each), reach).means[:, -1]
            logs = search.evaluate(ends, held(each), SCREENING)[0].reshape(len(grid), each)
            return ends[np.arange(len(grid)) * each + logs.argmax(axis=1)], logs.max(axis=1)

        ends = np.zeros((len(grid), 0))
        if search.free:
            ends, logs = best(search.starts(len(grid) * starts), np.geomspace(WIDEST, NARROWEST, iterations))
            places = np.arange(len(grid))[:, None] + [-1, 0, 1, 0]
            places[:, -1] = np.argmax(logs)
            ends = best(ends[places.clip(0, len(grid) - 1).ravel()], np.geomspace(NARROW, NARROWEST, iterations // 2))[
                0
            ]
        logs, errors = search.evaluate(ends, held(1), FINAL)
        table = pd.DataFrame({parameter: grid, "log_likelihood": logs, "se": errors})
        table = table.assign(**_columns(search.named(ends, held(1)), search.free))
    if (possible := np.isfinite(logs)).sum() < profiles.FEWEST_POINTS:
        raise InferenceError(f"The data were possible at only {possible.sum()} values of {parameter}. Try others.")
    error = float(np.median(errors[logs > logs.max() - 5]))
    found = profiles.smooth(grid[possible], logs[possible], level, error)
    return Profile(
        parameter=parameter,
        estimate=found.estimate,
        interval=(found.lower, found.upper),
        level=level,
        cutoff=found.cutoff,
        table=table,
        curve=pd.DataFrame({parameter: found.grid, "log_likelihood": found.curve}),
        notices=(*notices, *_about_profile(parameter, found, error)),
    )


@contextmanager
def _searching(
    problem: Problem, fixed: Mapping[str, ArrayLike], particles: int, seed: int, progress: bool | Progress, passes: int
) -> Iterator[Search]:
    rng, done = np.random.default_rng(whole_number("seed", seed, 0, MOST_SEED)), 0
    particles = whole_number("particles", particles, 10, MOST_PARTICLES)
    with jax.enable_x64(True), progress_bars(progress) as show:

        def on_pass(count: int) -> None:
            nonlocal done
            show("Iterated filtering", min(done := done + count, passes), passes)

        model, series = jax.tree.map(np.asarray, (require_likelihood(problem).dynamics, problem.series))
        held = without_statics(model, fixed).held
        yield Search(model, series, problem.fitted_steps, held, particles, rng, on_pass=on_pass)


def _grid(parameter: str, values: Sequence[float], level: float, fixed: Mapping[str, ArrayLike]) -> np.ndarray:
    if parameter in fixed:
        raise InputError(f"{parameter} is both profiled and fixed. Leave it out of fixed.")
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level cannot be {level!r:.40}. Give a probability, such as 0.95.")
    try:
        grid = np.unique(np.asarray(values, float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if len(grid) < profiles.FEWEST_POINTS or not np.isfinite(grid).all():
        raise InputError(f"A profile needs {profiles.FEWEST_POINTS} or more distinct numbers as values of {parameter}.")
    return grid


def _repeated(values: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    return {name: np.repeat(value[None], count, axis=0) for name, value in values.items()}


def _columns(named: Mapping[str, np.ndarray], free: Mapping[str, int]) -> dict[str, np.ndarray]:
    return {
        f"{name}[{', '.join(map(str, index))}]" if index else name: named[name][:, *index]
        for name in free
        for index in np.ndindex(named[name].shape[1:])
    }


def plain(value: np.ndarray) -> Any:
    return value if value.ndim else value.item()


def doubts(logs: np.ndarray, error: float, edges: list[str]) -> Iterator[Notice]:
    margin = _AGREEING + 2 * error * (FINAL / SCREENING) ** 0.5
    if np.sum(logs > logs.max() - margin) < 2:
        message = (
            f"Only one of {len(logs)} searches came within {margin:.1f} of this log likelihood, so a higher may exist."
        )
        yield Notice("starts-disagree", f"{message} {MORE}", "unreliable" if len(logs) > 1 else "warning")
    yield from _noisy(error)
    if edges:
        message = (
            f"The estimate of {' and '.join(edges)} is at an end of its prior's range. The maximum may lie beyond."
        )
        yield Notice("at-boundary", f"{message} Widen the prior, if the model allows that.")


def _noisy(error: float) -> Iterator[Notice]:
    if (sd := error * FINAL**0.5) > 1.5:
        message = (
            f"One filter's log likelihood has a standard deviation of {sd:.1f}, too much to find the maximum well."
        )
        yield Notice("noisy-likelihood", f"{message} Raise particles.", "unreliable" if sd > 3 else "warning")


def _about_profile(parameter: str, found: profiles.Smoothed, error: float) -> Iterator[Notice]:
    if sides := [side for side, end in (("lower", found.lower), ("higher", found.upper)) if np.isinf(end)]:
        message = f"The interval does not end within these values of {parameter}. Add {' and '.join(sides)} ones."
        yield Notice("open-interval", message)
    if found.misfit > _AGREEING + 3 * error or found.inside < 2:
        message = (
            f"The curve rests on {found.inside} points within the interval, and misses one by {found.misfit:.1f}. Put "
            "more values close to the peak. If the points are ragged, raise starts and iterations."
        )
        yield Notice("rough-profile", message, "unreliable")
    yield from _noisy(error)

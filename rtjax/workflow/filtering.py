"""Particle filters at given parameters, with the likelihood's error and its parts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rtjax.contracts.arguments import ModelChoice
from rtjax.contracts.components import Progress
from rtjax.data.files.sources import DataSource
from rtjax.errors import InferenceError, Notice, first_few
from rtjax.inference import parallel
from rtjax.inference.particle import memory
from rtjax.inference.particle.blocks import members_of
from rtjax.inference.particle.filtering import Judged, Method
from rtjax.inference.particle.statics import as_arrays, at_values, require_allowed
from rtjax.inference.particle.steps import Units, by_step, judged
from rtjax.planning.plans import MOST_SEED, whole_number
from rtjax.results.estimates import ALL
from rtjax.results.filtering import Filtering
from rtjax.statespace.protocol import Problem
from rtjax.statespace.stacking import stack
from rtjax.workflow.likelihood import MOST_PARTICLES, bound, require_likelihood
from rtjax.workflow.progress import progress_bars

_LARGEST_SD = 1.5  # beyond it a few filters say little about the mean of their likelihoods


def particle_filter(
    data: DataSource,
    model: ModelChoice,
    parameters: Mapping[str, ArrayLike],
    *,
    particles: int = 10_000,
    repeats: int = 8,
    blocks: int | Sequence[Sequence[str]] | None = None,
    seed: int = 0,
    progress: bool | Progress = True,
    **options: Any,
) -> Filtering:
    """The log likelihood at given parameters with its error, and what each row of the data adds to it.

    Args:
        data: As for ``rtjax.fit``.
        model: As for ``rtjax.fit``, but no baseline.
        parameters: A value for each sample site of the model's ``prior``.
        particles: In each filter.
        repeats: Independent filters.
        blocks: For a model whose groups are coupled places: run the block filter, with so many neighbouring groups in
            each block, or with a list of each block's groups. Its likelihood is biased.
        seed: The same seed gives the same result.
        progress: As for ``rtjax.fit``.
        **options: As for ``rtjax.bind``.

    Raises:
        InferenceError: No particle of any filter can explain some row.
    """
    problem, notices = bound(data, model, 0, options)
    members = None if blocks is None else members_of(blocks, getattr(problem.dynamics, "group_labels", ()))
    if members is not None and members.shape[1] > 1:
        message = "A block filter's likelihood is biased. To see by how much, compare it with that of larger blocks."
        notices = (*notices, Notice("block-bias", message, "note"))
    with progress_bars(progress) as show:
        return filtered({ALL: problem}, {ALL: parameters}, particles, repeats, seed, notices, show, members)


def units_of(problems: Mapping[str, Problem]) -> Units:
    stacked = stack(map(require_likelihood, problems.values()))
    return Units(stacked.dynamics, stacked.series, stacked.fitted_steps)


def method_for(problem: Problem, particles: int, *, record: bool = False) -> Method:
    """Call it in float64."""
    method = Method(whole_number("particles", particles, 2, MOST_PARTICLES))
    each = memory.bytes_per_particle(problem.dynamics, problem.series, record=record)
    memory.require_room(particles, each * parallel.workers(particles))
    return method


def filtered(
    problems: Mapping[str, Problem],
    parameters: Mapping[str, Mapping[str, Any]],
    particles: int,
    repeats: int,
    seed: int,
    notices: tuple[Notice, ...],
    show: Callable[[str, int, int], None],
    members: np.ndarray | None = None,
) -> Filtering:
    """``problems`` and ``parameters`` are by unit."""
    repeats, values = whole_number("repeats", repeats, 2, 100_000), [as_arrays(parameters[name]) for name in problems]
    indices, rng = (
        np.repeat(range(len(problems)), repeats),
        np.random.default_rng(whole_number("seed", seed, 0, MOST_SEED)),
    )
    with jax.enable_x64(True):
        for problem, own in zip(problems.values(), values, strict=True):
            require_allowed(_allowed(problem.dynamics, own), own)
        method = method_for(problem, particles)
        given = units_of(problems), jax.tree.map(lambda *own: np.stack(own), *values), method, members
        rows, most = (indices, rng.integers(2**32, size=(len(indices), 2), dtype=np.uint32)), len(indices)
        if parallel.on_cpu():
            most = 1
        found = judged(given, rows, most, lambda done: show("Filtering", done, len(indices)))
    steps, units = [], []
    for index, (name, problem) in enumerate(problems.items()):
        filters = Judged(*(own[indices == index] for own in found))
        with np.errstate(invalid="ignore"):
            table = by_step(problem, filters)
        if len(lost := table["day"][~np.isfinite(table["log_likelihood"])]):
            raise InferenceError(
                f"No particle can explain the data of {problem.calendar.label(lost.iloc[0])}"
                f"{f' in {name}' * (name != ALL)}. Check that row and the parameters, or raise particles."
            )
        steps.append(table.assign(unit=name, date=problem.calendar.dates(table["day"])))
        units.append((name, table["log_likelihood"].sum(), *_errors(np.asarray(filters.log_likelihood).sum(axis=1))))
    table = pd.DataFrame(units, columns=["unit", "log_likelihood", "se", "sd"])
    return Filtering(
        log_likelihood=float(table["log_likelihood"].sum()),
        se=float(np.linalg.norm(table["se"])),
        units=table,
        steps=pd.concat(steps, ignore_index=True)[["unit", "date", "log_likelihood", "ess"]],
        notices=(*notices, *_noisy(table)),
    )


_allowed = parallel.chore(lambda model, values: at_values(model, values)[1])


def _errors(logs: np.ndarray) -> tuple[float, float]:
    """Of the log of the mean, and of one filter. The likelihoods themselves cannot show an error above 1."""
    ratios, finite = np.exp(logs - logs.max()), logs[np.isfinite(logs)]
    sd = max(np.std(ratios, ddof=1) / ratios.mean(), np.std(finite, ddof=1) if len(finite) > 1 else 0.0)
    return sd / np.sqrt(len(logs)), sd


def _noisy(table: pd.DataFrame) -> Iterator[Notice]:
    if len(noisy := table[table["sd"] > _LARGEST_SD]):
        where = f" in {first_few(list(noisy['unit']))}" * (len(table) > 1)
        message = (
            f"One filter's log likelihood has a standard deviation of up to {noisy['sd'].max():.1f}{where}, so the "
            "estimate is likely too low, by more than its error. Raise particles."
        )
        yield Notice("noisy-likelihood", message, "unreliable" if noisy["sd"].max() > 2 * _LARGEST_SD else "warning")

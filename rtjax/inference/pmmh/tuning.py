"""From the settings to a filter, the sizes of a fit, and its targets. All of it serves under a trace and on the host."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rtjax.errors import InputError
from rtjax.inference.particle.filtering import Method
from rtjax.inference.pmmh import guide, rounds, start
from rtjax.inference.pmmh.chains import SEGMENT
from rtjax.inference.pmmh.estimator import Estimator
from rtjax.inference.pmmh.references import Data
from rtjax.inference.pmmh.rounds import Sizes, State
from rtjax.inference.pmmh.settings import PMMHSettings

_WARMUP_OF_COUNTS = 3  # the posterior of a count model is often a long thin ridge, which takes time to map
_MOST_ITERATIONS = 2**24  # so that those of all chains can be counted in 32 bits


class Range(NamedTuple):
    """Of the number of particles."""

    fewest: int
    most: int
    fixed: int
    """In the pure form."""
    variance: float
    """Of the log likelihood, to aim for. The guide's fixed cost makes a lower one worth having."""


RANGES = {False: Range(256, 16_384, 1024, 1.2), True: Range(128, 1024, 128, 0.6)}
"""By whether the filter is guided."""


def can_guide(settings: PMMHSettings, data: Data) -> bool:
    obstacle = None if settings.filter == "bootstrap" else guide.obstacle(data.model, data.series)
    if obstacle and settings.filter == "guided":
        raise InputError(f"The guided filter cannot run this model, because {obstacle}. Set engine.filter=auto.")
    return settings.filter != "bootstrap" and not obstacle


def estimator_for(settings: PMMHSettings, data: Data, particles: int) -> Estimator:
    """A state's references make it a guided one."""
    return Estimator(data, Method(particles, settings.resampling, settings.ess_threshold))


def sizes_for(settings: PMMHSettings, data: Data, guided: bool, iterations: int, stretch: int) -> Sizes:
    """Without parameters there is nothing to tune, so the warm-up is brief."""
    size = start.size_of(data.model)
    points = start.points_a_chain(size, settings.chains, guided)
    warmup = whole(settings.warmup * (_WARMUP_OF_COUNTS if start.draws_counts(data) else 1) if size else 1)
    return Sizes(settings.chains, points, warmup, whole(iterations), whole(max(points, stretch)), guided)


def begin(settings: PMMHSettings, sizes: Sizes, data: Data, seed: Any, most: int) -> State:
    """The state before the first round of chains that may run for ``most`` iterations."""
    climbs = start.size_of(data.model) and start.draws_counts(data)
    modes = start.by_iterated_filtering(data, seed) if climbs else None
    return rounds.begin(sizes, data, modes, seed, np.int64(whole(settings.draws)), np.int64(whole(most)))


def against_bootstrap(sizes: Sizes, estimator: Estimator, state: State) -> start.Comparison:
    vectors, seeds = (rounds.repeated(sizes, by_chain) for by_chain in state.listed)
    return start.compared(estimator, vectors, seeds, state.search.repeats, RANGES[True].variance)


def is_enough(found: Mapping[str, Any], wanted: float) -> Any:
    """Whether chains with this summary of convergence may stop."""
    effective = (found["ess_bulk"] >= wanted) & (found["ess_tail"] >= min(0.7 * wanted, 400))
    return effective & (found["rhat"] < 1.02) & (found.get("multivariate_psrf", 1.0) < 1.03)


def whole(iterations: int) -> int:
    """Rounded up to whole segments."""
    return -(-min(iterations, _MOST_ITERATIONS) // SEGMENT) * SEGMENT

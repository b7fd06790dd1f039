"""All that a fit has done, in arrays whose shapes never change. It goes from round to round, and into checkpoints."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from rtjax.inference.pmmh.chains import Moves, Position, Proposals
from rtjax.inference.pmmh.estimator import Seeds
from rtjax.inference.pmmh.evidence import Weights
from rtjax.inference.pmmh.mixture import Points
from rtjax.inference.pmmh.references import References


class Stage(IntEnum):
    SEARCH = 0
    VARIANCE = 1
    WARMUP = 2
    SAMPLING = 3
    CHECK = 4
    """The chains have reached their goal, and wait for ``rounds.judged``."""
    EVIDENCE = 5
    DONE = 6
    FAILED = 7
    """No filter of the first round could explain the data."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """What fixes the shapes of a state. Counts of iterations are multiples of ``SEGMENT``."""

    chains: int
    points: int
    """Of each chain in a round of the search."""
    warmup: int
    iterations: int
    """After the warm-up: as many as there is room for."""
    stretch: int
    """The most filters of one chain in a round."""
    guided: bool
    tails: bool
    """Whether the mixture has them, as a model of counts needs."""


class Clock(NamedTuple):
    stage: Int[Array, ""]
    done: Int[Array, ""]
    """Rounds of the search, iterations of the warm-up, and from then on iterations of the sampling."""
    goal: Int[Array, ""]
    """The iterations at which the chains are next checked."""
    most: Int[Array, ""]
    wanted_weights: Int[Array, ""]
    """The number at which the evidence is next checked."""
    cut_short: Bool[Array, ""]
    segments: Int[Array, ""]
    """Of random numbers, used so far."""
    references: Int[Array, ""]
    """To be found before the next round."""


class Search(NamedTuple):
    points: Points
    logs: Float[Array, " point"]
    """Their log weights; before the first round, minus the log density from which they were drawn."""
    weights: Float[Array, " point"]
    """The same, flattened."""
    heights: Float[Array, "3"]
    """The upper quartile of the log target in the latest rounds."""
    failed_at: Int[Array, ""]
    repeats: Float[Array, "point repeat"]
    """Log likelihoods at the first few points, which show the filter's variance."""
    variance: Float[Array, ""]


class State(NamedTuple):
    seed: Seeds
    clock: Clock
    search: Search
    references: References | None
    proposals: Proposals
    positions: Position
    listed: tuple[Float[Array, "chain filter parameter"], Seeds]
    """What the first round of the search evaluates, and then the measurement of the variance."""
    warmup: Moves
    sampled: Position  # (chain, iteration)
    accepted: Int[Array, ""]
    weights: Weights

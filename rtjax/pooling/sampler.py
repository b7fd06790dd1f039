"""Runs the chains of ``sharing`` on the device, in stretches, until they have mixed."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rtjax.inference import arviz_calls
from rtjax.inference.convergence import STUCK
from rtjax.inference.kept_programs import kept
from rtjax.inference.outcomes import key_of
from rtjax.inference.parallel import each, stepping
from rtjax.pooling import sharing
from rtjax.pooling.hierarchy import Hierarchy
from rtjax.pooling.messages import Message
from rtjax.pooling.regions import Coefficients
from rtjax.pooling.sharing import Draw, Heard, Moments, Reference, State

LEAST_ESS, HIGHEST_RHAT = 100.0, 1.05

_CHAINS, _STRETCH = 4, 125
_WARMUP = 25, 25, 50  # steps, after each of which the proposals are fitted again
_MOST_STRETCHES = 40
_SNAPSHOTS = 24  # states of the chains over which a region's prior is averaged


class Mixing(NamedTuple):
    """Of the worst hyperparameter."""

    ess: float
    rhat: float

    @classmethod
    def of(cls, scores: Float[np.ndarray, "chain draw hyperparameter"]) -> "Mixing":
        ess, rhat = np.nan_to_num(arviz_calls.ess(scores), nan=1.0), arviz_calls.rhat(scores)
        return cls(float(ess.min()), float(np.nan_to_num(rhat, nan=STUCK, posinf=STUCK).max()))

    def named(self) -> dict[str, float]:
        return {"hyperparameter_ess": self.ess, "hyperparameter_rhat": self.rhat}

    @property
    def enough(self) -> bool:
        return self.ess >= LEAST_ESS and self.rhat <= HIGHEST_RHAT


class Beliefs(NamedTuple):
    """Normal summaries, which are averaged over the hyperparameters."""

    mean: Float[np.ndarray, " coefficient"]
    """Of the shared coefficients."""
    variance: Float[np.ndarray, "coefficient coefficient"]
    priors: list[Coefficients]
    """Of each region's coefficients, given the other regions' data."""
    deviations: Float[np.ndarray, "region coefficient coefficient"]
    """The covariance of each one's deviation."""


@stepping
@kept
def _stretch(
    hierarchy: Hierarchy,
    heard: Heard,
    reference: Reference,
    states: State,
    key: jax.Array,
    count: jax.Array,
    adapting: jax.Array,
) -> tuple[State, Draw]:
    chain = partial(sharing.run, hierarchy, heard, reference, count=count, adapting=adapting)
    return each(lambda own: chain(*own), (states, jax.random.split(key, (_CHAINS, _STRETCH))))


_moments = stepping(kept(sharing.moments))


class Sampler:
    """It keeps its place when the messages are replaced by better ones."""

    def __init__(self, hierarchy: Hierarchy, regions: int, rng: np.random.Generator) -> None:
        self.hierarchy, self.rng, size = hierarchy, rng, len(hierarchy.names)
        scores, own = (0.7 * rng.standard_normal((_CHAINS, count)) for count in (size, regions))
        self.states = State(scores, own, np.full((_CHAINS, 3), -0.5))
        self.reference = Reference(np.zeros(size), np.eye(size), np.eye(size))

    def hear(self, messages: Sequence[Message | None]) -> None:
        """A region without a message informs nothing, and gets a prior all the same."""
        most = max((len(message.values) for message in messages if message), default=1)
        shape = len(messages), -(-most // 4) * 4  # few sizes, so that compiled code is shared
        self.heard = Heard(np.zeros((*shape, self.hierarchy.size)), np.zeros(shape))
        for index, message in enumerate(messages):
            if message:
                self.heard.rows[index, : len(message.rows)] = message.rows
                self.heard.values[index, : len(message.rows)] = message.values

    def warm_up(self) -> None:
        for steps in _WARMUP:
            self._tune(_last(self._advance(steps, adapting=True), 2 * steps // 3))

    def sample(self, draws: int) -> tuple[Draw, Mixing]:
        """So many, evenly from the chains, which run until they have mixed or until that seems hopeless."""
        least = max(-(-draws // (_CHAINS * _STRETCH)), 2)
        parts = [self._advance(_STRETCH) for _ in range(least - 1)]
        for _ in range(_MOST_STRETCHES):
            parts.append(self._advance(_STRETCH))
            found = Draw(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))
            if (mixing := Mixing.of(found.scores)).enough:
                break
            if len(parts) in (2 * least, 6 * least):  # the warm-up may have been too short
                self._tune(found)
                self._advance(_WARMUP[0], adapting=True)
        self._tune(found)
        return _evenly(found, draws), mixing

    def beliefs(self) -> Beliefs:
        """From the present messages, at the hyperparameters of the last run. So they change only with the messages."""
        sums: list[np.ndarray] = []
        for _, scores, own in zip(*self.snapshots, strict=True):
            with jax.enable_x64(True):
                found: Moments = jax.device_get(_moments(self.hierarchy, self.heard, scores, own))
            means = np.vstack([found.mean, found.means_without])
            variances = np.concatenate([found.variance[None], found.variances_without])
            parts = means, variances + means[:, :, None] * means[:, None], found.deviations
            sums = [old + new / _SNAPSHOTS for old, new in zip(sums or (0, 0, 0), parts, strict=True)]
        means, squares, deviations = sums
        variances = squares - means[:, :, None] * means[:, None]
        priors = list(map(Coefficients, means[1:], np.linalg.cholesky(variances[1:] + deviations)))
        return Beliefs(means[0], variances[0], priors, deviations)

    def _advance(self, steps: int, *, adapting: bool = False) -> Draw:
        with jax.enable_x64(True):
            given = self.reference, self.states, key_of(int(self.rng.integers(2**31))), np.int64(steps)
            self.states, draws = jax.device_get(_stretch(self.hierarchy, self.heard, *given, np.float64(adapting)))
        return Draw(*(own[:, :steps] for own in draws))

    def _tune(self, draws: Draw) -> None:
        self.reference = Reference.of(sharing.straightened(self.hierarchy, np.concatenate(draws.scores)))
        self.snapshots = _evenly(draws, _SNAPSHOTS)


def _last(draws: Draw, steps: int) -> Draw:
    return Draw(*(own[:, -steps:] for own in draws))


def _evenly(draws: Draw, count: int) -> Draw:
    """From (chain, step, ...) to (draw, ...)."""
    return Draw(*(np.concatenate(own)[np.arange(count) * own[..., 0].size // count] for own in draws))

"""The Metropolis-Hastings chains. They run on the host, a segment at a time; only the filters are compiled.

Most proposals are drawn afresh from a mixture, and the rest are steps of a random walk. The former do not depend on
where the chain is, so their filters run as one batch, and they are also an importance sample for the evidence.

A guided filter's estimate is nearly smooth in the parameters for a given seed, so some steps keep the seed. A chain
that holds a lucky estimate can then walk away with it, where any new estimate would be rejected.
"""

from typing import NamedTuple

import jax
import numpy as np

from rtjax.inference import parallel
from rtjax.inference.pmmh.estimator import Estimator, new_seeds
from rtjax.inference.pmmh.kernel import accepts
from rtjax.inference.pmmh.mixture import Mixture, flattened

SEGMENT = 64

_WALK_ACCEPTANCE = 0.15  # lower than for an exact likelihood, whose noise rejects steps of any size
_POOR_ACCEPTANCE = 0.05


class Position(NamedTuple):
    vector: np.ndarray
    seed: np.ndarray
    """Of the filter whose estimate the chain holds."""
    log_target: np.ndarray

    @property
    def tag(self) -> np.ndarray:
        """A random number that changes just when the filter does. Its ESS is that of the trajectories' sources."""
        return self.seed[..., 0] / 2**32


class Moves(NamedTuple):
    """Each leaf starts with (chain, iteration), or within one chain with (iteration,)."""

    position: Position
    accepted: np.ndarray
    walked: np.ndarray
    proposed: np.ndarray
    log_weight: np.ndarray
    """Of the proposal against the mixture. It has no meaning for a step of the walk."""


class Proposals(NamedTuple):
    mixture: Mixture
    stride: float
    """Of the walk, relative to the best one for a normal posterior."""
    mostly_walk: bool


def advance(estimator: Estimator, proposals: Proposals, positions: Position, entropy: list[int]) -> Moves:
    """One segment of every chain. ``entropy`` names the segment; nothing else decides its random numbers."""

    def one(chain: int) -> Moves:
        position = Position(*(leaf[chain] for leaf in positions))
        return _segment(estimator, proposals, position, np.random.default_rng([*entropy, chain]))

    return _stacked(list(parallel.spread(one, range(len(positions.seed)))))


def _segment(estimator: Estimator, proposals: Proposals, position: Position, rng: np.random.Generator) -> Moves:
    mixture, size, index = proposals.mixture, len(position.vector), np.arange(SEGMENT)
    walked = (index % 4 < 3 if proposals.mostly_walk else index % max(estimator.batch, 4) == 0) & (size > 0)
    steps = rng.normal(size=(SEGMENT, size)) @ mixture.factors[0].T * (2.38 * proposals.stride / max(size, 1) ** 0.5)
    fresh, seeds, thresholds = mixture.draw(rng, SEGMENT), new_seeds(rng, SEGMENT), -rng.exponential(size=SEGMENT)

    same_seed = walked & (index % 2 == 0) & (estimator.references is not None)

    moves: list[Moves] = []
    while len(moves) < SEGMENT:
        batch = index[len(moves) :][: estimator.batch]
        vectors = np.where(walked[batch, None], position.vector + steps[batch], fresh[batch])
        seeds[batch[same_seed[batch]]] = position.seed
        targets = estimator.one_batch(vectors, seeds[batch]).log_target
        *densities, density = mixture.log_density(np.vstack([vectors, position.vector]))
        moved = False
        for i, vector, target, own in zip(batch, vectors, targets, densities, strict=True):
            if moved and walked[i]:
                break  # this step was taken from where the chain no longer is
            accepted = accepts(target, position.log_target, thresholds[i], 0.0 if walked[i] else own - density)
            if accepted:
                position, density, moved = Position(vector, seeds[i].copy(), target), own, True
            moves.append(Moves(position, accepted, walked[i], vector, target - own))
    return _stacked(moves)


def adapt(proposals: Proposals, warmup: Moves, rng: np.random.Generator) -> Proposals:
    """Proposals fitted to the warm-up so far: to its weighted fresh proposals, and to the later half of its chains."""
    fresh, size = ~warmup.walked & np.isfinite(warmup.log_weight), warmup.proposed.shape[2]
    if not size:
        return proposals
    half, latest = slice(warmup.accepted.shape[1] // 2, None), slice(-2 * SEGMENT, None)
    visited = warmup.position.vector[:, half].reshape(-1, size)
    worth = (warmup.accepted & ~warmup.walked)[:, half].sum() / 2 + warmup.accepted[:, half].sum() / (3 * size) + 1
    points, weights = [visited], [np.full(len(visited), worth / len(visited))]
    for first in range(0, fresh.shape[1], SEGMENT)[-16:]:  # each segment had a mixture of its own
        own = slice(first, first + SEGMENT)
        if fresh[:, own].any():
            weight, power = flattened(warmup.log_weight[:, own][fresh[:, own]], fresh[:, own].sum() / 20)
            points.append(warmup.proposed[:, own][fresh[:, own]])
            weights.append(weight * power)
    mixture = Mixture.fit(np.vstack(points), np.concatenate(weights), proposals.mixture.covariance, rng)

    accepted, walked = warmup.accepted[:, latest], warmup.walked[:, latest]
    stride = np.clip(proposals.stride * np.exp(accepted[walked].mean() - _WALK_ACCEPTANCE), 0.3, 1.2)
    return Proposals(mixture, float(stride), bool(accepted[~walked].mean() < _POOR_ACCEPTANCE))


def joined(first: Moves | None, second: Moves) -> Moves:
    return second if first is None else jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), first, second)


def at(moves: Moves, iterations: np.ndarray | int) -> Position:
    return Position(*(leaf[:, iterations] for leaf in moves.position))


def _stacked(parts: list[Moves]) -> Moves:
    return jax.tree.map(lambda *leaves: np.array(leaves), *parts)

"""A panel's posterior, on the host: a start, the number of particles, the warm-up, and chains until they agree."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from rtjax.errors import InferenceError, Notice
from rtjax.inference import convergence, parallel
from rtjax.inference.outcomes import Draw
from rtjax.inference.panel import gibbs
from rtjax.inference.panel.gibbs import STRETCH, Position, Walks
from rtjax.inference.particle.filtering import Method
from rtjax.inference.pmmh import PMMH
from rtjax.panels.searching import PanelSearch
from rtjax.statespace.protocol import padded_length

_SEARCH, _PILOT, _REPEATS = 20, 500, 16  # iterations that find the starts; their particles; filters at each start
_VARIANCE, _LARGEST_SD = 1.0, 2.0  # of the whole panel's log likelihood: the aim, and what makes chains stick
_FEWEST, _MOST = 64, 16_384  # particles
_LOST = 5.0  # for each unit: a start that is so far below the best in log likelihood is replaced by it
_ACCEPTANCE = 0.25, 0.15  # of a unit's own move, and of the shared one
_TRUST = 5.0  # accepted moves for each parameter, that the last guess at the covariance is worth
_ADVICE = "Raise the engine's max_iterations, warmup or particles."


class Sampled(NamedTuple):
    held: Position  # (chain, draw, unit, ...)
    method: Method
    assessment: convergence.Assessment


def sample(search: PanelSearch, settings: PMMH) -> Sampled:
    vectors, variance = _starts(search, settings.chains)
    particles = settings.particles or padded_length(int(np.clip(_PILOT * variance / _VARIANCE, _FEWEST, _MOST)))
    method, unknown = Method(particles, settings.resampling, settings.ess_threshold), np.zeros(vectors.shape[:2])
    # Any first proposal is accepted.
    position = Position(vectors, search.seeds(*unknown.shape), unknown - np.inf, unknown)

    def advance(walks: Walks) -> tuple[Position, np.ndarray]:
        nonlocal position
        rows, most = (position, search.seeds(settings.chains)), 1 if parallel.on_cpu() else settings.chains
        visited, accepted = gibbs.advance((search.layout, method, walks), rows, most)
        position = Position(*(own[:, -1] for own in visited))
        return visited, accepted.mean(axis=(0, 1))

    covariances = np.tile(np.diag(0.1 * search.terrain.scales) ** 2, (len(search.names), 1, 1))
    log_scales, past, rounds = np.zeros(len(search.names) + 1), [], -(-settings.warmup // STRETCH)
    for index in range(rounds):
        visited, rates = advance(Walks.of(covariances, search.layout.shared, log_scales))
        past.append(visited.vectors)
        # A noisy likelihood refuses some moves however short they are, so the steps may shrink only so far.
        log_scales = np.clip(
            log_scales + 2 * np.append(rates[0] - _ACCEPTANCE[0], rates[1, 0] - _ACCEPTANCE[1]), -1, 0.5
        )
        covariances = _refitted(covariances, np.concatenate(past[len(past) // 2 :], axis=1))
        search.show("Warming up", index + 1, rounds)
    if not np.isfinite(position.own).all():
        raise InferenceError(f"A chain found no parameters under which the data are possible. {_ADVICE}")

    walks, due = Walks.of(covariances, search.layout.shared, log_scales), settings.draws
    parts: list[Position] = []
    while True:
        while len(parts) * STRETCH < due:
            parts.append(advance(walks)[0])
            search.show("Sampling", min(len(parts) * STRETCH, due), due)
        kept = np.arange(settings.draws) * len(parts) * STRETCH // settings.draws
        held = jax.tree.map(lambda *own, at=kept: np.concatenate(own, axis=1)[:, at], *parts)
        columns = search.columns(search.named(np.concatenate(held.vectors)))
        checks = convergence.assess({name: own.reshape(len(vectors), -1) for name, own in columns.items()}, (), _ADVICE)
        ess = checks.diagnostics.get("ess_bulk", 0.0)
        if (ess >= settings.wanted_ess and checks.diagnostics["rhat"] < 1.03) or due >= settings.max_iterations:
            break
        due = min(int(due * np.clip(1.2 * settings.wanted_ess / max(ess, 1.0), 1.3, 3.0)), settings.max_iterations)
    sd = float(np.sqrt(min(variance * _PILOT / particles, 1e4)))
    figures = {"particles": particles, "log_likelihood_sd": sd, "iterations": len(parts) * STRETCH}
    notices = (*checks.notices, *_noisy(particles, sd))
    return Sampled(held, method, convergence.Assessment(checks.diagnostics | figures, checks.table, notices))


def trajectories(search: PanelSearch, sampled: Sampled, unit: int) -> Draw:
    """By (chain, draw)."""
    vectors, seeds = (np.concatenate(own[:, :, unit]) for own in sampled.held[:2])
    rows = np.full(len(seeds), unit), vectors, seeds, search.seeds(len(seeds))
    drawn = gibbs.trajectory((search.layout, sampled.method), rows, 50)
    return jax.tree.map(lambda leaf: leaf.reshape(*sampled.held.own.shape[:2], *leaf.shape[1:]), drawn)


def _starts(search: PanelSearch, chains: int) -> tuple[np.ndarray, float]:
    """By (chain, unit, parameter); and the variance of the panel's log likelihood with ``_PILOT`` particles."""
    ends = search.climb(chains, _SEARCH, _PILOT).means[:, -1]
    logs, variances = np.array([search.evaluate(own, _PILOT, _REPEATS) for own in ends]).sum(axis=2).T
    good = logs >= logs.max() - _LOST * len(search.names)
    return np.where(good[:, None, None], ends, ends[np.argmax(logs)]), float(np.median(variances[good]))


def _refitted(covariances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """From (chain, iteration, unit, parameter). Where chains have hardly moved, it shrinks."""
    centred = vectors - vectors.mean(axis=1, keepdims=True)
    seen = np.einsum("ciup,ciuq->upq", centred, centred) / centred[:, :, 0, 0].size
    moves = np.diff(vectors, axis=1).astype(bool).sum(axis=(0, 1)).min()
    share = np.clip(moves / (moves + _TRUST * vectors.shape[3]), 0.5, 0.95)
    return share * seen + (1 - share) * covariances


def _noisy(particles: int, sd: float) -> Iterator[Notice]:
    if sd > _LARGEST_SD:
        message = (
            f"With {particles:,} particles the panel's log likelihood has a standard deviation of {sd:.1f}, so chains "
            "stick. Raise the engine's particles, or fit fewer units."
        )
        yield Notice("noisy-likelihood", message)

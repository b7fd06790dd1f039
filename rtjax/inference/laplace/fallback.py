"""Run chains until they have mixed, and say how that went."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from rtjax.contracts.components import Progress
from rtjax.errors import Notice
from rtjax.inference import arviz_calls
from rtjax.inference.laplace.answer import Answer, effective_nodes
from rtjax.inference.laplace.chains import CHAINS, Chains, Kept
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.outer import Nodes
from rtjax.inference.laplace.rollout import Draw
from rtjax.inference.weights import tempering

_WIDER = 1.4  # the approximation is poor here, so the nodes must reach beyond its posterior
_FIRST, _MORE = 24, 8  # transitions before the first check, and at least between two
_AIM = 1 / 8, 1 / 22  # the ESS of the median day and of the worst, for each draw that is asked for
_DOUBTFUL, _USELESS = (100, 45), (40, 24)  # the same, at which the user is warned and the fit is unreliable
_EFFORT, _MOST_EFFORT = 4.0, 16.0  # transitions times days, for each draw: to reach the aim, and to be beyond doubt
_FEW_NODES, _ENOUGH_NODES, _MOST_NODES = 12, 50, 384
_WORST_EVIDENCE_SE = 1.0
_NEAR_REACH, _FAR_REACH = 0.15, 0.6
"""Chains that stay near their nodes swap more often, which mostly mixes best. Where swaps fail, HMC must go further."""


class _Mixing(NamedTuple):
    median: float
    least: float
    values: np.ndarray  # (chain, draw, what was watched)

    def share_of(self, sizes: tuple[float, ...]) -> float:
        return min(self.median / sizes[0], self.least / sizes[1])

    def reaches(self, sizes: tuple[float, ...]) -> bool:
        return self.share_of(sizes) >= 1


class _Attempt:
    """Chains that have been tempered and run for a first stretch."""

    kept: Kept
    mixing: _Mixing

    def __init__(self, chains: Chains, draws: int, show: Progress) -> None:
        self.chains, self.draws, self.show, self.done = chains, draws, show, 0
        self.aim = tuple(np.maximum(np.multiply(_AIM, draws), _DOUBTFUL))
        self.evidence = chains.temper(lambda heat: show("Tempering", round(100 * heat), 100))
        self._extend(_FIRST)

    def finish(self) -> "_Attempt":
        """Run on until the chains have mixed, or the limit on the work is reached."""
        steps = self.chains.conditional.steps
        most = int(max(self.draws, 2000) * np.clip(_MOST_EFFORT / steps, 0.04, 0.25))
        enough = min(_EFFORT * self.draws / steps, most / 2)
        while not self.mixing.reaches(self.aim if self.done < enough else _DOUBTFUL) and self.done < most:
            self.show("HMC", self.done, most)
            self._extend(_MORE * max(self.done // (3 * _MORE), 1))
        self.show("HMC", most, most)
        return self

    def _extend(self, transitions: int) -> None:
        self.kept = self.chains.extend(transitions, -(-self.draws // CHAINS))
        self.mixing, self.done = _mixing(self.kept.draw, self.chains.conditional.steps), self.done + transitions


def by_chains(conditional: Conditional, nodes: Nodes, draws: int, rng: np.random.Generator, show: Progress) -> Answer:
    """The chains start again if they crowd on a few nodes, which the approximation then misjudged, or mix slowly."""
    while nodes.proposals and nodes.effective < _ENOUGH_NODES and len(nodes.all) < _MOST_NODES:
        nodes.add()
    if nodes.proposals:
        fitted = nodes.proposals[-1].refitted(nodes.points, nodes.log_weights)
        nodes.add(fitted._replace(factor=_WIDER * fitted.factor))
    start = tempering(nodes.log_weights, len(nodes.all) / 3) * nodes.log_weights
    attempt = _Attempt(Chains(conditional, nodes, start, _NEAR_REACH, rng), draws, show)
    if nodes.proposals and effective_nodes(attempt.kept.node) < _FEW_NODES and not attempt.mixing.reaches(attempt.aim):
        start = _add_visited(nodes, attempt.kept.outer)
        attempt = _Attempt(Chains(conditional, nodes, start, _NEAR_REACH, rng), draws, show)
    if not attempt.finish().mixing.reaches(_DOUBTFUL) and nodes.proposals:
        start = _add_visited(nodes, attempt.kept.outer)
        further = _Attempt(Chains(conditional, nodes, start, _FAR_REACH, rng), draws, show).finish()
        attempt = max(attempt, further, key=lambda one: one.mixing.share_of(_DOUBTFUL))
    return _answer(attempt)


def _add_visited(nodes: Nodes, outer: np.ndarray) -> np.ndarray:
    """Add nodes where the chains have been. Gives the log weights with which chains would start there."""
    visited = outer[:, :: max(outer.shape[1] // 12, 1)].reshape(-1, outer.shape[-1])
    fitted = nodes.proposals[-1].refitted(visited, np.zeros(len(visited)))
    for proposal in (fitted, fitted, fitted._replace(factor=_WIDER * fitted.factor)):
        nodes.add(proposal)
    return np.log(nodes.density(fitted, nodes.points) + 1e-300) - nodes.log_proposal


def _answer(attempt: _Attempt) -> Answer:
    chains, kept, mixing, evidence = attempt.chains, attempt.kept, attempt.mixing, attempt.evidence
    found = {
        "method": "chains",
        "ess": mixing.median,
        "least_ess": mixing.least,
        "rhat": float(np.max(np.nan_to_num(arviz_calls.rhat(mixing.values), nan=1.0, posinf=99.0))),
        "transitions": attempt.done,
        "acceptance_rate": float(np.mean(chains.acceptance)),
        "effective_nodes": effective_nodes(kept.node),
        "swap_rate": float(np.mean(chains.swapped or [0])),
    }
    notices = tuple(_notices(mixing))
    if len(notices) > 1 or evidence[1] > _WORST_EVIDENCE_SE:
        return Answer(kept.draw, "its chains could not estimate the evidence to within a log unit", found, notices)
    return Answer(kept.draw, evidence, found, notices)


def _mixing(draw: Draw, steps: int) -> _Mixing:
    """Over 20 fitted days of Rt; without one, of all outputs; without any, of what is expected of the data."""
    outputs = [draw.outputs["rt"]] if "rt" in draw.outputs else list(draw.outputs.values())
    days = np.unique(np.linspace(0, steps - 1, 20).astype(int))
    parts = [each[:, :, days] for each in outputs or jax.tree.leaves(draw.observed)]
    values = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2).astype(float)
    values = values[:, :, np.ptp(values, axis=(0, 1)) > 0]
    if not values.size:
        return _Mixing(CHAINS * values.shape[1], CHAINS * values.shape[1], np.zeros((*values.shape[:2], 1)))
    sizes = np.nan_to_num(arviz_calls.ess(values))
    return _Mixing(float(np.median(sizes)), float(sizes.min()), values)


def _notices(mixing: _Mixing) -> Iterator[Notice]:
    found = f"{mixing.median:.0f} effective draws on the median day, and {mixing.least:.0f} on the worst"
    message = f"Weighted draws were not accurate enough for these data, so the engine ran HMC chains instead ({found})."
    yield Notice("chains-used", message, "note")
    advice = "Raise engine.draws, or fit a shorter period with --start."
    if not mixing.reaches(_USELESS):
        yield Notice("approximation-failed", f"The chains disagree with each other. {advice}", "unreliable")
    elif not mixing.reaches(_DOUBTFUL):
        yield Notice("approximation-unchecked", f"The chains mixed slowly, so estimates may be slightly off. {advice}")

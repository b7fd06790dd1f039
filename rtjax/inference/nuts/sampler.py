"""One chain: NUTS for the states, in turn with Metropolis moves of the few outer parameters.

Those parameters form funnels with the noise and may have several peaks, and NUTS crosses both very slowly. Here a move
of them keeps the white position, so the whole trajectory moves along to the same place in the new approximation.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from rtjax.errors import InferenceError
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.importance import best_scale
from rtjax.inference.laplace.outer import Nodes
from rtjax.inference.laplace.proposals import Proposal
from rtjax.inference.laplace.rollout import Draw
from rtjax.inference.nuts import kernel

_WALK_ACCEPTANCE = 0.3
_NODES = 100


class Sampler(NamedTuple):
    conditional: Conditional
    nodes: Nodes
    proposals: tuple[Proposal, ...]
    """Mixed in equal shares. The first is fitted to all the nodes; the others reach further."""

    @classmethod
    def of(cls, conditional: Conditional, rng: np.random.Generator) -> "Sampler":
        nodes = Nodes(conditional, rng)
        while nodes.proposals and nodes.effective < _NODES and len(nodes.all) < 8 * _NODES:
            nodes.add()
        conditional = best_scale(conditional, nodes, rng)[0]
        if not nodes.proposals:
            return cls(conditional, nodes, ())
        fitted = nodes.proposals[-1].refitted(nodes.points, nodes.log_weights)
        return cls(conditional, nodes, (fitted, fitted, *nodes.proposals[:2]))

    def chain(
        self, rng: np.random.Generator, warmup: int, acceptance: float
    ) -> Iterator[tuple[Draw, dict[str, np.ndarray]]]:
        """Draws and their statistics without end, the first ``warmup`` of them while adapting."""
        target = self._target(rng.choice(self.nodes.points, p=self.nodes.weights))
        position = rng.normal(size=self.conditional.form.inner + target.node.path.noise.size) / 2
        days = np.asarray(self.conditional.days)
        adaptation, log_scale = kernel.first_adaptation(), 0.0
        for count in itertools.count(1):
            key, adapting = jax.random.key(rng.integers(2**31)), np.bool_(count <= warmup)
            moved, adaptation, statistics = kernel.advance(target, position, adaptation, key, adapting, acceptance)
            position, statistics = jax.device_get((moved, statistics))
            if not np.isfinite(statistics["lp"]):
                raise InferenceError(
                    "The model's density or its gradient is not finite where a chain stands. Check the settings "
                    "against the data; in your own model, look for a square root or logarithm of zero."
                )
            (height, draw), moves = kernel.evaluate(target, position, days), 0
            # More moves for more parameters: independent ones, which cross between peaks, and two local steps.
            for move in range(3 + len(target.node.outer) // 3 if self.proposals else 0):
                outer, correction = self._propose(target.node.outer, move, np.exp(log_scale), rng)
                other = self._target(outer)
                other_height, other_draw = kernel.evaluate(other, position, days)
                accepted = np.log(rng.random()) < float(other_height) - float(height) + correction
                if accepted:
                    target, height, draw, moves = other, other_height, other_draw, moves + 1
                if adapting and move < 2:
                    log_scale += (accepted - _WALK_ACCEPTANCE) / np.sqrt(count)
            yield jax.tree.map(np.asarray, draw), statistics | {"outer_moves": np.int64(moves)}

    def _target(self, outer: np.ndarray) -> kernel.WhitePosterior:
        return kernel.WhitePosterior(self.conditional.setting, self.conditional.node(outer, self.nodes.top.path))

    def _propose(self, old: np.ndarray, move: int, scale: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A random step of that ``scale``, or else an independent draw; with the log of the Hastings ratio."""
        smooth, new = ~self.conditional.form.searched, old.copy()
        if move < 2:
            new[smooth] += scale * self.proposals[0].factor @ rng.normal(size=smooth.sum())
            return new, 0.0
        new = self.proposals[rng.integers(len(self.proposals))].draw(rng.random((1, len(old))))[0]
        # In any order, or a chain that holds them in another order than the proposals do would hardly ever move.
        alike = list(self.conditional.form.interchangeable)
        new[alike] = rng.permutation(new[alike])
        densities = sum(self.nodes.density(proposal, np.stack([old, new])) for proposal in self.proposals)
        return new, float(np.subtract(*np.log(densities)))

"""One chain: NUTS for the states, in turn with Metropolis moves of the few outer parameters.

Those parameters form funnels with the noise and may have several peaks, and NUTS crosses both very slowly. Here a move
of them keeps the white position, so the whole trajectory moves along to the same place in the new approximation.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from rtjax.errors import InferenceError
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.outer import Nodes, integrate
from rtjax.inference.laplace.proposals import Kernels, Product
from rtjax.inference.nuts import kernel

_WALK_ACCEPTANCE = 0.3


class Sampler(NamedTuple):
    conditional: Conditional
    nodes: Nodes
    proposals: tuple[Kernels, Kernels, *tuple[Product | Kernels, ...]] | None
    """Mixed in equal shares. The first is fitted to all the nodes; the others reach further."""

    @classmethod
    def of(cls, conditional: Conditional, rng: np.random.Generator) -> "Sampler":
        nodes, searched = integrate(conditional, rng, wanted=100), np.array(conditional.form.searched, bool)
        if not searched.size:
            return cls(conditional, nodes, None)
        fitted = Kernels.around(nodes.points, nodes.weights, searched)
        return cls(conditional, nodes, (fitted, fitted, *nodes.proposals[:2]))

    def chain(self, rng: np.random.Generator, warmup: int, acceptance: float) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Draws and their statistics without end, the first ``warmup`` of them while adapting."""
        target = self._target(rng.choice(self.nodes.points, p=self.nodes.weights))
        position = rng.normal(size=target.form.inner + target.path.noise.size) / 2
        adaptation, log_scale = kernel.first_adaptation(), 0.0
        for count in itertools.count(1):
            key, adapting = jax.random.key(rng.integers(2**31)), np.bool_(count <= warmup)
            position, adaptation, statistics = kernel.advance(target, position, adaptation, key, adapting, acceptance)
            position, statistics = jax.device_get((position, statistics))
            if not np.isfinite(statistics["lp"]):
                raise InferenceError(
                    "The model's density or its gradient is not finite where a chain stands. Check the settings "
                    "against the data; in your own model, look for a square root or logarithm of zero."
                )
            (height, draw), moves = kernel.evaluate(target, position), 0
            # More moves for more parameters: independent ones, which cross between peaks, and one local step.
            for move in range(2 + len(target.outer) // 3 if self.proposals else 0):
                outer, correction = self._propose(target.outer, None if move else np.exp(log_scale), rng)
                other = self._target(outer)
                other_height, other_draw = kernel.evaluate(other, position)
                accepted = np.log(rng.random()) < float(other_height) - float(height) + correction
                if accepted:
                    target, height, draw, moves = other, other_height, other_draw, moves + 1
                if adapting and not move:
                    log_scale += (accepted - _WALK_ACCEPTANCE) / np.sqrt(count)
            yield jax.tree.map(np.asarray, draw), statistics | {"outer_moves": np.int64(moves)}

    def _target(self, outer: np.ndarray) -> kernel.Target:
        own, path = self.conditional, self.nodes.path
        return kernel.Target(own.form, own.model, own.series, outer, path, own.guide(outer, path))

    def _propose(self, old: np.ndarray, scale: float | None, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A random step of that ``scale``, or else an independent draw; with the log of the Hastings ratio."""
        assert self.proposals is not None
        if scale is not None:
            return old + scale * self.proposals[0].factor @ rng.normal(size=len(old)), 0.0
        new = self.proposals[rng.integers(len(self.proposals))].draw(rng.random((1, len(old) + 1)))[0]
        densities = sum(proposal.density(np.stack([old, new])) for proposal in self.proposals)
        return new, float(np.subtract(*np.log(densities)))

"""The integral over the outer parameters, by adaptive importance sampling of the Laplace marginal.

Each round's proposal is fitted to the weighted nodes so far. Every node is weighted against the mixture of all
proposals, so none is wasted.
"""

import itertools
import math

import numpy as np
from scipy import special

from rtjax.inference.laplace.conditional import IMPOSSIBLE, Conditional, height
from rtjax.inference.laplace.proposals import Proposal
from rtjax.inference.laplace.search import Search
from rtjax.inference.sobol import sobol
from rtjax.inference.weights import effective

ROUND = 64

_RARELY = 0.15  # if fewer of a round's nodes need a mode of their own, later rounds are not checked for it
_NEGLIGIBLE = 10.0  # log units below the top


class Nodes:
    """Weighted values of the outer parameters, each with its Gaussian approximation. A round adds ``size``."""

    def __init__(self, conditional: Conditional, rng: np.random.Generator, size: int = ROUND) -> None:
        conditional.compile()
        search, self.size = Search(conditional), size
        self.conditional, self.rng, self.top = conditional, rng, search.top
        self.proposals: list[Proposal] = []
        self.own_modes, self._checking = 0, True
        self._densities = np.zeros(0)  # at each node, summed over the proposals
        if not self.top.outer.size:
            self.top = conditional.mode(self.top.outer, self.top.path)
            self.all, self.log_proposal = [self.top], np.zeros(1)
            return
        first = search.proposals()
        self.all, self.top = [], search.top
        for proposal in first:
            self.add(proposal)

    def add(self, proposal: Proposal | None = None) -> None:
        """One more round, by default from a proposal that is fitted to the nodes so far."""
        if proposal is None:
            proposal = self.proposals[-1].refitted(self.points, self.log_weights)
            best = self.all[int(np.argmax(self.heights))]
            if height(best) > height(self.top) + 4:
                self.top = self.conditional.mode(best.outer, best.path, tolerance=0.2)
        uniform = sobol(self.size, len(self.top.outer), self.rng)
        new = self.conditional.nodes(proposal.draw(np.clip(uniform, 1e-6, 1 - 1e-6)), self.top.path)
        if self._checking or max(map(height, new)) > height(self.top) + 4:
            new, moved = self.conditional.refined(new, height(self.top) - _NEGLIGIBLE)
            self.own_modes += moved
            self._checking = moved > _RARELY * self.size or not self.proposals
        self.all += new
        points = self.points
        earlier = sum((self.density(one, points[-self.size :]) for one in self.proposals), np.zeros(self.size))
        self._densities = np.append(self._densities, earlier) + self.density(proposal, points)
        self.proposals.append(proposal)
        self.log_proposal = np.log(self._densities / len(self.proposals))

    def density(self, proposal: Proposal, points: np.ndarray) -> np.ndarray:
        """Orders of interchangeable coordinates count as one, so a proposal need find only one."""
        alike = list(self.conditional.form.interchangeable)
        orders = np.tile(points, (math.factorial(len(alike)), 1, 1))
        for own, order in zip(orders, itertools.permutations(alike), strict=True):
            own[:, alike] = points[:, list(order)]
        return proposal.density(np.concatenate(orders)).reshape(len(orders), -1).mean(axis=0)

    @property
    def points(self) -> np.ndarray:
        return np.array([node.outer for node in self.all])

    @property
    def heights(self) -> np.ndarray:
        return np.array([height(node) for node in self.all])

    @property
    def log_weights(self) -> np.ndarray:
        """The mean of the weights is the approximation's evidence."""
        return self.heights - self.log_proposal

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def effective(self) -> float:
        return effective(self.log_weights)

    @property
    def failed(self) -> float:
        """The share of the nodes at which the approximation does not exist."""
        return float(np.mean(self.heights <= IMPOSSIBLE))

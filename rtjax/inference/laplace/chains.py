"""What ``laplace`` does when its weights fail: temper from the approximation to the posterior, then run chains there.

Each chain stands at one node, whose approximation gives it its coordinates. HMC moves it there, and Metropolis moves
take it to other nodes. The tempering is sequential Monte Carlo (Del Moral, Doucet and Jasra 2006): it gives the
evidence, shares the chains among separate peaks by their mass, and is their warm-up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from rtjax.errors import InferenceError
from rtjax.inference.laplace import hamiltonian
from rtjax.inference.laplace.conditional import IMPOSSIBLE, NODES, Conditional, stacked
from rtjax.inference.laplace.importance import log_ratios
from rtjax.inference.laplace.outer import Nodes
from rtjax.inference.laplace.rollout import Draw, Node, White
from rtjax.inference.weights import effective, evenly, log_mean, tempering

CHAINS = NODES

_POOL = 16  # first draws for each chain
_ACCEPTANCE = 0.75
_NEAR = 0.8  # how far a move to a neighbouring node goes, in posterior sds
_TRAVEL, _MOST_LEAPS = 2.1, 16  # a little over a quarter turn makes a standard normal forget where it was
_KEPT = 0.9  # the share of the chains that a step of the tempering leaves effective
_MOST_HEATS = 40
_SETTLING = 4
_SWAPS = 2  # of each kind, between two transitions of HMC


class Kept(NamedTuple):
    """Draws, with the node and the outer parameters of each."""

    draw: Draw
    node: np.ndarray
    outer: np.ndarray


_Flat = list[np.ndarray]  # the leaves of a ``Kept``, since distributions are slow to take apart and put together


class Chains:
    """``start`` has the log weights with which the nodes are first drawn, which should be near their posterior's.

    ``reach`` is the sd of a chain's distance from its node, in posterior sds of the outer parameters.
    """

    def __init__(
        self, conditional: Conditional, nodes: Nodes, start: np.ndarray, reach: float, rng: np.random.Generator
    ) -> None:
        self.conditional, self.nodes, self.rng, self.points = conditional, nodes, rng, nodes.points
        smooth = ~conditional.form.searched
        factor = nodes.proposals[-2].factor if nodes.proposals else np.zeros((0, 0))
        self.reach = np.eye(len(smooth))[:, smooth] @ (reach * factor)
        scaled = self.points[:, smooth] @ np.linalg.inv(_NEAR * factor).T
        self.closeness = -0.5 * (np.sum(scaled**2, axis=1) + np.sum(scaled**2, axis=1)[:, None]) + scaled @ scaled.T
        np.fill_diagonal(self.closeness, -np.inf)
        self.stacked = stacked(nodes.all)
        self.start = special.log_softmax(np.where(nodes.heights > IMPOSSIBLE, start, IMPOSSIBLE))
        self.excess = nodes.log_weights - np.log(len(nodes.all)) - self.start
        self.free = self.reach.shape[1] + conditional.form.inner + conditional.steps * conditional.form.noise
        self.size = self.reach.shape[1] + conditional.form.inner + int(np.prod(conditional.noise_shape))
        self.step_size, self.curvature = min(1.6 * self.free**-0.25, 0.6), np.ones(self.size)
        self.kept: list[_Flat] = []
        self.thinning = 1
        self.heat = 0.0
        self.acceptance: list[float] = []
        self.swapped: list[float] = []
        self.at, self.positions, self.ratios = np.zeros(0, int), np.zeros((0, self.size)), np.zeros(0)

    def temper(self, tick: Callable[[float], None]) -> tuple[float, float]:
        """Take the chains to the posterior. Gives the log evidence and its standard error."""
        at = self.rng.permutation(evenly(np.exp(self.start), _POOL * CHAINS, self.rng))
        positions = self.rng.standard_normal((len(at), self.size))
        blocks = np.arange(len(at)).reshape(-1, CHAINS)
        ratios = np.concatenate([self._evaluate(at[block], positions[block])[0] for block in blocks])
        possible = np.sum(ratios > IMPOSSIBLE / 10)
        if possible < CHAINS:
            raise InferenceError("The approximation's draws are impossible under the model. Try the engine pmmh.")
        self.at, self.positions, self.ratios = at, positions, ratios
        self.heat = tempering(np.where(ratios > IMPOSSIBLE / 10, ratios, -np.inf), possible / 4)
        log_evidence, variance = log_mean(self.heat * ratios)
        log_weights = self._resample(self.heat * ratios)
        for step in range(_MOST_HEATS):
            if self.heat >= 1:
                break
            self._move(adapting=True)
            hurried = self.heat ** (1 - 1 / (_MOST_HEATS - step)) - self.heat
            rise = min(max(tempering(self.ratios, _KEPT * CHAINS), hurried), 1 - self.heat)
            log_evidence += special.logsumexp(special.log_softmax(log_weights) + rise * self.ratios)
            variance += 2 * log_mean(rise * self.ratios)[1]  # twice, since a move does not forget all
            log_weights += rise * self.ratios
            self.heat = 1.0 if self.heat + rise > 1 - 1e-9 else self.heat + rise
            if effective(log_weights) < CHAINS / 2 or self.heat >= 1:
                log_weights = self._resample(log_weights)
            tick(self.heat)
        for _ in range(_SETTLING):
            self._move(adapting=True)
        self.acceptance, self.swapped = [], []
        return float(log_evidence), float(np.sqrt(variance + 1 / self.nodes.effective - 1 / len(self.nodes.all)))

    def extend(self, transitions: int, count: int) -> Kept:
        """Run on, and give ``count`` evenly spaced draws of each chain so far. Those of a short run are repeated."""
        new = [one for _ in range(transitions) for one in self._move(adapting=False)]
        self.kept += new[self.thinning - 1 :: self.thinning]
        if len(self.kept) >= 2 * count:
            self.kept, self.thinning = self.kept[1::2], 2 * self.thinning
        chosen = [self.kept[index] for index in np.arange(count) * len(self.kept) // count]
        return jax.tree.unflatten(self.layout, [np.stack(each, axis=1) for each in zip(*chosen, strict=True)])

    def _resample(self, log_weights: np.ndarray) -> np.ndarray:
        chosen = evenly(special.softmax(log_weights), CHAINS, self.rng)
        self.at, self.positions, self.ratios = self.at[chosen], self.positions[chosen], self.ratios[chosen]
        return np.zeros(CHAINS)

    def _stack(self, at: np.ndarray) -> Node:
        return jax.tree.map(lambda leaf: leaf[at], self.stacked)

    def _outer(self, at: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return self.points[at] + positions[:, : self.reach.shape[1]] @ self.reach.T

    def _evaluate(self, at: np.ndarray, positions: np.ndarray, *, forecast: bool = False) -> tuple[np.ndarray, _Flat]:
        """log(exact / first distribution) of each chain, and its draw if that has a ``forecast``, of new noise."""
        own, shifts = self.conditional, self.reach.shape[1]
        inner, noise = np.split(positions[:, None, shifts:].copy(), [own.form.inner], axis=2)
        white = White(inner, noise.reshape(len(at), 1, *own.noise_shape))
        ahead = white.noise[:, :, own.steps : own.days]
        ahead[...] = self.rng.standard_normal(ahead.shape)
        nodes = self._stack(at)._replace(outer=self._outer(at, positions))
        block = own.run(nodes, white, forecast=forecast)
        leaves, self.layout = jax.tree.flatten(Kept(block.draw, at[:, None], nodes.outer[:, None]))
        kept = [np.asarray(leaf)[:, 0] for leaf in leaves] if forecast else []
        return log_ratios(own, nodes, white, block.log_joint)[:, 0] + self.excess[at], kept

    def _move(self, *, adapting: bool) -> list[_Flat]:
        """One transition of HMC, and some between nodes. Gives two draws, with a forecast unless it is ``adapting``."""
        self._leap(adapting)
        self.ratios, draw = self._evaluate(self.at, self.positions, forecast=not adapting)
        kept = []
        for _ in range(_SWAPS):
            for propose in (self._anywhere, self._nearby) if len(self.points) > 1 else ():
                at, log_odds = propose()
                log_odds += self.start[at] - self.start[self.at]
                ratios, other = self._evaluate(at, self.positions, forecast=not adapting)
                accepted = np.log(self.rng.random(CHAINS)) < self.heat * (ratios - self.ratios) + log_odds
                self.swapped.append(accepted.mean())
                pairs = zip([at, ratios, *other], [self.at, self.ratios, *draw], strict=True)
                self.at, self.ratios, *draw = (np.where(accepted, new.T, old.T).T for new, old in pairs)
            kept.append(draw)
        return kept

    def _leap(self, adapting: bool) -> None:
        target = hamiltonian.Tempered(self.conditional.setting, self.reach, np.asarray(self.heat))
        leaps = int(np.clip(np.ceil(_TRAVEL / self.step_size), 2, _MOST_LEAPS))
        # Steps of many sizes, so that a chain in a narrow place gets out of it.
        sizes = self.step_size * np.exp(self.rng.uniform(-0.7, 0.3, CHAINS))
        arguments = self._stack(self.at), self.positions, sizes, 1 / self.curvature
        state, chances = jax.device_get(hamiltonian.advance(target, *arguments, leaps, int(self.rng.integers(2**31))))
        self.positions = state.position
        self.acceptance.append(float(np.nan_to_num(chances).mean()))
        if adapting:
            self.step_size *= np.exp(0.9 * (self.acceptance[-1] - _ACCEPTANCE))
            # A gradient's mean square is the mean curvature along its coordinate.
            squares = np.minimum(np.nan_to_num(state.logdensity_grad) ** 2, 25 * self.curvature).mean(axis=0)
            self.curvature = np.maximum(0.8 * self.curvature + 0.2 * squares, 0.5)

    def _offered(self) -> np.ndarray:
        """The nodes' log weights at this heat, if their approximations were exact; but a little flatter."""
        return special.log_softmax(0.9 * (self.start + self.heat * self.excess))

    def _anywhere(self) -> tuple[np.ndarray, np.ndarray]:
        """Any node for each chain, and the log Hastings ratio."""
        offered = self._offered()
        at = self.rng.choice(len(offered), CHAINS, p=np.exp(offered))
        return at, offered[self.at] - offered[at]

    def _nearby(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, of other nodes whose smooth outer parameters are near the chain's."""
        offered = self._offered()

        def chances(at: np.ndarray) -> np.ndarray:
            return special.log_softmax(offered + self.closeness[at], axis=1)

        there = chances(self.at)
        at = np.argmax(there + self.rng.gumbel(size=there.shape), axis=1)
        return at, chances(at)[np.arange(CHAINS), self.at] - there[np.arange(CHAINS), at]

"""The model given its outer parameters: where its mode is, and how much probability lies around it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, biject_to

from rtjax.errors import InferenceError, InputError
from rtjax.inference.laplace.compiling import kernel
from rtjax.inference.laplace.form import Form, form_of
from rtjax.inference.laplace.gaussian import Feedback, Path, approximate
from rtjax.inference.laplace.rollout import Node, Rollout, Setting, White, rollouts
from rtjax.inference.parallel import on_cores
from rtjax.statespace import sites
from rtjax.statespace.noise import from_normal
from rtjax.statespace.parameters import unconstrain
from rtjax.statespace.protocol import Problem, PyTree, StateSpaceModel

NODES, LANES = 16, 4
"""Trajectories are run for this many nodes at a time, and this many for each: draws, or the steps of a line search."""

SCORES = np.linspace(-4.5, 4.5, 145)
"""The normal scores at which the priors' quantiles are tabulated."""

IMPOSSIBLE = -1e300

_STRIDES = np.append(0.85 ** np.arange(NODES * LANES - 1), 0.0).reshape(NODES, LANES)
_FEW_STRIDES = np.broadcast_to([1.0, 0.5, 0.2, 0.05], (NODES, LANES))
_LINEAR_ENOUGH = 0.5  # the error of the linearised log density at its own mode, below which a path is good for a node
_MOST_REFINEMENTS = 3

T = TypeVar("T")


def stacked(trees: Sequence[T]) -> T:
    """Along a new first axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def finite(log_densities: jax.Array | np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(log_densities), nan=IMPOSSIBLE, posinf=IMPOSSIBLE, neginf=IMPOSSIBLE)


def height(node: Node) -> float:
    """The approximate log density of the node's outer parameters and the data."""
    value = float(node.feedback.log_marginal)
    return value if np.isfinite(value) else IMPOSSIBLE


def on_device(tree: T) -> T:
    """Through NumPy, because a weakly typed scalar would compile again."""
    return jax.device_put(jax.tree.map(np.asarray, tree))


@dataclass(frozen=True)
class Conditional:
    """A problem's arrays, on the device. Make and use it under ``jax.enable_x64``."""

    setting: Setting
    steps: int
    """With data."""
    days: int
    """Those and the forecast's."""

    @classmethod
    def of(cls, problem: Problem) -> "Conditional":
        dynamics = problem.dynamics.relaxed() if hasattr(problem.dynamics, "relaxed") else problem.dynamics
        model, series, steps, power = on_device((dynamics, problem.series, problem.fitted_steps, 0.0))
        return cls(Setting(form_of(model, series), model, series, steps, power), int(steps), len(problem.days))

    def having(self, **changes: PyTree) -> "Conditional":
        """With another ``model`` of the same shapes, or another ``power``."""
        return replace(self, setting=self.setting._replace(**on_device(changes)))

    @property
    def form(self) -> Form:
        return self.setting.form

    @property
    def noise_shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self.setting.series.mask)[0]), self.form.noise

    def node(self, outer: np.ndarray, path: Path, *, far: bool = False) -> Node:
        """The approximation about ``path``."""
        feedback = approximate(*self.setting[:4], outer, path, np.bool_(far))
        return Node(outer, path, Feedback(*map(np.asarray, feedback)))

    def nodes(self, outers: Iterable[np.ndarray], path: Path) -> list[Node]:
        """``node`` for each of several values, on all cores."""
        return on_cores(lambda outer: self.node(outer, path), list(outers))

    def white(self, rng: np.random.Generator | None, *shape: int) -> White:
        """Standard normal draws, or zeros."""
        white = White(np.zeros((*shape, self.form.inner)), np.zeros((*shape, *self.noise_shape)))
        if rng is not None:
            for part in (white.inner, white.noise[..., : self.days, :]):
                part[...] = rng.standard_normal(part.shape)
        return white

    def run(self, nodes: Node, white: White, *, forecast: bool = True) -> Rollout:
        """Draws of shape (node, lane), for ``stacked`` nodes."""
        until = np.asarray(self.days if forecast else self.steps)
        return rollouts(self.setting, nodes, white, np.ones(white.inner.shape[:2]), until)

    def log_white(self, white: White) -> np.ndarray:
        """The log density of what decides the fitted steps, without its constant."""
        return -0.5 * (np.sum(white.inner**2, axis=-1) + np.sum(white.noise[..., : self.steps, :] ** 2, axis=(-2, -1)))

    def _search(self, nodes: Sequence[Node], strides: np.ndarray) -> tuple[np.ndarray, Path]:
        """The log densities and paths of steps towards the approximations' modes, by (node, lane)."""
        full = stacked([*nodes, *[nodes[-1]] * (NODES - len(nodes))])
        setting, white = self.setting._replace(power=np.zeros(())), self.white(None, NODES, LANES)
        block = rollouts(setting, full, white, strides, np.asarray(self.steps))
        return finite(block.log_joint), Path(*map(np.asarray, block.path))

    def prior_quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The outer and inner vectors with every site at the same score of its prior, a row for each of ``SCORES``."""
        return jax.device_get(_quantiles(self.form, self.setting.model, SCORES))

    def first_path(self, outer: np.ndarray, inner: np.ndarray) -> Path:
        """The model left to itself, without noise."""
        return _one(self._search([self._idle(outer, inner)], _STRIDES)[1], 0, 0)

    def compile(self) -> None:
        """Call each kernel once, on all cores, so that one is traced while another is compiled."""
        idle = self._idle(np.zeros(len(self.form.scans)), np.zeros(self.form.inner))
        calls: list[Callable[[], object]] = [
            lambda: self.node(idle.outer, idle.path),
            lambda: self._search([idle], _STRIDES),
            self.prior_quantiles,
        ]
        on_cores(lambda call: call(), calls)

    def _idle(self, outer: np.ndarray, inner: np.ndarray) -> Node:
        """A node without feedback or noise."""
        form, (length, noise) = self.form, self.noise_shape
        size, fresh = len(form.copied), int(np.sum(~form.copied))
        path = Path(inner, np.zeros((length, noise)), np.zeros(size), np.zeros((length, fresh)))
        gain = np.zeros((length, noise, size + form.effects + 1), np.float32)
        spread, zero = np.zeros((length, noise, noise)), np.zeros(())
        return Node(outer, path, Feedback(np.zeros_like(inner), np.zeros(2 * inner.shape), gain, spread, zero, zero))

    def mode(self, outer: np.ndarray, path: Path, *, far: bool = False, tolerance: float = 0.05) -> Node:
        """Gauss-Newton steps from ``path``, each with a line search, until the log density gains next to nothing."""
        for _ in range(60):
            heights, paths = self._search([self.node(outer, path, far=far)] * NODES, _STRIDES)
            best = np.unravel_index(np.argmax(heights), heights.shape)
            if heights[best] <= IMPOSSIBLE:
                raise InferenceError(
                    "The model gives these data no finite probability near its starting point. "
                    "Check the settings against the data, or try another engine."
                )
            path, gain = _one(paths, *map(int, best)), heights[best] - heights[-1, -1]
            if not far and gain < tolerance:
                break
            far = far and gain > 10
        return self.node(outer, path)

    def refined(self, nodes: Sequence[Node], lowest: float = IMPOSSIBLE) -> tuple[list[Node], int]:
        """Move each node's path towards its own mode, if the model is not linear between the two.

        A node that is below the height ``lowest``, or has not arrived after a few steps, stays where it is, and keeps
        no more height than the exact model confirms. Also gives the number that moved.
        """
        nodes, moved = list(nodes), set()
        pending = [index for index, node in enumerate(nodes) if height(node) > IMPOSSIBLE]
        for left in range(_MOST_REFINEMENTS, -1, -1):
            again = []
            for start in range(0, len(pending), NODES):
                chosen = pending[start : start + NODES]
                heights, paths = self._search([nodes[index] for index in chosen], _FEW_STRIDES)
                for row, index in enumerate(chosen):
                    node, lane = nodes[index], int(np.argmax(heights[row]))
                    exact = heights[row] + node.feedback.log_volume
                    if abs(exact[0] - height(node)) < _LINEAR_ENOUGH:
                        continue
                    if left and heights[row, lane] > IMPOSSIBLE and max(exact[lane], height(node)) > lowest:
                        nodes[index] = self.node(node.outer, _one(paths, row, lane))
                        again.append(index)
                    else:
                        confirmed = np.asarray(min(height(node), max(exact[lane], lowest - 50) + 1))
                        nodes[index] = node._replace(feedback=node.feedback._replace(log_marginal=confirmed))
            moved |= set(again)
            pending = [index for index in again if height(nodes[index]) > lowest]
        return nodes, len(moved)


def _one(paths: Path, node: int, lane: int) -> Path:
    return Path(*(leaf[node, lane].copy() for leaf in paths))


@kernel
def _quantiles(form: Form, model: StateSpaceModel, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    def at(score: jax.Array) -> tuple[jax.Array, jax.Array]:
        def draw(name: str, distribution: Distribution) -> jax.Array:
            try:
                return from_normal(name, distribution, jnp.full(distribution.shape(), score))
            except InputError:  # no quantile function: match the moments instead
                transform = biject_to(distribution.support)
                centre, spread = jax.jvp(transform.inv, (distribution.mean,), (jnp.sqrt(distribution.variance),))
                return transform(centre + score * spread)

        def only(call: sites.Call, effects: bool) -> jax.Array:
            chosen = {name: site for name, site in call.sites.items() if (name in form.effect_names) == effects}
            return unconstrain(call._replace(sites=chosen))

        prior = sites.call(model.prior, draw=draw)
        initial = sites.call(model.initial, prior.value, draw=draw)
        return only(prior, False), jnp.concatenate([only(prior, True), unconstrain(initial)])

    return jax.vmap(at)(scores)

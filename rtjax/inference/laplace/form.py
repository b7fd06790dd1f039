"""A model as flat vectors: states driven by standard normal noise, and two kinds of static parameter.

``outer`` parameters are integrated over numerically. ``inner`` ones are the effects, then the sites of ``initial``.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from rtjax.inference.kept_programs import kept
from rtjax.statespace import sites
from rtjax.statespace.hints import INTERCHANGEABLE, SCAN, Aside
from rtjax.statespace.noise import Noise
from rtjax.statespace.parameters import Unconstrained, free_shape
from rtjax.statespace.protocol import EFFECT, SEARCH, History, PyTree, Series, StateSpaceModel

_EVEN_SCAN = tuple((np.arange(20) + 0.5) / 20)


class Part(NamedTuple):
    """One array of the state."""

    kind: type | None  # ``History``, ``Aside``, or None for a plain array
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """Its number of coordinates."""
        return 0 if self.kind is Aside else math.prod(self.shape)


def _is_part(node: object) -> bool:
    return isinstance(node, History | Aside)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The sizes and the order of those vectors. A state's coordinates are its leaves, and the logs of its histories."""

    tree: jax.tree_util.PyTreeDef
    parts: tuple[Part, ...]
    effect_names: tuple[str, ...]
    effects: int
    inner: int
    noise: int
    scans: tuple[tuple[float, ...], ...]
    """For each outer coordinate: the levels of its prior to scan if it is marked ``SEARCH``, and otherwise none."""
    interchangeable: tuple[int, ...]
    """The outer coordinates whose order makes no difference."""

    @property
    def searched(self) -> np.ndarray:
        return np.array([bool(scan) for scan in self.scans], bool)

    @property
    def logged(self) -> np.ndarray:
        """For each coordinate: whether it is a logarithm."""
        return np.concatenate([np.full(part.size, part.kind is History) for part in self.parts])

    @property
    def copied(self) -> np.ndarray:
        """For each coordinate: whether a step fills it with the coordinate before it. The others are *fresh*."""
        return np.concatenate([np.arange(part.size) > 0 for part in self.parts]) & self.logged

    def prior(
        self, model: StateSpaceModel, outer: jax.Array, effects: jax.Array, *, density: bool = True
    ) -> tuple[sites.Call, jax.Array]:
        """Run ``prior``; also gives the log density of the two vectors."""
        from_outer, from_effects = Unconstrained(outer, density=density), Unconstrained(effects, density=density)

        def draw(name: str, distribution: Distribution) -> jax.Array:
            return (from_effects if name in self.effect_names else from_outer)(name, distribution)

        result = sites.call(model.prior, draw=draw)
        return result, from_outer.log_prior + from_effects.log_prior

    def start(
        self, model: StateSpaceModel, outer: jax.Array, inner: jax.Array
    ) -> tuple[sites.Call, sites.Call, jax.Array]:
        """Run ``prior`` and ``initial``; also gives the log density of the two vectors."""
        prior, log_prior = self.prior(model, outer, inner[: self.effects])
        draw = Unconstrained(inner[self.effects :])
        initial = sites.call(model.initial, prior.value, draw=draw)
        return prior, initial, log_prior + draw.log_prior

    def step(
        self, model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree, noise: jax.Array
    ) -> sites.Call:
        return sites.call(model.transition, params, state, inputs, draw=Noise(noise))

    def coordinates(self, state: PyTree, *, fresh_only: bool = False) -> jax.Array:
        parts = [part for part in jax.tree.leaves(state, is_leaf=_is_part) if not isinstance(part, Aside)]
        kept = slice(1 if fresh_only else None)
        flat = [jnp.log(part.values[kept]) if isinstance(part, History) else jnp.ravel(part) for part in parts]
        return jnp.concatenate(flat, dtype=float)

    def advance(self, coordinates: jax.Array, fresh: jax.Array) -> jax.Array:
        """The next coordinates from the last ones and the fresh values, without taking every logarithm again."""
        pieces, old, new = [], 0, 0
        for part in self.parts:
            taken = 1 if part.kind is History else part.size
            pieces += [fresh[new : new + taken], coordinates[old : old + part.size - taken]]
            old, new = old + part.size, new + taken
        return jnp.concatenate(pieces)

    def trajectory(self, first: jax.Array, fresh: jax.Array) -> jax.Array:
        """(step + 1, coordinate): the states' values, not logs, from the first coordinates and the fresh ones."""
        copied = self.copied
        first, fresh = (
            jnp.where(self.logged, jnp.exp(first), first),
            jnp.where(self.logged[~copied], jnp.exp(fresh), fresh),
        )
        source = np.empty((len(fresh) + 1, len(copied)), int)
        source[0] = np.arange(len(copied))
        source[1:, ~copied] = len(copied) + np.arange(fresh.size).reshape(fresh.shape)
        for column in np.flatnonzero(copied):
            source[1:, column] = source[:-1, column - 1]
        return jnp.concatenate([first, fresh.ravel()])[source]

    def slots(self, steps: int) -> np.ndarray:
        """(step + 1, coordinate): where each coordinate lies if histories are rings, in which no value ever moves."""
        t, pieces, start = np.arange(steps + 1)[:, None], [], 0
        for part in self.parts:
            pieces.append(start + (np.arange(part.size) - t * (part.kind is History)) % max(part.size, 1))
            start += part.size
        return np.concatenate(pieces, axis=1)

    def without_asides(self, state: PyTree) -> PyTree:
        """With ones in their place, so that the work which they take is left out of a compiled loop."""
        return jax.tree.map(
            lambda p: Aside(jnp.ones_like(p.values)) if isinstance(p, Aside) else p, state, is_leaf=_is_part
        )

    def unchanged(self) -> list[jax.Array]:
        """No change of any part's coordinates."""
        return [jnp.zeros(part.size) for part in self.parts]

    def state(self, values: jax.Array, changes: list[jax.Array]) -> PyTree:
        """The state with these values after small changes of its parts' coordinates. What is set aside gets ones."""

        def restored(part: Part, values: jax.Array, change: jax.Array) -> PyTree:
            if part.kind is Aside:
                return Aside(jnp.ones(part.shape))
            return History(values * (1 + change)) if part.kind is History else (values + change).reshape(part.shape)

        pieces = jnp.split(values, np.cumsum([part.size for part in self.parts])[:-1])
        return jax.tree.unflatten(self.tree, list(map(restored, self.parts, pieces, changes)))


@jax.jit
@kept
def form_of(model: StateSpaceModel, series: Series) -> Form:
    """Computes nothing: ``jit`` serves to trace the model once for each set of shapes."""
    inputs = jax.tree.map(lambda leaf: leaf[0], series.inputs)
    prior = sites.call(model.prior, draw=sites.placeholder)
    initial = sites.call(model.initial, prior.value, draw=sites.placeholder)
    step = sites.call(model.transition, prior.value, initial.value, inputs, draw=sites.placeholder)
    sizes = {name: math.prod(free_shape(site.distribution)) for name, site in (prior.sites | initial.sites).items()}
    effects = frozenset(name for name, site in prior.sites.items() if EFFECT.items() <= site.infer.items())
    outer = [site.infer for name, site in prior.sites.items() if name not in effects for _ in range(sizes[name])]
    parts, tree = jax.tree.flatten(initial.value, is_leaf=_is_part)
    return Form(
        tree=tree,
        parts=tuple(Part(type(p), jnp.shape(p.values)) if _is_part(p) else Part(None, jnp.shape(p)) for p in parts),
        effect_names=tuple(sorted(effects)),
        effects=sum(sizes[name] for name in effects),
        inner=sum(sizes[name] for name in [*effects, *initial.sites]),
        noise=sum(site.value.size for site in step.sites.values()),
        scans=tuple(hints.get(SCAN, _EVEN_SCAN) if SEARCH.items() <= hints.items() else () for hints in outer),
        interchangeable=tuple(i for i, hints in enumerate(outer) if INTERCHANGEABLE.items() <= hints.items()),
    )

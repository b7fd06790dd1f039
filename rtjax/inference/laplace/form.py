"""A model as flat vectors: states driven by standard normal noise, and two kinds of static parameter.

``outer`` parameters are integrated over numerically. ``inner`` ones are the effects, then the sites of ``initial``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from rtjax.inference.kept_programs import kept
from rtjax.inference.parallel import in_turn
from rtjax.statespace import sites, statements
from rtjax.statespace.hints import INTERCHANGEABLE, SCAN, SHRINKABLE, STORY
from rtjax.statespace.noise import Noise
from rtjax.statespace.parameters import Unconstrained, free_shape
from rtjax.statespace.protocol import EFFECT, SEARCH, History, PyTree, StateSpaceModel, is_history

REGISTER = 8
"""The doubles in a wide vector register."""

_EVEN_SCAN = tuple((np.arange(20) + 0.5) / 20)


class Part(NamedTuple):
    """One array of the state."""

    kind: type | None  # ``History``, or None for a plain array
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """Its number of coordinates."""
        return math.prod(self.shape)

    @property
    def fresh(self) -> int:
        """How many of those a step computes. The rest it copies."""
        return 1 if self.kind is History else self.size


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The sizes and the order of those vectors. A state's coordinates are its leaves, and the logs of its histories."""

    tree: jax.tree_util.PyTreeDef
    parts: tuple[Part, ...]
    effect_names: tuple[str, ...]
    effect_sizes: tuple[int, ...]
    inner: int
    noise: int
    scans: tuple[tuple[float, ...], ...]
    """For each outer coordinate: the levels of its prior to scan if it is marked ``SEARCH``, and otherwise none."""
    stories: tuple[float | None, ...]
    """For each: the level of its prior from which to try a second climb, if any."""
    shrinkable: tuple[bool, ...]
    interchangeable: tuple[int, ...]
    """The outer coordinates whose order makes no difference."""
    rts: int
    """The numbers in a transition's Rt, or 0."""
    reported: int
    """Those in the parameters that a user sees."""

    @property
    def effects(self) -> int:
        return sum(self.effect_sizes)

    @property
    def width(self) -> int:
        """Of a deviation, with zeros after it that fill a whole number of vector registers."""
        return -(-(len(self.copied) + self.effects + 1) // REGISTER) * REGISTER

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

    def effects_of(self, inner: jax.Array) -> list[jax.Array]:
        """By site. Slopes in one vector would be sums of padded pieces, which XLA is slow at."""
        return jnp.split(inner, np.cumsum(self.effect_sizes, dtype=int))[:-1]

    def prior(
        self, model: StateSpaceModel, outer: jax.Array, effects: list[jax.Array], *, density: bool = True
    ) -> tuple[sites.Call, jax.Array]:
        """Run ``prior``; also gives the log density of its arguments."""
        from_outer = Unconstrained(outer, density=density)
        others = {n: Unconstrained(own, density=density) for n, own in zip(self.effect_names, effects, strict=True)}
        result = sites.call(
            model.prior, draw=lambda name, distribution: others.get(name, from_outer)(name, distribution)
        )
        return result, sum((own.log_prior for own in others.values()), from_outer.log_prior)

    def start(
        self, model: StateSpaceModel, outer: jax.Array, inner: jax.Array
    ) -> tuple[sites.Call, sites.Call, jax.Array]:
        """Run ``prior`` and ``initial``; also gives the log density of the two vectors, without their terms."""
        prior, log_prior = self.prior(model, outer, self.effects_of(inner))
        draw = Unconstrained(inner[self.effects :])
        initial = sites.call(model.initial, prior.value, draw=draw)
        return prior, initial, log_prior + draw.log_prior

    def step(
        self, model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree, noise: jax.Array
    ) -> sites.Call:
        return sites.call(model.transition, params, state, inputs, draw=Noise(noise))

    def coordinates(self, state: PyTree, *, fresh_only: bool = False) -> jax.Array:
        parts = jax.tree.leaves(state, is_leaf=is_history)
        kept = slice(1 if fresh_only else None)
        flat = [jnp.log(part.values[kept]) if isinstance(part, History) else jnp.ravel(part) for part in parts]
        return jnp.concatenate(flat, dtype=float)

    def split(self, coordinates: jax.Array) -> list[jax.Array]:
        """By part, along the last axis."""
        return jnp.split(coordinates, np.cumsum([part.size for part in self.parts])[:-1], axis=-1)

    def record(self, first: jax.Array, fresh: jax.Array) -> list[jax.Array]:
        """For each part, its values (not logs) in the order of time, from (coordinate,) and (step, fresh)."""
        later = jnp.split(fresh, np.cumsum([part.fresh for part in self.parts])[:-1], axis=-1)
        return [
            jnp.exp(jnp.append(start[::-1], rest)) if part.kind is History else jnp.vstack([start, rest])
            for part, start, rest in zip(self.parts, self.split(first), later, strict=True)
        ]

    def values(self, record: list[jax.Array], step: jax.Array) -> list[jax.Array]:
        """From a ``record``: each part's values after so many steps."""
        return [
            jax.lax.dynamic_slice_in_dim(own, step, part.size)[::-1] if part.kind is History else own[step]
            for part, own in zip(self.parts, record, strict=True)
        ]

    def ring(self, step: jax.Array) -> Int[Array, " coordinate"]:
        """If histories are rings, in which no value ever moves: the coordinate in each place after so many steps."""
        counts = [part.size for part in self.parts]
        starts, sizes = (np.repeat(each, counts).astype(np.int32) for each in (np.cumsum([0, *counts[:-1]]), counts))
        within = np.arange(len(starts), dtype=np.int32) - starts
        return jax.lax.rem(within + step.astype(np.int32) * self.logged, sizes) + starts

    def places(self, length: int) -> Int[np.ndarray, "step fresh"]:
        """Where in those rings each step puts its fresh coordinates."""
        places, start, taken = [], 0, np.arange(1, length + 1)[:, None]
        for part in self.parts:
            places.append(start + (np.arange(part.fresh) - taken * (part.kind is History)) % max(part.size, 1))
            start += part.size
        return np.hstack(places).astype(np.int32)

    def unchanged(self) -> list[jax.Array]:
        """No change of any part's coordinates."""
        return [jnp.zeros(part.size) for part in self.parts]

    def state(self, values: list[jax.Array], changes: list[jax.Array]) -> PyTree:
        """The state with these values after small changes of its parts' coordinates."""

        def restored(part: Part, values: jax.Array, change: jax.Array) -> PyTree:
            return History(values * (1 + change)) if part.kind is History else (values + change).reshape(part.shape)

        return jax.tree.unflatten(self.tree, list(map(restored, self.parts, values, changes)))


def parameters_of(prior: sites.Call, initial: sites.Call) -> dict[str, jax.Array]:
    """What a posterior keeps of those two, by name."""
    parameters = {name: site.value for name, site in prior.sites.items()} | prior.outputs | initial.outputs
    return parameters | {name: site.value for name, site in initial.sites.items() if not jnp.ndim(site.value)}


def reported(parameters: dict[str, jax.Array]) -> jax.Array:
    """Those that a user sees, as one vector."""
    shown = [jnp.ravel(value) for name, value in sorted(parameters.items()) if not name.startswith("_")]
    return jnp.concatenate([jnp.zeros(0), *shown], dtype=float)


def near(function: Callable[..., PyTree], *point: PyTree) -> Callable[..., PyTree]:
    """The function's value after a small change of its arguments. To differentiate that does not run it again."""
    value, linear = jax.linearize(function, *point)

    def plus(value: jax.Array, tangent: jax.Array) -> jax.Array:
        return value if tangent.dtype == jax.dtypes.float0 else value + tangent

    return lambda *change: jax.tree.map(plus, value, linear(*change))


@jax.jit
@in_turn
@kept
def form_of(model: StateSpaceModel, inputs: PyTree) -> Form:
    """From one step's inputs. It computes nothing: ``jit`` serves to trace the model once for each set of shapes."""
    prior = sites.call(model.prior, draw=sites.placeholder)
    initial = sites.call(model.initial, prior.value, draw=sites.placeholder)
    step = sites.call(model.transition, prior.value, initial.value, inputs, draw=sites.placeholder)
    for name, site in (prior.sites | initial.sites).items():
        statements.require_proper(name, site.distribution, allow_mask=True)
    sizes = {name: math.prod(free_shape(site.distribution)) for name, site in (prior.sites | initial.sites).items()}
    effects = tuple(name for name, site in prior.sites.items() if EFFECT.items() <= site.infer.items())
    outer = [site.infer for name, site in prior.sites.items() if name not in effects for _ in range(sizes[name])]
    parts, tree = jax.tree.flatten(initial.value, is_leaf=is_history)
    return Form(
        tree=tree,
        parts=tuple(Part(type(p), jnp.shape(p.values)) if is_history(p) else Part(None, jnp.shape(p)) for p in parts),
        effect_names=effects,
        effect_sizes=tuple(sizes[name] for name in effects),
        inner=sum(sizes[name] for name in [*effects, *initial.sites]),
        noise=sum(site.value.size for site in step.sites.values()),
        scans=tuple(hints.get(SCAN, _EVEN_SCAN) if SEARCH.items() <= hints.items() else () for hints in outer),
        stories=tuple(hints.get(STORY) for hints in outer),
        shrinkable=tuple(SHRINKABLE.items() <= hints.items() for hints in outer),
        interchangeable=tuple(i for i, hints in enumerate(outer) if INTERCHANGEABLE.items() <= hints.items()),
        rts=jnp.size(step.outputs["rt"]) if "rt" in step.outputs else 0,
        reported=len(reported(parameters_of(prior, initial))),
    )

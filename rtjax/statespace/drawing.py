"""Sample sites made from noise that was drawn beforehand, for many particles at once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from rtjax.errors import InputError
from rtjax.statespace import counts, randomness, samplers, sites, statements
from rtjax.statespace.arrays import Either
from rtjax.statespace.gradients import only_gradient
from rtjax.statespace.noise import from_normal
from rtjax.statespace.protocol import PyTree, StateSpaceModel

_MOST_PROMOTIONS = 8


class Seed(dist.Distribution):
    """The data of a random key. It stands for all the draws that are made from that key."""

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self) -> None:
        super().__init__((), (2,), validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jax.random.bits(key, (*sample_shape, 2), jnp.uint32)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.zeros(jnp.shape(value)[:-1])


class Drawn(NamedTuple):
    value: PyTree
    """What the function returned."""
    sites: dict[str, jax.Array]
    outputs: dict[str, jax.Array]
    log_terms: dict[str, jax.Array]
    log_ratio: jax.Array | float = 0.0
    """Of the model's density to that of the draws. Its gradient holds the score of the draws that have no slope."""


class FromNoise:
    """A ``Draw`` that makes sites from the next normals or uniforms of a vector where it can, or else from a key."""

    def __init__(
        self, noise: jax.Array | None, key: jax.Array | None = None, uniforms: jax.Array | None = None
    ) -> None:
        """Without noise, it only counts what is needed. Without ``uniforms``, they come from ``key``."""
        self.noise, self.key, self.uniforms = noise, key, uniforms
        self.used = self.uniforms_used = self.keys_used = 0
        self.smooth = True
        """Whether every site so far was a smooth function of one normal an element."""
        self.score: Any = 0.0
        """Zero, with the gradient of the log probability of the draws through which no gradient passes."""

    def __call__(self, name: str, distribution: dist.Distribution) -> jax.Array:
        shape, family = distribution.shape(), samplers.unwrapped(distribution)
        count = samplers.normals_needed(distribution)
        if count is None and _has_quantiles(distribution):
            return from_normal(name, distribution, self._normals(shape))
        self.smooth = False
        if isinstance(family, Seed):
            return (self._uniforms(shape) * 2.0**32).astype(jnp.uint32)
        if counts.is_divided(family):
            value = counts.from_uniforms(family, self._uniforms(shape))
            self.score += only_gradient(counts.score(family, value))
            return value
        if count is not None:
            value = samplers.from_normals(distribution, self._normals((count, *shape)))
        else:
            statements.require_proper(name, distribution, allow_mask=self.noise is None)
            value = distribution.sample(self._key())
        return value if distribution.has_rsample else self._scored(distribution, jax.lax.stop_gradient(value))

    def _scored(self, distribution: dist.Distribution, value: jax.Array) -> jax.Array:
        family = samplers.unwrapped(distribution)
        if isinstance(family, dist.Poisson):  # its own log probability has no gradient at a rate of zero
            slope = value / jnp.where(value == 0, 1.0, family.rate) - 1
            self.score += only_gradient(jnp.sum(jax.lax.stop_gradient(slope) * family.rate))
        elif type(family).log_prob is not dist.Distribution.log_prob:
            self.score += only_gradient(distribution.log_prob(value).sum().astype(float))
        return value

    def _normals(self, shape: tuple[int, ...]) -> jax.Array:
        start, self.used = self.used, self.used + math.prod(shape)
        return jnp.zeros(shape) if self.noise is None else self.noise[start : self.used].reshape(shape)

    def _uniforms(self, shape: tuple[int, ...]) -> jax.Array:
        start, self.uniforms_used = self.uniforms_used, self.uniforms_used + math.prod(shape)
        if self.uniforms is not None:
            return self.uniforms[start : self.uniforms_used].reshape(shape)
        return jnp.zeros(shape) if self.key is None else randomness.uniforms(randomness.branch(self.key, start), shape)

    def _key(self) -> jax.Array:
        self.keys_used += 1
        return jax.random.fold_in(jax.random.key(0) if self.key is None else self.key, self.keys_used)


def _has_quantiles(distribution: dist.Distribution) -> bool:
    try:
        drawn = jax.eval_shape(lambda: from_normal("", distribution, jnp.zeros(distribution.shape())))
    except (InputError, NotImplementedError, TypeError, ValueError):
        return False
    return bool(drawn.shape == distribution.shape())


def sample_one(function: Callable[..., PyTree], *args: PyTree, draw: FromNoise) -> Drawn:
    """One particle's run of ``function``."""
    call = sites.call(function, *args, draw=draw)
    values = {name: site.value for name, site in call.sites.items()}
    return Drawn(call.value, values, call.outputs, call.log_terms, draw.score + call.score)


def rehearse(function: Callable[..., PyTree], *args: PyTree) -> tuple[Drawn, FromNoise]:
    """The shapes of one particle's results, and the draw that counted its noise. Nothing is computed."""
    draw = FromNoise(None)
    return jax.eval_shape(lambda *one: sample_one(function, *one, draw=draw), *args), draw


def settled(model: StateSpaceModel, params: PyTree, state: PyTree, inputs: PyTree) -> PyTree:
    """One particle's first state, in the types and shapes that ``transition`` returns, as a loop needs them."""
    return steady(lambda one: model.transition(params, one, inputs), state, ("initial", "transition"))


def steady(step: Callable[[PyTree], PyTree], state: PyTree, names: tuple[str, str]) -> PyTree:
    """``state`` in types that ``step`` keeps. A float in one part can take several steps to reach another."""

    def like(leaf: Either, other: Either) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(leaf, jnp.result_type(leaf, other.dtype)), other.shape)

    for _ in range(_MOST_PROMOTIONS):
        after = rehearse(step, state)[0].value
        if jax.tree.structure(state) != jax.tree.structure(after):  # type: ignore[operator]
            raise InputError(
                f"The model's {names[0]} gives {jax.tree.structure(state)}, but its {names[1]} returns "
                f"{jax.tree.structure(after)}. Give a state of the same form from both."
            )
        before, state = state, jax.tree.map(like, state, after)
        pairs = zip(jax.tree.leaves(before), jax.tree.leaves(state), strict=True)
        if all((jnp.result_type(old), jnp.shape(old)) == (new.dtype, new.shape) for old, new in pairs):
            break
    return state


def as_typed(new: PyTree, old: PyTree) -> PyTree:
    """``new`` in the types of ``old``, as a loop's next state."""
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), new, old)

"""One run of a model, with its continuous sites taken from a vector and its discrete ones drawn by the model itself.

The vector holds the unconstrained sites of ``prior`` and ``initial``, and then each step's standard normal noise.
The noise of steps that only pad a series keeps its place in the vector, but has no effect and no density.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution

from rtjax.errors import InputError
from rtjax.statespace import samplers, sites, statements
from rtjax.statespace.arrays import Either
from rtjax.statespace.noise import Noise
from rtjax.statespace.parameters import Unconstrained, free_shape
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel
from rtjax.statespace.randomness import branch, branches, normals

_LARGEST = 3000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """How many numbers a model takes."""

    static: int
    noise: int
    """Continuous values in each step."""
    normals: int
    """Standard normals from which each step's counts are drawn."""
    discrete: bool

    @classmethod
    def of(cls, model: StateSpaceModel, series: Series) -> "Layout":
        found: list[Layout] = []

        def inspect(model: StateSpaceModel, inputs: PyTree) -> None:
            some = _Draw(sites.placeholder, jax.random.key(0))
            prior = sites.call(model.prior, draw=some)
            initial = sites.call(model.initial, prior.value, draw=some)
            step = sites.call(model.transition, prior.value, initial.value, inputs, draw=some)
            if _of_kind(prior, discrete=True):
                raise InputError("The engine svi cannot learn a discrete parameter of prior. Use the engine particle.")
            counts = _of_kind(step, discrete=True)
            layout = cls(
                static=sum(math.prod(free_shape(d)) for d in _of_kind(prior, False) + _of_kind(initial, False)),
                noise=sum(math.prod(d.shape()) for d in _of_kind(step, False)),
                normals=sum((samplers.normals_needed(d) or 0) * math.prod(d.shape()) for d in counts),
                discrete=bool(counts or _of_kind(initial, discrete=True)),
            )
            found.append(layout)

        jax.eval_shape(inspect, model, jax.tree.map(lambda leaf: leaf[0], series.inputs))
        return found[0]

    def size(self, steps: Any) -> Any:
        return self.static + steps * self.noise


class Target(NamedTuple):
    """The model over the first ``steps`` of a series. The others are padding."""

    layout: Layout
    model: StateSpaceModel
    series: Series
    steps: Either
    fitted: Either | None = None
    """The model's own terms count on so many steps; by default, on all that are no padding."""

    @classmethod
    def of(cls, model: StateSpaceModel, series: Series, steps: Either | int) -> "Target":
        target = cls(Layout.of(model, series), model, series, steps)  # type: ignore[arg-type]
        if not 0 < target.size <= _LARGEST:
            raise InputError(
                f"The engine svi fits from 1 to {_LARGEST} continuous unknowns, and this model has {target.size}. "
                "Fit fewer days, or use another engine."
            )
        return target

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.series.mask)[0])

    @property
    def size(self) -> int:
        """Of the vector."""
        return self.layout.size(self.length)

    def in_use(self) -> jax.Array:
        """(size,): false for the noise of the padding."""
        return jnp.arange(self.size) < self.layout.size(self.steps)

    def white(self, key: jax.Array, count: int) -> jax.Array:
        """(count, size): standard normal where in use, whatever the padding, and zero elsewhere."""
        drawn = _by_place(key, self.size, count).T
        return jnp.where(self.in_use(), drawn, 0.0)


def _by_place(key: jax.Array, places: int, count: int) -> jax.Array:
    """(places, count) standard normals, of which each row is the same however many there are."""
    return jax.vmap(lambda place: normals(branch(key, place), (count,)))(jnp.arange(places))


def _of_kind(call: sites.Call, discrete: bool) -> list[Distribution]:
    return [site.distribution for site in call.sites.values() if site.distribution.support.is_discrete == discrete]


class Trajectory(NamedTuple):
    """``scores`` and ``rewards`` have shape (1 + step,): ``prior`` with ``initial``, and then each step."""

    scores: jax.Array
    """The log probability of the discrete draws: the paper's log M(n | R, gamma), term by term."""
    rewards: jax.Array
    """The log density of the static sites, and then each step's log likelihood; both with the model's own terms."""
    log_noise: jax.Array
    """The log density of the steps' noise."""
    parameters: dict[str, jax.Array]
    outputs: dict[str, jax.Array]
    observed: dict[str, Any]
    """The distributions of the sites of ``observe``, stacked by step."""


class _Draw:
    """Passes continuous sites on. Draws discrete ones and adds up their score; without a key, takes their means."""

    inspects_counts = True

    def __init__(self, continuous: sites.Draw, key: Any, normals: Any = None, pathwise: Any = False) -> None:
        self.continuous, self.key, self.normals, self.pathwise = continuous, key, normals, pathwise
        self.score = jnp.zeros(())

    def __call__(self, name: str, distribution: Distribution) -> jax.Array:
        if not distribution.support.is_discrete:
            return self.continuous(name, distribution)
        statements.require_proper(name, distribution)
        if self.key is None:
            return jnp.broadcast_to(distribution.mean, distribution.shape())
        fixed, needed = jax.lax.stop_gradient(distribution), samplers.normals_needed(distribution)
        if needed and self.normals is not None:
            own, self.normals = jnp.split(self.normals, [needed * math.prod(distribution.shape())])
            count = samplers.from_normals(fixed, own.reshape(needed, *distribution.shape()))
            self.score += jnp.where(self.pathwise, 0.0, distribution.log_prob(count).sum())
            return count + jnp.where(self.pathwise, _as_if_normal(count, distribution), 0.0)
        self.key, key = branch(self.key, 0), branch(self.key, 1)
        value = samplers.sample(fixed, key)
        self.score += distribution.log_prob(value).sum()
        return value


def _as_if_normal(count: jax.Array, distribution: Distribution) -> jax.Array:
    """Zero, with the gradient that the count would have if it stayed as many sds from its mean."""
    mean, variance = distribution.mean, distribution.variance
    moving = mean + variance * jax.lax.stop_gradient((count - mean) / (2 * variance + 1e-9))
    return moving - jax.lax.stop_gradient(moving)


def trajectory(target: Target, vector: jax.Array, key: Any, pathwise: Any = False) -> Trajectory:
    """Run the model over its steps. Without a ``key``, each discrete site is replaced by its mean.

    With ``pathwise``, Poisson and negative binomial counts have no score, and an approximate gradient of their own.
    """
    (layout, model, series, _, fitted), steps = target, target.length
    numbers = jnp.arange(steps)
    real = numbers < target.steps
    noise = jnp.where(real[:, None], vector[layout.static :].reshape(steps, layout.noise), 0.0)
    # Padding takes the same step from the last state again and again, so nothing in it can grow to infinity.
    series = series._replace(
        inputs=jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.minimum(numbers, target.steps - 1)], series.inputs)
    )
    first = keys = for_counts = None
    if key is not None:
        first, keys = branch(key, 0), branches(branch(key, 1), (steps,))
        for_counts = _by_place(branch(key, 2), steps, layout.normals)
    static = Unconstrained(vector[: layout.static])
    start = _Draw(static, first)
    prior = sites.call(model.prior, draw=start)

    def step(state: PyTree, slices: tuple[Series, jax.Array, Any, Any]) -> tuple[PyTree, Any]:
        now, noise, key, for_counts = slices
        draw = _Draw(Noise(noise), key, for_counts, pathwise)
        moved = sites.call(model.transition, prior.value, state, now.inputs, draw=draw)
        seen = sites.observe(model, prior.value, moved.value, now.inputs, now.observed)
        observed = {name: site.distribution for name, site in seen.sites.items()}
        return moved.value, (draw.score, moved.outputs | seen.outputs, observed, (moved.log_terms, seen.log_terms))

    def step_if_real(state: PyTree, slices: tuple[jax.Array, Any]) -> tuple[PyTree, Any]:
        moved, results = step(state, slices[1])
        return jax.tree.map(lambda new, old: jnp.where(slices[0], new, old), moved, state), results

    initial = sites.call(model.initial, prior.value, draw=start)
    state = initial.value
    slices = (series, noise, keys, for_counts)
    # A count may start as an integer and be drawn as a float, but a loop's state must keep its type.
    after = jax.eval_shape(step, state, jax.tree.map(lambda leaf: leaf[0], slices))[0]
    state = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, after)
    # Recomputing a step for its gradient is quicker than storing its parts.
    _, (scores, outputs, observed, log_terms) = jax.lax.scan(
        jax.checkpoint(step_if_real, prevent_cse=False), state, (real, slices)
    )

    likelihoods = jnp.zeros(steps)
    for name, mask in series.mask.items():
        densities = jax.vmap(lambda one, value: one.log_prob(value))(observed[name], series.observed[name])
        likelihoods += jnp.where(mask, densities, 0.0).reshape(steps, -1).sum(axis=1)
    likelihoods = sites.plus_terms(likelihoods, *log_terms, counted=real if fitted is None else numbers < fitted)
    return Trajectory(
        scores=jnp.append(start.score, jnp.where(real, scores, 0.0)),
        rewards=jnp.append(sites.plus_terms(static.log_prior, prior.log_terms, initial.log_terms), likelihoods),
        log_noise=jnp.where(real[:, None], jax.scipy.stats.norm.logpdf(noise), 0.0).sum(),
        parameters={name: site.value for name, site in prior.sites.items()} | prior.outputs,
        outputs=outputs,
        observed=observed,
    )

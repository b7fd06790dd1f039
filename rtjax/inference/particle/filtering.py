"""The particle filter: a pure function that works under ``jit``, and under ``vmap`` over parameters and keys."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rtjax.inference import parallel
from rtjax.inference.particle import resampling
from rtjax.inference.particle.propagation import log_weight, observed_terms, or_impossible, reweighed, sample_all
from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import as_typed, rehearse, settled
from rtjax.statespace.gradients import only_gradient, with_finite_gradient
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """What fixes a filter's compiled code."""

    particles: int
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    """Resample when the effective share of the particles is below this."""
    sharding: jax.sharding.Sharding | None = None
    """How the particles are divided among devices, if they are."""


class Proposal(Protocol):
    """Sends particles towards data that are still to come. Any proposal leaves the likelihood unbiased."""

    def steer_first(self, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ``Steer`` of ``initial``."""

    def steer(self, step: jax.Array, state: PyTree, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ``Steer`` of a transition from ``state``."""

    def look_ahead(self, step: jax.Array, state: PyTree) -> jax.Array:
        """For each particle, roughly the log likelihood of the data after ``step``, up to a constant."""


class Genealogy(NamedTuple):
    """Enough to run any particle's past again: the values of its sites, not its states."""

    first: dict[str, jax.Array]  # (particle, ...)
    sites: dict[str, jax.Array]  # (step, particle, ...)
    ancestors: jax.Array  # (step, particle)


class Judged(NamedTuple):
    """A step's data, as a filter saw them."""

    log_likelihood: Float[Array, "*step"]
    """Given the earlier data; 0 if there were none to score."""
    ess: Float[Array, "*step"]
    """The effective number of particles, before any resampling."""


class Filtered(NamedTuple):
    log_likelihood: jax.Array
    """The log of an unbiased estimate. It is -inf, never NaN, if every weight became zero."""
    failed_at: jax.Array
    """The first step at which every weight was zero, or -1."""
    least_ess: jax.Array
    """The smallest effective number of particles at any observation."""
    weights: jax.Array  # (particle,)
    genealogy: Genealogy | None
    steps: Judged | None = None


class Cloud(NamedTuple):
    """A particle filter between two steps. The particle is the first axis of ``state``."""

    state: PyTree
    log_weights: jax.Array
    """Their mean estimates the likelihood so far."""
    params: PyTree
    """What the model's ``prior`` returned."""
    steps_taken: jax.Array
    failed_at: jax.Array
    least_ess: jax.Array

    @property
    def log_likelihood(self) -> jax.Array:
        """Of the data so far: the log of an unbiased estimate. Its gradient is a consistent estimate of the score."""
        return resampling.normalise(or_impossible(self.log_weights))[1]

    @property
    def weights(self) -> jax.Array:
        """They sum to one."""
        return resampling.normalise(or_impossible(self.log_weights))[0]


class Info(NamedTuple):
    """What one step drew. Each array is by particle, before any resampling."""

    sites: dict[str, jax.Array]
    outputs: dict[str, jax.Array]
    """The deterministic sites of ``transition``."""
    ancestor_indices: jax.Array
    """For each particle of the new state, its place in ``sites`` and ``outputs``."""


class Filter(NamedTuple):
    """The filter of Gordon, Salmond and Smith (1993) as a kernel; with a ``proposal``, an auxiliary filter."""

    model: StateSpaceModel
    series: Series
    method: Method
    proposal: Proposal | None = None
    fitted: Int[Either, ""] | int | None = None
    """The model's own terms count on so many steps; by default, on all."""

    def init(self, key: jax.Array, params: PyTree) -> tuple[Cloud, dict[str, jax.Array]]:
        """The particles before the first step, and the sites of ``initial``. The terms of ``prior`` are left out."""
        model, series, method, proposal, _ = self
        first = sample_all(
            lambda: settled(model, params, model.initial(params), _at(series.inputs, 0)),
            key,
            method.particles,
            steer=None if proposal is None else proposal.steer_first,
        )
        state, count = _placed(first.value, method), jnp.zeros(()) + method.particles
        log_weights = reweighed(jnp.asarray(first.log_ratio), first.log_terms)
        return Cloud(state, log_weights, params, jnp.int32(0), jnp.int32(-1), count), first.sites

    def step(self, keys: jax.Array, cloud: Cloud) -> tuple[Cloud, Info]:
        """Move; and where the step has data or terms, weigh and perhaps resample. ``keys`` has a key for each."""
        model, series, method, proposal, fitted = self
        params, index, count, now = cloud.params, cloud.steps_taken, method.particles, _at(series, cloud.steps_taken)
        steer = None if proposal is None else partial(proposal.steer, index, cloud.state)
        moved = sample_all(
            lambda one: model.transition(params, one, now.inputs), keys[0], count, cloud.state, steer=steer
        )

        def correct(cloud: Cloud) -> tuple[Cloud, jax.Array]:
            fit = jax.vmap(lambda one: log_weight(model, params, one, now))(cloud.state)
            ahead = jnp.zeros(count) if proposal is None else proposal.look_ahead(index, cloud.state)
            return _select(cloud._replace(log_weights=cloud.log_weights + fit), ahead, keys[1], method)

        state = _placed(as_typed(moved.value, cloud.state), method)
        cloud = cloud._replace(state=state, log_weights=cloud.log_weights + moved.log_ratio, params=None)
        weighs, seen = has_data(now), {}
        if sites.observe_has_terms(model, params, state, now.inputs):
            seen["observe"] = jax.vmap(lambda one: with_finite_gradient(observed_terms, (model, params, one, now)))(
                state
            )
        if moved.log_terms or seen:
            counted = fitted is None or index < fitted
            cloud = cloud._replace(log_weights=reweighed(cloud.log_weights, moved.log_terms, seen, counted=counted))
            weighs |= counted
        cloud, chosen = jax.lax.cond(weighs, correct, lambda same: (same, _everyone(count)), cloud)
        return cloud._replace(params=params, steps_taken=index + 1), Info(moved.sites, moved.outputs, chosen)


def run_filter(
    model: StateSpaceModel,
    series: Series,
    params: PyTree,
    key: jax.Array,
    method: Method,
    *,
    steps: jax.Array | int | None = None,
    proposal: Proposal | None = None,
    record: bool = False,
    judge: bool = False,
) -> Filtered:
    """Filter the first ``steps`` steps, or all. ``params`` is what ``prior`` returns, whose terms are left out.

    Without a ``proposal`` this is the bootstrap filter. Without ``record``, memory does not grow with the steps.
    ``jax.grad`` of the log likelihood is a consistent estimate of the score; it needs ``steps`` as a plain integer.
    With ``judge`` the bootstrap filter also gives its view of each step.
    """
    series, length = jax.tree.map(jnp.asarray, series), len(jax.tree.leaves(series.mask)[0])
    last = length if steps is None else steps
    if parallel.is_traced(steps):  # a stack runs to the end of its longest, and the others see no more data
        series, last = until(series, last), parallel.largest(jnp.asarray(last))
    kernel, keys = Filter(model, series, method, proposal, steps), randomness.branches(key, (length + 1, 2))

    def advance(step: jax.Array, carry: tuple[Cloud, object]) -> tuple[Cloud, Any]:
        # What all particles share stays out of the loop's state, or vmap would treat it as varying.
        cloud = carry[0]._replace(params=params, steps_taken=jnp.int32(step))
        if judge:
            cloud = cloud._replace(least_ess=jnp.full_like(cloud.least_ess, method.particles))
        cloud, info = kernel.step(keys[step + 1], cloud)
        if proposal is not None and steps is not None:
            cloud = cloud._replace(log_weights=jnp.where(step < steps, cloud.log_weights, carry[0].log_weights))
        drawn = (
            (info.sites, info.ancestor_indices) if record else None,
            (cloud.log_likelihood, cloud.least_ess) if judge else None,
        )
        return cloud._replace(params=None), jax.tree.map(lambda past, new: past.at[step].set(new), carry[1], drawn)

    cloud, first = kernel.init(keys[0, 0], params)
    past = None
    if record:
        inputs, one = _at((kernel.series.inputs, cloud.state), 0)
        shapes = rehearse(lambda: model.transition(params, one, inputs))[0].sites
        blank = jax.tree.map(lambda one: jnp.zeros((length, method.particles, *one.shape), one.dtype), shapes)
        past = blank, jnp.broadcast_to(_everyone(method.particles), (length, method.particles))
    views = (jnp.zeros(length), jnp.zeros(length) + method.particles) if judge else None
    cloud, (past, views) = jax.lax.fori_loop(0, last, advance, (cloud._replace(params=None), (past, views)))
    genealogy = None if past is None else Genealogy(first, *past)
    found = Filtered(cloud.log_likelihood, cloud.failed_at, cloud.least_ess, cloud.weights, genealogy)
    if views is None:
        return found
    gains = jnp.where(jnp.arange(length) < last, or_impossible(jnp.diff(views[0], prepend=0.0)), 0.0)
    return found._replace(least_ess=views[1].min(), steps=Judged(gains, views[1]))


def until(series: Series, steps: Int[Either, ""] | int) -> Series:
    """Without the data after the first ``steps`` steps."""
    return series._replace(
        mask={name: (mask.T & (jnp.arange(len(mask)) < steps)).T for name, mask in series.mask.items()}
    )


def has_data(now: Series) -> jax.Array:
    """Whether anything was observed in one step."""
    return jnp.stack([mask.any() for mask in now.mask.values()]).any()


def _select(cloud: Cloud, ahead: jax.Array, key: jax.Array, method: Method) -> tuple[Cloud, jax.Array]:
    """Resample, if the weights call for it, in proportion to weight times ``exp(ahead)``.

    A copy keeps the gradient of its ancestor's log weight (Scibior and Wood 2021). The gradient of the log likelihood
    is then the weighted mean of the paths' gradients, which by Fisher's identity tends to the score.
    """
    count, ahead = method.particles, jax.lax.stop_gradient(ahead)
    weights, log_mean = resampling.normalise(or_impossible(jax.lax.stop_gradient(cloud.log_weights) + ahead))
    alive, ess = log_mean > -jnp.inf, resampling.effective_size(weights)
    cloud = cloud._replace(
        failed_at=jnp.where(~alive & (cloud.failed_at < 0), cloud.steps_taken, cloud.failed_at).astype(jnp.int32),
        least_ess=jnp.minimum(cloud.least_ess, ess * alive),
    )

    def resample() -> tuple[Cloud, jax.Array]:
        chosen = resampling.SCHEMES[method.resampling](key, weights, count)
        state = jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="promise_in_bounds"), cloud.state)
        log_weights = log_mean - ahead[chosen] + only_gradient(cloud.log_weights[chosen])
        return cloud._replace(state=state, log_weights=log_weights), chosen

    due = alive & (ess < method.ess_threshold * count)
    return jax.lax.cond(due, resample, lambda: (cloud, _everyone(count)))


def _everyone(count: int) -> jax.Array:
    return jnp.arange(count, dtype=jnp.int32)


def _at(tree: PyTree, step: Int[Either, ""]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[step], tree)


def _placed(state: PyTree, method: Method) -> PyTree:
    return state if method.sharding is None else jax.lax.with_sharding_constraint(state, method.sharding)

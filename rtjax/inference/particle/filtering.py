"""The particle filter: a pure function that works under ``jit``, and under ``vmap`` over parameters and keys."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from rtjax.inference.particle import resampling
from rtjax.inference.particle.propagation import log_weight, or_impossible, sample_all, settled
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """What fixes a filter's compiled code."""

    particles: int
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    """Resample when the effective share of the particles is below this."""
    sharding: Any = None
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


class Filtered(NamedTuple):
    log_likelihood: jax.Array
    """The log of an unbiased estimate. It is -inf, never NaN, if every weight became zero."""
    failed_at: jax.Array
    """The first step at which every weight was zero, or -1."""
    least_ess: jax.Array
    """The smallest effective number of particles at any observation."""
    weights: jax.Array  # (particle,)
    genealogy: Genealogy | None


class _Cloud(NamedTuple):
    state: PyTree
    log_weights: jax.Array  # their mean estimates the likelihood so far
    failed_at: jax.Array
    least_ess: jax.Array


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
) -> Filtered:
    """Filter the first ``steps`` steps, or all. ``params`` is what ``prior`` returns.

    Without a ``proposal`` this is the bootstrap filter. Without ``record``, memory does not grow with the steps.
    """
    series, count = jax.tree.map(jnp.asarray, series), method.particles
    seen = jnp.stack([mask.reshape(len(mask), -1).any(axis=1) for mask in series.mask.values()]).any(axis=0)
    keys = jax.random.split(key, (len(seen) + 1, 2))
    everyone = jnp.arange(count, dtype=jnp.int32)

    def move(step: Any, state: PyTree) -> Any:
        inputs = _at(series.inputs, step)
        steer = None if proposal is None else partial(proposal.steer, step, state)
        return sample_all(lambda one: model.transition(params, one, inputs), keys[step, 0], count, state, steer=steer)

    def correct(step: jax.Array, cloud: _Cloud) -> tuple[_Cloud, jax.Array]:
        fit = jax.vmap(lambda one: log_weight(model, params, one, _at(series, step)))(cloud.state)
        ahead = jnp.zeros(count) if proposal is None else proposal.look_ahead(step, cloud.state)
        return _select(cloud._replace(log_weights=cloud.log_weights + fit), ahead, step, keys[step, 1], method)

    def advance(step: jax.Array, carry: tuple[_Cloud, Any]) -> tuple[_Cloud, Any]:
        cloud, past = carry
        moved = move(step, cloud.state)
        state = _placed(jax.tree.map(lambda new, old: new.astype(old.dtype), moved.value, cloud.state), method)
        cloud = cloud._replace(state=state, log_weights=cloud.log_weights + moved.log_ratio)
        cloud, chosen = jax.lax.cond(seen[step], correct, lambda _, same: (same, everyone), step, cloud)
        if record:
            past = jax.tree.map(lambda all_, new: all_.at[step].set(new), past, (moved.sites, chosen))
        return cloud, past

    first = sample_all(
        lambda: settled(model, params, model.initial(params), _at(series.inputs, 0)),
        keys[-1, 0],
        count,
        steer=None if proposal is None else proposal.steer_first,
    )
    cloud = _Cloud(
        _placed(first.value, method), jnp.zeros(count) + first.log_ratio, jnp.int32(-1), jnp.zeros(()) + count
    )
    past = None
    if record:
        shapes = jax.eval_shape(move, 0, cloud.state).sites
        blank = jax.tree.map(lambda one: jnp.zeros((len(seen), *one.shape), one.dtype), shapes)
        past = blank, jnp.broadcast_to(everyone, (len(seen), count))
    cloud, past = jax.lax.fori_loop(0, len(seen) if steps is None else steps, advance, (cloud, past))
    weights, log_likelihood = resampling.normalise(or_impossible(cloud.log_weights))
    genealogy = None if past is None else Genealogy(first.sites, *past)
    return Filtered(log_likelihood, cloud.failed_at, cloud.least_ess, weights, genealogy)


def _select(cloud: _Cloud, ahead: jax.Array, step: Any, key: jax.Array, method: Method) -> tuple[_Cloud, jax.Array]:
    """Resample, if the weights call for it, in proportion to weight times ``exp(ahead)``."""
    count = method.particles
    weights, log_mean = resampling.normalise(or_impossible(cloud.log_weights + ahead))
    alive, ess = log_mean > -jnp.inf, resampling.effective_size(weights)
    cloud = cloud._replace(
        failed_at=jnp.where(~alive & (cloud.failed_at < 0), step, cloud.failed_at).astype(jnp.int32),
        least_ess=jnp.minimum(cloud.least_ess, ess * alive),
    )

    def resample() -> tuple[_Cloud, jax.Array]:
        chosen = resampling.SCHEMES[method.resampling](key, weights, count)
        state = jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="promise_in_bounds"), cloud.state)
        return cloud._replace(state=state, log_weights=log_mean - ahead[chosen]), chosen

    due = alive & (ess < method.ess_threshold * count)
    return jax.lax.cond(due, resample, lambda: (cloud, jnp.arange(count, dtype=jnp.int32)))


def _at(tree: PyTree, step: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[step], tree)


def _placed(state: PyTree, method: Method) -> PyTree:
    return state if method.sharding is None else jax.lax.with_sharding_constraint(state, method.sharding)

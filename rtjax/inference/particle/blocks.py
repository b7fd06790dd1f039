"""The block particle filter (Rebeschini and van Handel 2015), for many places that are weakly coupled.

All places move together, as in the model. Each block of places is then weighed by its own data alone, and resampled by
itself. The error no longer grows exponentially with the number of places. The price is a bias that more particles do
not remove: after each resampling the blocks are taken to be independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rtjax.errors import InputError
from rtjax.inference.particle import resampling
from rtjax.inference.particle.filtering import Judged, Method, has_data
from rtjax.inference.particle.propagation import or_impossible, sample_all
from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import as_typed, settled
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel


class BlockCloud(NamedTuple):
    """A block filter between two steps. The particles are equally weighted, along the first axis of ``state``."""

    state: PyTree
    params: PyTree
    steps_taken: Int[Array, ""]
    log_likelihood: Float[Array, ""]


class BlockFilter(NamedTuple):
    model: StateSpaceModel
    series: Series
    method: Method
    members: Float[Either, "place block"]
    """1 where a place is in a block."""

    def init(self, key: jax.Array, params: PyTree) -> BlockCloud:
        model, inputs = self.model, jax.tree.map(lambda leaf: leaf[0], self.series.inputs)
        first = sample_all(lambda: settled(model, params, model.initial(params), inputs), key, self.method.particles)
        require_no_terms(first.log_terms)
        return BlockCloud(first.value, params, jnp.int32(0), jnp.zeros(()))

    def step(self, keys: jax.Array, cloud: BlockCloud) -> tuple[BlockCloud, Judged]:
        """``keys`` has one to move with, and one to resample with."""
        (model, series, method, members), params, count = self, cloud.params, self.method.particles
        now, (places, blocks) = jax.tree.map(lambda leaf: leaf[cloud.steps_taken], series), members.shape
        moved = sample_all(lambda one: model.transition(params, one, now.inputs), keys[0], count, cloud.state)
        require_no_terms(moved.log_terms)

        def by_place(state: PyTree) -> jax.Array:
            seen = sites.observe(model, params, state, now.inputs, now.observed)
            require_no_terms(seen.log_terms)
            logs = {name: seen.sites[name].distribution.log_prob(seen.sites[name].value) for name in now.mask}
            if wrong := [name for name, own in logs.items() if own.shape != (places,)]:
                raise InputError(f"A block filter needs each place's own density, which the site {wrong[0]!r} lacks.")
            return or_impossible(
                sum((jnp.where(now.mask[name], own, 0.0) for name, own in logs.items()), jnp.zeros(()))
            )

        def correct(state: PyTree) -> tuple[PyTree, Judged]:
            home = jnp.argmax(members, axis=1)
            logs = jax.ops.segment_sum(jax.vmap(by_place)(state).T, home, blocks)
            weights, log_means = jax.vmap(resampling.normalise)(logs)
            scheme = resampling.SCHEMES[method.resampling]

            def choose(key: jax.Array, weights: jax.Array) -> jax.Array:
                # Left in order, copies in one block would stand beside copies in another, and tie the two together.
                chosen, places = scheme(key, weights, count), randomness.uniforms(randomness.branch(key, 0), (count,))
                return jax.lax.sort((places.astype(jnp.float32), chosen), num_keys=1)[1]

            chosen = jax.vmap(choose)(randomness.branches(keys[1], (blocks,)), weights)[home].T
            state = jax.tree.map(lambda leaf: _taken(leaf, chosen), state)
            return state, Judged(log_means, jax.vmap(resampling.effective_size)(weights))

        unseen = Judged(jnp.zeros(blocks), jnp.zeros(blocks) + count)
        state, judged = jax.lax.cond(
            has_data(now), correct, lambda same: (same, unseen), as_typed(moved.value, cloud.state)
        )
        total = cloud.log_likelihood + judged.log_likelihood.sum()
        return BlockCloud(state, params, cloud.steps_taken + 1, total), judged


def _taken(leaf: jax.Array, chosen: Int[Array, "particle place"]) -> jax.Array:
    places = chosen.shape[1]
    if leaf.shape[1:].count(places) != 1:
        raise InputError(
            f"A block filter needs every part of the state to have one axis of the {places} places, but one has the "
            f"shape {leaf.shape[1:]}. Keep a value for each place, and read the time from day.time."
        )
    shape = [len(leaf), *(size if size == places else 1 for size in leaf.shape[1:])]
    return jnp.take_along_axis(leaf, chosen.reshape(shape), axis=0, mode="promise_in_bounds")


def require_no_terms(log_terms: dict[str, jax.Array]) -> None:
    if log_terms:
        raise InputError(
            f"A block filter cannot tell to which place {next(iter(log_terms))!r} belongs. Give it as a column of data."
        )


def members_of(blocks: object, labels: tuple[str, ...]) -> np.ndarray:
    """From a number of neighbours in each block, or from lists of the places' labels."""
    if len(labels) < 2:
        raise InputError("A block filter needs your own model, whose observed sites have a value for each group.")
    if isinstance(blocks, int | np.integer) and not isinstance(blocks, bool) and blocks >= 1:
        home = np.arange(len(labels)) // blocks
        return np.eye(home[-1] + 1)[home]
    lists = blocks if isinstance(blocks, list | tuple) and all(isinstance(own, list | tuple) for own in blocks) else ()
    named = [list(map(str, own)) for own in lists if own]
    if sorted(name for own in named for name in own) != sorted(labels):
        raise InputError(
            f"blocks cannot be {blocks!r:.60}. Give the number of places in each block, or lists in which each of "
            f"these stands once: {', '.join(labels)}."
        )
    return np.array([[name in own for own in named] for name in labels], float)

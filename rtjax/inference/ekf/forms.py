"""A model as a Gaussian system: each draw is its mean plus noise, and Jacobians in state and noise give F and Q."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rtjax.inference.ekf import paths
from rtjax.inference.gaussian import kalman
from rtjax.inference.gaussian.flat import Fill, Flat
from rtjax.inference.gaussian.kalman import Gaussian, Score
from rtjax.inference.gaussian.system import Records
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree, Series
from rtjax.statespace.randomness import normals


class Details(NamedTuple):
    predicted: Gaussian
    jacobian: jax.Array  # F
    score: Score


@dataclass(frozen=True)
class _Form:
    flat: Flat
    smooth: bool
    substeps: int = 1

    def start(self, model: Any, params: PyTree) -> Gaussian:
        raise NotImplementedError

    def move(self, model: Any, params: PyTree, vector: jax.Array, noise: jax.Array, inputs: Any) -> jax.Array:
        raise NotImplementedError

    def predict(self, model: Any, params: PyTree, belief: Gaussian, inputs: Any) -> tuple[Gaussian, jax.Array]:
        move = partial(self.move, model, params, inputs=inputs)
        return kalman.linearised(move, belief, self.flat.transition.noise)

    def ahead(self, model: Any, params: PyTree, point: jax.Array, inputs: PyTree, key: jax.Array) -> jax.Array:
        return self.move(model, params, point, normals(key, (self.flat.transition.noise,)), inputs)

    def condense(self, before: Gaussian, beliefs: Gaussian, details: Details) -> Records:
        return paths.daily_links(before, beliefs, details.predicted, details.jacobian, self.substeps, self.smooth)

    def sample(
        self, model: Any, params: PyTree, records: Records, days: Either, count: int, key: jax.Array | None
    ) -> jax.Array:
        return paths.sample(None if self.smooth else self.start(model, params), records, days, count, key)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Direct(_Form):
    """The textbook filter, for a ``Subdaily`` model. A point is the state at a day's end, then the day's mean."""

    def start(self, model: Any, params: PyTree) -> Gaussian:
        def first(_: jax.Array, noise: jax.Array) -> jax.Array:
            return self.flat.pack(sites.call(model.initial, params, draw=Fill(noise=noise)).value)[1]

        return kalman.linearised(first, Gaussian(jnp.zeros(1), jnp.zeros((1, 1))), self.flat.initial.noise)[0]

    def move(self, model: Any, params: PyTree, vector: jax.Array, noise: jax.Array, inputs: Any) -> jax.Array:
        moved = sites.call(model.transition, params, self.flat.unpack(vector), inputs, draw=Fill(noise=noise))
        return self.flat.pack(moved.value)[1]

    def step(self, model: Any, params: PyTree, belief: Gaussian, now: Series) -> tuple[Gaussian, Details]:
        predicted, jacobian = self.predict(model, params, belief, now.inputs)
        belief, score = kalman.update(predicted, lambda x: self.see(model, params, x, now), now, iterate=False)
        mean = self.flat.pack(model.bounded(self.flat.unpack(belief.mean)))[1]
        return belief._replace(mean=mean), Details(predicted, jacobian, score)

    def see(self, model: Any, params: PyTree, point: jax.Array, now: Series) -> sites.Call:
        at_end, over_day = (
            sites.observe(model, params, self.flat.unpack(vector), now.inputs, now.observed)
            for vector in (point, point[-self.flat.size :])
        )
        return at_end._replace(outputs=at_end.outputs | {name: over_day.outputs[name] for name in model.averaged})


class Steps(NamedTuple):
    """The inputs of ``Lagged``."""

    number: Any
    before: PyTree
    now: PyTree


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lagged(_Form):
    """For any model: the vector is the state before a step, then the step's noise.

    So the iterated update linearises ``transition`` afresh as well, and every deterministic site is an exact function
    of a point. On the first step the noise of ``initial`` stands in the place of the state.
    """

    @property
    def width(self) -> int:
        return max(self.flat.size, self.flat.initial.noise)

    def start(self, model: Any, params: PyTree) -> Gaussian:
        size = self.width + self.flat.transition.noise
        return Gaussian(jnp.zeros(size), jnp.eye(size))

    def _taken(self, model: Any, params: PyTree, vector: jax.Array, inputs: PyTree, first: jax.Array) -> sites.Call:
        initial = self.flat.pack(sites.call(model.initial, params, draw=Fill(noise=vector)).value)[1]
        state = self.flat.unpack(jnp.where(first, initial, vector[: self.flat.size]))
        return sites.call(model.transition, params, state, inputs, draw=Fill(noise=vector[self.width :]))

    def move(self, model: Any, params: PyTree, vector: jax.Array, noise: jax.Array, inputs: Steps) -> jax.Array:
        state = self.flat.pack(self._taken(model, params, vector, inputs.before, inputs.number == 1).value)[1]
        state = jnp.pad(state, (0, self.width - len(state)))
        return jnp.concatenate([jnp.where(inputs.number == 0, vector[: self.width], state), noise])

    def step(self, model: Any, params: PyTree, belief: Gaussian, now: Series) -> tuple[Gaussian, Details]:
        predicted, jacobian = self.predict(model, params, belief, now.inputs)
        belief, score = kalman.update(predicted, lambda x: self.see(model, params, x, now), now, iterate=True)
        return belief, Details(predicted, jacobian, score)

    def see(self, model: Any, params: PyTree, point: jax.Array, now: Series) -> sites.Call:
        moved = self._taken(model, params, point, now.inputs.now, now.inputs.number == 0)
        seen = sites.observe(model, params, moved.value, now.inputs.now, now.observed)
        return seen._replace(outputs=moved.outputs | seen.outputs)

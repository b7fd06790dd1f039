"""Algorithm 1 of Gaglione et al. (2020), in log weights.

Pruning looks only at weights, so it comes first here, and only the Gaussians that stay are moved.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from rtjax.core.pytrees import pytree
from rtjax.inference import importance
from rtjax.inference.gaussian import kalman
from rtjax.inference.gaussian.flat import Fill, Flat
from rtjax.inference.gaussian.kalman import Gaussian, Score
from rtjax.inference.gaussian.roots import cholesky_root
from rtjax.inference.gaussian.system import Records
from rtjax.inference.mixture.regimes import NEVER, Regimes
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.filter_forms import Chains, InitialMixture, offers
from rtjax.statespace.protocol import PyTree, Series
from rtjax.statespace.randomness import branch, normals, uniforms


class Belief(NamedTuple):
    """The vector is the state's, then the deterministic sites of ``transition``."""

    log_weight: jax.Array  # (component, regime), of both together
    mean: jax.Array  # (component, regime, n)
    covariance: jax.Array  # (component, regime, n, n)


class Details(NamedTuple):
    score: Score


@pytree
@dataclass(frozen=True)
class Switching:
    """A point is a vector, then its regime."""

    regimes: Regimes
    flat: Flat
    components: int = field(metadata={"static": True})
    moments: str = field(metadata={"static": True})
    substeps: ClassVar[int] = 1

    @property
    def size(self) -> int:
        return self.flat.size + sum(math.prod(shape) for _, shape in self.flat.outputs)

    def start(self, model: Any, params: PyTree) -> Belief:
        def one(outcome: jax.Array) -> tuple[jax.Array, ...]:
            def first(_: jax.Array, noise: jax.Array) -> jax.Array:
                vector = self.flat.pack(sites.call(model.initial, params, draw=Fill(outcome, noise)).value)[1]
                return jnp.pad(vector, (0, self.size - len(vector)))

            sites.call(model.initial, params, draw=(fill := Fill(outcome)))
            return fill.log_prob, *self._through(
                first, Gaussian(jnp.zeros(1), jnp.zeros((1, 1))), self.flat.initial.noise
            )

        log_prob, *gaussian = jax.vmap(one)(self.regimes.first)
        if offers(model, InitialMixture):
            means, covariance = model.first_components(params, self.components)
            weights = jnp.where(self.regimes.possible_first, jnp.maximum(log_prob, NEVER), NEVER)
            shape = (self.components, len(weights))
            return Belief(
                jnp.broadcast_to(weights - math.log(self.components), shape),
                jnp.broadcast_to(means[:, None], (*shape, self.size)),
                jnp.broadcast_to(covariance, (*shape, *covariance.shape)),
            )
        used = (jnp.arange(self.components)[:, None] == 0) & self.regimes.possible_first
        copies = (jnp.broadcast_to(x, (self.components, *x.shape)) for x in gaussian)
        return Belief(jnp.where(used, jnp.maximum(log_prob, NEVER), NEVER), *copies)

    def step(self, model: Any, params: PyTree, belief: Belief, now: Series) -> tuple[Belief, Details]:
        regimes, columns = self.regimes, jnp.arange(len(self.regimes.values))
        of_regime = logsumexp(belief.log_weight, axis=0)
        moves = regimes.log_prob
        if not offers(model, Chains):
            centres = jnp.sum(jax.nn.softmax(belief.log_weight, axis=0)[..., None] * belief.mean, axis=0)
            moves = moves + self._log_probs(model, params, centres, now.inputs)
        # Equation 25, pruned; what is kept takes on the whole probability of its regime (lines 23 and 37).
        candidates = (belief.log_weight[:, regimes.source] + moves).reshape(-1, len(columns))
        best = _heaviest(candidates, self.components)
        component, move = jnp.divmod(best, len(moves))
        source, kept = regimes.source[move, columns], candidates[best, columns]
        kept = kept - logsumexp(kept, axis=0) + logsumexp(of_regime[regimes.source] + moves, axis=0)

        def one(before: Gaussian, regime: jax.Array, outcome: jax.Array, reached: jax.Array) -> tuple[Gaussian, Score]:
            def see(vector: jax.Array) -> sites.Call:
                return sites.observe(model, params, self.flat.unpack(vector, reached), now.inputs, now.observed)

            predicted = self.predict(model, params, before, regime, outcome, now.inputs)
            return kalman.update(predicted, see, now, iterate=not self.flat.normal_data)

        before = Gaussian(belief.mean[component, source], belief.covariance[component, source])
        after, score = jax.vmap(jax.vmap(one), (0, 0, 0, None))(
            before, regimes.values[source], regimes.outcome[move, columns], regimes.values
        )
        # A Gaussian that has broken down drops out, and leaves its numbers from before, which are finite.
        sound = jnp.isfinite(score.log_likelihood)
        joint = jnp.where(sound, jnp.maximum(kept + score.log_likelihood, NEVER), NEVER)
        total = logsumexp(joint)
        surprise = jnp.sum(jnp.where(sound, jnp.exp(joint - total) * score.surprise, 0.0))
        mean = jnp.where(sound[..., None], after.mean, before.mean)
        covariance = jnp.where(sound[..., None, None], after.covariance, before.covariance)
        return Belief(joint - total, mean, covariance), Details(
            Score(jnp.where(total > NEVER / 2, total, jnp.nan), surprise)
        )

    def predict(
        self, model: Any, params: PyTree, before: Gaussian, regime: jax.Array, outcome: jax.Array, inputs: PyTree
    ) -> Gaussian:
        """Equation 34: one Gaussian through one move."""
        size = self.flat.size
        before = Gaussian(before.mean[:size], before.covariance[:size, :size])
        if self.moments == "exact":
            return Gaussian(*model.moments(params, self.flat.unpack(before.mean, regime), before.covariance, inputs))

        def move(vector: jax.Array, noise: jax.Array) -> jax.Array:
            return self._taken(model, params, self.flat.unpack(vector, regime), inputs, Fill(outcome, noise))[1]

        return self._through(move, before, self.flat.transition.noise)

    def _through(self, move: kalman.Move, before: Gaussian, noise_size: int) -> Gaussian:
        if self.moments == "unscented":
            return kalman.unscented(move, before, noise_size)
        return kalman.linearised(move, before, noise_size)[0]

    def _taken(self, model: Any, params: PyTree, state: PyTree, inputs: PyTree, fill: Fill) -> tuple[jax.Array, ...]:
        moved = sites.call(model.transition, params, state, inputs, draw=fill)
        regime, vector = self.flat.pack(moved.value)
        return regime, jnp.concatenate([vector, *(moved.outputs[name].ravel() for name, _ in self.flat.outputs)])

    def _log_probs(self, model: Any, params: PyTree, centres: jax.Array, inputs: PyTree) -> jax.Array:
        """Of each move (move, regime), at the mean of the regime that it comes from."""

        def one(source: jax.Array, outcome: jax.Array) -> jax.Array:
            state = self.flat.unpack(centres[source], self.regimes.values[source])
            sites.call(model.transition, params, state, inputs, draw=(fill := Fill(outcome)))
            return jnp.fmax(fill.log_prob, NEVER)

        return jax.vmap(jax.vmap(one))(self.regimes.source, self.regimes.outcome)

    def see(self, model: Any, params: PyTree, point: jax.Array, now: Series) -> sites.Call:
        seen = sites.observe(model, params, self.flat.unpack(point, point[self.size :]), now.inputs, now.observed)
        outputs, rest = {}, point[self.flat.size :]
        for name, shape in self.flat.outputs:
            outputs[name], rest = rest[: math.prod(shape)].reshape(shape), rest[math.prod(shape) :]
        return seen._replace(outputs=outputs | seen.outputs)

    def ahead(self, model: Any, params: PyTree, point: jax.Array, inputs: PyTree, key: jax.Array) -> jax.Array:
        fill = Fill(branch(key, 0), normals(branch(key, 1), (self.flat.transition.noise,)))
        regime, vector = self._taken(model, params, self.flat.unpack(point, point[self.size :]), inputs, fill)
        return jnp.concatenate([vector, regime])

    def condense(self, before: Belief, beliefs: Any, details: Details) -> Records:
        """For each regime: its probability, and the moments of its mixture."""
        share = jax.nn.softmax(beliefs.log_weight, axis=1)[..., None]
        mean = jnp.sum(share * beliefs.mean, axis=1)
        apart = beliefs.mean - mean[:, None]
        covariance = jnp.sum(share[..., None] * (beliefs.covariance + apart[..., None] * apart[..., None, :]), axis=1)
        return {"probability": jnp.exp(beliefs.log_weight).sum(axis=1), "mean": mean, "covariance": covariance}

    def sample(
        self, model: Any, params: PyTree, records: Records, days: Either, count: int, key: jax.Array | None
    ) -> jax.Array:
        """Each day on its own. Regimes are taken at evenly spaced quantiles, so their means carry next to no noise."""
        assert key is not None, "only Subdaily models ask for the estimate alone"
        for_order, for_places, for_noise = (branch(key, use) for use in range(3))
        # Each day turns one random order by a random amount, which spares it a sort.
        order = jnp.argsort(uniforms(for_order, (count,)))

        def day(today: tuple[jax.Array, Records]) -> jax.Array:
            number, record = today
            offset, turn = uniforms(branch(for_places, number), (2,))
            chosen = importance.systematic(offset, record["probability"], count)
            chosen = chosen[jnp.roll(order, (turn * count).astype(int))]
            white = normals(branch(for_noise, number), (count, 1, self.size))
            noise = jnp.sum(cholesky_root(record["covariance"])[chosen] * white, axis=-1)
            return jnp.hstack([record["mean"][chosen] + noise, self.regimes.values[chosen]])

        return jax.lax.map(day, (jnp.arange(len(records["mean"])), records))


def _heaviest(log_weights: jax.Array, count: int) -> jax.Array:
    """The rows of the ``count`` largest values in each column, largest first: (count, column). None may exceed 1.

    The bits of a positive float sort as an integer's. With the row in the lowest of them, each pick is one plain
    minimum, which on a CPU is several times faster than ``top_k`` or ``argmax`` in float64.
    """
    low = 2 ** len(log_weights).bit_length() - 1
    whole = np.dtype(f"int{8 * log_weights.dtype.itemsize}")
    rows = jnp.arange(len(log_weights), dtype=whole)[:, None]
    keys = jax.lax.bitcast_convert_type(1 - log_weights, whole) & ~low | rows

    def pick(last: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        found = jnp.where(keys > last, keys, np.iinfo(whole).max).min(axis=0)
        return found, found & low

    return jax.lax.scan(pick, jnp.zeros_like(keys[0]), length=count, unroll=count <= 8)[1]

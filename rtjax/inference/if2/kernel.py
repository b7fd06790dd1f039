"""One iteration of IF2 (Ionides, Nguyen, Atchade, Stoev and King 2015): a filter whose particles carry parameters.

The parameters take a small random step after each observation. The particles at the end of one pass, the *swarm*,
start the next pass. As the steps shrink, the swarm gathers at a maximum of the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Int
from numpyro.distributions import Distribution

from rtjax.core.pytrees import pytree
from rtjax.inference.particle import resampling
from rtjax.inference.particle.filtering import Cloud, Filter, Method, has_data
from rtjax.inference.particle.propagation import or_impossible, reweighed, sample_all
from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.drawing import settled
from rtjax.statespace.parameters import Unconstrained
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

_LOST = 40.0  # taken off the log likelihood where no particle explains a row, so that the search can go on


@pytree
@dataclass(frozen=True)
class Carrier:
    """The same model, with the unconstrained vector of its free parameters as the first part of its state."""

    model: StateSpaceModel
    held: dict[str, Either]

    def at(self, vector: jax.Array, *, density: bool = False) -> tuple[sites.Call, jax.Array]:
        """The model's ``prior`` at ``vector``, and the vector's log density."""
        free = Unconstrained(vector, density=density)

        def draw(name: str, distribution: Distribution) -> jax.Array:
            return self.held[name] if name in self.held else free(name, distribution)

        return sites.call(self.model.prior, draw=draw), free.log_prior

    def prior(self) -> None:
        return None

    def initial(self, vector: jax.Array) -> PyTree:
        prior = self.at(vector)[0]
        sites.restate(prior.log_terms)
        return vector, self.model.initial(prior.value)

    def transition(self, _: None, state: PyTree, inputs: PyTree) -> PyTree:
        return state[0], self.model.transition(self.at(state[0])[0].value, state[1], inputs)

    def observe(self, _: None, state: PyTree, inputs: PyTree) -> None:
        self.model.observe(self.at(state[0])[0].value, state[1], inputs)


class StepSizes(NamedTuple):
    """The sizes of the random steps."""

    first: ArrayLike
    """Before the pass: a root (parameter, parameter) of the covariance."""
    later: ArrayLike
    """After each observation: standard deviations (parameter,)."""


class Info(NamedTuple):
    log_likelihood: jax.Array
    """Of the perturbed model. With no steps and a swarm at one point, it is the usual estimate there."""
    lost: jax.Array
    """The number of rows that no particle explained."""


def step(
    key: jax.Array,
    swarm: jax.Array,
    carrier: Carrier,
    series: Series,
    length: Int[Either, ""],
    steps: StepSizes,
    with_prior: bool,
) -> tuple[jax.Array, Info]:
    """One pass over ``length`` steps, from a swarm (particle, parameter). ``with_prior`` seeks the posterior's mode."""
    count, inputs = len(swarm), jax.tree.map(lambda leaf: leaf[0], series.inputs)
    kernel = Filter(carrier, series, Method(count, ess_threshold=1.0), fitted=length)
    keys = randomness.branches(key, (len(jax.tree.leaves(series.mask)[0]) + 1, 3))

    def advance(index: jax.Array, carry: tuple[Cloud, jax.Array]) -> tuple[Cloud, jax.Array]:
        before, lost = carry
        cloud = kernel.step(keys[index + 1, :2], before._replace(steps_taken=jnp.int32(index)))[0]

        def perturb() -> tuple[Cloud, jax.Array]:
            vectors = cloud.state[0] + steps.later * randomness.normals(keys[index + 1, 2], swarm.shape)
            failed, state = cloud.failed_at >= 0, (vectors, cloud.state[1])
            log_weights = jnp.where(failed, before.log_weights - _LOST, cloud.log_weights)
            return cloud._replace(state=state, log_weights=log_weights, failed_at=jnp.int32(-1)), lost + failed

        return jax.lax.cond(has_data(jax.tree.map(lambda leaf: leaf[index], series)), perturb, lambda: (cloud, lost))

    swarm = swarm + randomness.normals(keys[0, 2], swarm.shape) @ jnp.transpose(steps.first)
    first = sample_all(lambda vector: settled(carrier, None, carrier.initial(vector), inputs), keys[0, 0], count, swarm)
    log_weights = jnp.zeros(count)
    if with_prior:
        log_weights = or_impossible(jax.vmap(lambda vector: carrier.at(vector, density=True)[1])(swarm))
    log_weights = reweighed(log_weights, first.log_terms)
    cloud = Cloud(first.value, log_weights, None, jnp.int32(0), jnp.int32(-1), jnp.zeros(()) + count)
    cloud, lost = jax.lax.fori_loop(0, length, advance, (cloud, jnp.int32(0)))
    return cloud.state[0][resampling.systematic(keys[0, 1], cloud.weights, count)], Info(cloud.log_likelihood, lost)

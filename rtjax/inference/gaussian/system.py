"""What the shared driver asks of a filter, and the kernels that it makes of one."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.inference.gaussian.flat import Flat, moments_of
from rtjax.statespace import sites
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

Arrays = dict[str, np.ndarray]


class System(Protocol):
    """A filter for one model, as a pytree. A *belief* is a NamedTuple of arrays, and a *point* is one draw of it."""

    @property
    def flat(self) -> Flat: ...

    @property
    def substeps(self) -> int:
        """Steps for each reported day."""

    def start(self, model: StateSpaceModel, params: PyTree) -> Any:
        """The belief before the first step."""

    def step(self, model: StateSpaceModel, params: PyTree, belief: PyTree, now: Series) -> tuple[Any, Any]:
        """The next belief, and the step's details, with its ``Score`` as ``score``."""

    def see(self, model: StateSpaceModel, params: PyTree, point: jax.Array, now: Series) -> sites.Call:
        """The sites of ``observe`` at a point, with all outputs."""

    def ahead(
        self, model: StateSpaceModel, params: PyTree, point: jax.Array, inputs: PyTree, key: jax.Array
    ) -> jax.Array:
        """A point one step later, drawn from the model itself."""

    def condense(self, before: PyTree, beliefs: PyTree, details: PyTree) -> Arrays:
        """On the host: what ``sample`` needs of each day. It may depend on that day's steps and ``before`` alone."""

    def sample(self, start: PyTree, records: Arrays, count: int, rng: np.random.Generator | None) -> np.ndarray:
        """On the host: points (count, day, size). Without ``rng``, the estimate itself."""


@jax.jit
def first_belief(system: System, model: StateSpaceModel, theta: jax.Array) -> Any:
    return system.start(model, system.flat.params(model, theta))


@jax.jit
def filter_steps(system: System, model: StateSpaceModel, theta: jax.Array, belief: PyTree, series: Series) -> Any:
    """The belief after each step of ``series``, and each step's details."""
    params = system.flat.params(model, theta)

    def step(belief: PyTree, now: Series) -> tuple[Any, Any]:
        belief, details = system.step(model, params, belief, now)
        return belief, (belief, details)

    return jax.lax.scan(step, belief, series)[1]


@jax.jit
def log_likelihoods(system: System, model: StateSpaceModel, thetas: jax.Array, series: Series) -> jax.Array:
    """The filter's log likelihood at each of ``thetas`` (batch, parameter)."""
    informative = sum(mask.reshape(len(mask), -1).sum(axis=1) for mask in series.mask.values()) > 0

    def one(theta: jax.Array) -> jax.Array:
        _, details = filter_steps(system, model, theta, first_belief(system, model, theta), series)
        return jnp.where(informative, details.score.log_likelihood, 0.0).sum()

    return jax.vmap(one)(thetas)


@jax.jit
def forecast(
    system: System, model: StateSpaceModel, theta: jax.Array, points: jax.Array, inputs: PyTree, key: jax.Array
) -> jax.Array:
    """Points (draw, size), carried through the steps of ``inputs``: (draw, step, size)."""
    params = system.flat.params(model, theta)

    def step(carry: tuple[jax.Array, jax.Array], today: PyTree) -> tuple[Any, jax.Array]:
        key, own = jax.random.split(carry[1])
        point = system.ahead(model, params, carry[0], today, own)
        return (point, key), point

    return jax.vmap(lambda *start: jax.lax.scan(step, start, inputs)[1])(points, jax.random.split(key, len(points)))


@jax.jit
def evaluate(system: System, model: StateSpaceModel, theta: jax.Array, points: jax.Array, series: Series) -> Any:
    """At points (draw, day, size): the outputs, the data's distributions, and whether the model allows the point."""
    params = system.flat.params(model, theta)

    def one(point: jax.Array, now: Series) -> Any:
        call = system.see(model, params, point, now)
        allowed = [jnp.isfinite(value).all() for value in call.outputs.values()]
        for name, site in call.sites.items():
            mean, variance = moments_of(name, site.distribution)
            least = 0.0 if site.distribution.support.is_discrete else -jnp.inf
            allowed.append((jnp.isfinite(mean) & (mean >= least) & (variance >= 0)).all())
        return call.outputs, {name: site.distribution for name, site in call.sites.items()}, jnp.stack(allowed).all()

    return jax.vmap(jax.vmap(one), in_axes=(0, None))(points, series)

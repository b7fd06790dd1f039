"""From a filter's records to draws of all that is reported, through the forecast."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rtjax.inference.gaussian.flat import moments_of
from rtjax.inference.gaussian.system import Records, Task
from rtjax.inference.outcomes import Draw
from rtjax.statespace.protocol import PyTree, Series
from rtjax.statespace.randomness import branch, branches, uniforms

Points = Float[Array, "day draw size"]


class Faults(NamedTuple):
    broken: Bool[Array, "*filter day"]
    """The filter's numbers are not finite."""
    excluded: Bool[Array, "*filter day"]
    """The model allows none of the draws."""


def drawn(
    task: Task, theta: jax.Array, records: Records, key: jax.Array, count: int, forecasts: bool
) -> tuple[Draw, Faults]:
    """By (draw, day), without parameters. Unless it ``forecasts``, the days after the fitted ones hold anything."""
    params, (for_points, for_forecast, for_donors) = task.params(theta), (branch(key, use) for use in range(3))
    points = task.system.sample(task.model, params, records, task.fitted_days, count, for_points)
    if forecasts:
        points = _with_forecast(task, params, points, for_forecast)
    outputs, data, allowed = _evaluated(task, params, points)
    allowed |= jnp.arange(task.length) >= task.total_days
    outputs, data = _only_allowed((outputs, data), allowed, for_donors)
    return Draw({}, outputs, data), Faults(broken_days(records), ~allowed.any(axis=0))


def estimate(task: Task, records: Records) -> dict[str, Float[Array, " day"]]:
    """The outputs at the filter's own estimate, for a model without static parameters."""
    params = task.params(jnp.zeros(0))
    points = task.system.sample(task.model, params, records, task.fitted_days, 1, None)
    return {name: values[0] for name, values in _evaluated(task, params, points)[0].items()}


def broken_days(records: Records) -> Bool[Array, " day"]:
    return ~jnp.stack([jnp.isfinite(own).reshape(len(own), -1).all(axis=1) for own in records.values()]).all(axis=0)


def _with_forecast(task: Task, params: PyTree, points: Points, key: jax.Array) -> Points:
    def day(last: jax.Array, today: tuple[jax.Array, jax.Array, PyTree]) -> tuple[jax.Array, jax.Array]:
        number, filtered, inputs = today

        def ahead() -> jax.Array:
            keys = branches(branch(key, number), (len(last),))
            return jax.vmap(lambda point, own: task.system.ahead(task.model, params, point, inputs, own))(last, keys)

        new = jax.lax.cond((number >= task.fitted_days) & (number < task.total_days), ahead, lambda: filtered)
        return new, new

    return jax.lax.scan(day, points[0], (jnp.arange(task.length), points, task.series.inputs))[1]


def _evaluated(task: Task, params: PyTree, points: Points) -> Any:
    """By (draw, day): the outputs, the data's distributions, and whether the model allows the point."""

    def one(point: jax.Array, now: Series) -> Any:
        call = task.system.see(task.model, params, point, now)
        allowed = [jnp.isfinite(value).all() for value in call.outputs.values()]
        for name, site in call.sites.items():
            mean, variance = moments_of(name, site.distribution)
            least = 0.0 if site.distribution.support.is_discrete else -jnp.inf
            allowed.append((jnp.isfinite(mean) & (mean >= least) & (variance >= 0)).all())
        return call.outputs, {name: site.distribution for name, site in call.sites.items()}, jnp.stack(allowed).all()

    each = task.system.substeps
    ends = jax.tree.map(lambda leaf: leaf[each - 1 :: each], task.series)
    return jax.vmap(jax.vmap(one), in_axes=(1, None))(points, ends)


def _only_allowed(draws: PyTree, allowed: Bool[Array, "draw day"], key: jax.Array) -> PyTree:
    """A Gaussian reaches states that the model rules out, such as a negative count: cut those off, day by day."""
    (count, days), (leaves, tree) = allowed.shape, jax.tree.flatten(draws)

    def donors(day: jax.Array, allowed: jax.Array) -> jax.Array:
        running = jnp.cumsum(allowed)
        ranks = uniforms(branch(key, day), (count,)) * running[-1]
        return jnp.where(allowed, jnp.arange(count), jnp.minimum(jnp.searchsorted(running, ranks, "right"), count - 1))

    def replaced() -> list[jax.Array]:
        chosen = jax.vmap(donors, (0, 1), 1)(jnp.arange(days), allowed)
        return [leaf[chosen, jnp.arange(days)] for leaf in leaves]

    return jax.tree.unflatten(tree, jax.lax.cond(allowed.all(), lambda: leaves, replaced))

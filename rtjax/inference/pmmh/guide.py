"""A proposal for models driven by continuous noise, which steers each particle through the data that lie ahead.

The model is linearised about a path. A backward recursion then gives, for each step, the Gaussian distribution of the
noise given the state and all later data, and the likelihood of those data as a quadratic form in the state. The
filter draws from the former, resamples by the latter, and weights by the exact model (the psi-auxiliary filter of
Vihola, Helske and Franks). For a linear-Gaussian model one particle gives the exact likelihood.

A state's *coordinates* are its numbers, with the log taken of each ``History``, followed by a 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints

from rtjax.inference import parallel
from rtjax.statespace import randomness, sites
from rtjax.statespace.arrays import either
from rtjax.statespace.drawing import FromNoise, rehearse, settled
from rtjax.statespace.protocol import History, PyTree, Series, StateSpaceModel, is_history

_MOST_NUMBERS = 12  # in a state and its noise; the recursion costs their cube


class Path(NamedTuple):
    first_noise: jax.Array  # (noise of initial,)
    noise: jax.Array  # (step, noise)
    coordinates: jax.Array  # (step + 1, coordinate)


class Guide(NamedTuple):
    """A panel is upper triangular in the noise, and ``panel @ (noise, coordinates)`` is standard normal."""

    first_panel: jax.Array  # (noise of initial, noise of initial + 1)
    panels: jax.Array  # (step, noise, noise + coordinate)
    costs: jax.Array  # (step, coordinate, coordinate): -2 log likelihood of the data after the step

    def steer_first(self, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _steer(self.first_panel, [1.0], noise)

    def steer(self, step: jax.Array, state: PyTree, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _steer(self.panels[step], _columns(state), noise)

    def look_ahead(self, step: jax.Array, state: PyTree) -> jax.Array:
        columns, cost = _columns(state), self.costs[step]
        return -0.5 * _dot(columns, [_dot(row, columns) for row in cost])


def obstacle(model: StateSpaceModel, series: Series) -> str | None:
    """Why this model cannot be guided, if it cannot."""
    now = jax.tree.map(lambda leaf: leaf[0], series)
    params = rehearse(model.prior)[0].value
    first, start = rehearse(lambda params: settled(model, params, model.initial(params), now.inputs), params)
    step = rehearse(model.transition, params, first.value, now.inputs)[1]
    leaves = jax.tree.leaves(first.value)
    if not (start.smooth and step.smooth and step.used):
        return "its noise is not made of continuous sites with a quantile function, such as Normal"
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        return "its state is not all floats"
    if sum(leaf.size for leaf in leaves) + max(start.used, step.used) > _MOST_NUMBERS:
        return f"its state and noise have more than {_MOST_NUMBERS} numbers"
    try:
        jax.eval_shape(lambda given, state: _misfit(model, given, state, now, False), params, first.value)
    except NotImplementedError:
        return "its observed sites have no mean and variance"
    return None


def idle(model: StateSpaceModel, series: Series, params: PyTree) -> tuple[Guide, Path]:
    """The guide that leaves the noise as it is, and a path of zeros."""
    length, inputs = len(jax.tree.leaves(series.mask)[0]), jax.tree.map(lambda leaf: leaf[0], series.inputs)
    first, start = rehearse(lambda: settled(model, params, model.initial(params), inputs))
    noise = rehearse(model.transition, params, first.value, inputs)[1].used
    size = sum(leaf.size for leaf in jax.tree.leaves(first.value)) + 1
    panels = jnp.tile(jnp.eye(noise, noise + size), (length, 1, 1))
    guide = Guide(jnp.eye(start.used, start.used + 1), panels, jnp.zeros((length, size, size)))
    return guide, Path(jnp.zeros(start.used), jnp.zeros((length, noise)), jnp.zeros((length + 1, size)))


def build(
    model: StateSpaceModel, series: Series, steps: Any, params: PyTree, path: Path, far: Any
) -> tuple[Guide, Any]:
    """The guide from one Gauss-Newton step about ``path``, and the sum of squares that it expects at its centre.

    If it does not exist, the idle guide takes its place.
    """
    start, step, to_state = _maps(model, series, params, path)

    def linearise(now: Series, noise: jax.Array, before: jax.Array, after: jax.Array) -> tuple[jax.Array, jax.Array]:
        moves = _affine(lambda x: step(now, x[: len(noise)], x[len(noise) :]), jnp.append(noise, before[:-1]))

        def predict(x: jax.Array) -> tuple[jax.Array, Any]:
            linked, *others = _misfit(model, params, to_state(x), now, far)
            return linked, others

        slopes, (root, residual) = jax.jacfwd(predict, has_aux=True)(after[:-1])
        rows = jnp.column_stack([slopes, -_product(slopes, after[:-1, None])[:, 0] - residual])
        return moves, jnp.where(root[:, None] > 0, root[:, None] * rows, 0.0)

    moves, rows = jax.vmap(linearise)(series, path.noise, path.coordinates[:-1], path.coordinates[1:])
    # A stack goes back from the end of its longest. Steps beyond a series' own leave the guide idle.
    fitted, last = (jnp.arange(len(moves)) < steps)[:, None, None], parallel.largest(jnp.asarray(steps))
    moves, rows = jnp.where(fitted, moves, 0.0), jnp.where(fitted, rows, 0.0)

    def back(done: jax.Array, carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        (cost, panels, costs), t = carry, last - 1 - done
        panel, earlier = _eliminate(moves[t], cost + _product(rows[t].T, rows[t]), path.noise.shape[1])
        return earlier, panels.at[t].set(panel), costs.at[t].set(cost)

    nothing = idle(model, series, params)[0]
    cost, panels, costs = jax.lax.fori_loop(0, last, back, (nothing.costs[0], nothing.panels, nothing.costs))
    first_panel, least = _eliminate(_affine(start, path.first_noise), cost, len(path.first_noise))
    guide = Guide(first_panel, panels, costs)
    exists = jnp.isfinite(sum(leaf.sum() for leaf in guide))
    return either(exists, guide, nothing), least[0, 0]


def follow(
    model: StateSpaceModel,
    series: Series,
    steps: Any,
    params: PyTree,
    path: Path,
    guide: Guide,
    stride: jax.Array,
    far: Any,
) -> tuple[Path, jax.Array]:
    """The path that goes ``stride`` of the way from ``path`` to the guide's centre, and its sum of squares."""
    start, step, to_state = _maps(model, series, params, path)

    def noise_of(panel: jax.Array, old: jax.Array, coordinates: Any) -> jax.Array:
        white = (1 - stride) * jnp.sum(panel * old, axis=1)
        return _steer(panel, list(coordinates), white[:, None])[0][:, 0]

    def forward(coordinates: jax.Array, slices: tuple[Series, jax.Array, jax.Array]) -> tuple[jax.Array, Any]:
        noise = noise_of(*slices[1:], coordinates)
        coordinates = jnp.append(step(slices[0], noise, coordinates[:-1]), 1.0)
        return coordinates, (noise, coordinates)

    first_noise = noise_of(guide.first_panel, jnp.append(path.first_noise, 1.0), [1.0])
    first, old = jnp.append(start(first_noise), 1.0), jnp.hstack([path.noise, path.coordinates[:-1]])
    noise, later = jax.lax.scan(forward, first, (series, guide.panels, old))[1]
    _, root, residual = jax.vmap(lambda now, x: _misfit(model, params, to_state(x[:-1]), now, far))(series, later)
    noise = jnp.where(jnp.arange(len(noise))[:, None] < steps, noise, 0.0)
    squares = sum(jnp.sum(part**2) for part in (first_noise, noise, root * residual))
    return Path(first_noise, noise, jnp.vstack([first, later])), jnp.asarray(squares)


def _maps(model: StateSpaceModel, series: Series, params: PyTree, path: Path) -> tuple[Callable, Callable, Callable]:
    """``initial`` and ``transition`` as functions of noise and coordinates without their 1, and the way to a state."""
    inputs = jax.tree.map(lambda leaf: leaf[0], series.inputs)

    def first_state(noise: jax.Array) -> PyTree:
        return settled(model, params, sites.call(model.initial, params, draw=FromNoise(noise)).value, inputs)

    def flat(state: PyTree) -> jax.Array:
        return ravel_pytree(_on_histories(jnp.log, state))[0]

    def to_state(x: jax.Array) -> PyTree:
        return _on_histories(jnp.exp, unravel(x))

    def step(now: Series, noise: jax.Array, x: jax.Array) -> jax.Array:
        return flat(sites.call(model.transition, params, to_state(x), now.inputs, draw=FromNoise(noise)).value)

    unravel = ravel_pytree(first_state(path.first_noise))[1]
    return lambda noise: flat(first_state(noise)), step, to_state


def _misfit(model: StateSpaceModel, params: PyTree, state: PyTree, now: Series, far: Any) -> list[jax.Array]:
    """For each observed number: its mean, on the log scale if it is positive; one over its sd there; the residual.

    When ``far`` from the data, the model's own variance means little, and a rough one that ignores the state is used.
    """
    found, rows = sites.observe(model, params, state, now.inputs, now.observed).sites, []
    for name, mask in now.mask.items():
        distribution, value = found[name].distribution, found[name].value
        mean, sd = distribution.mean, jnp.sqrt(distribution.variance)
        support = getattr(distribution.support, "base_constraint", distribution.support)
        if support.is_discrete or support is constraints.positive:
            # A precise count gets the log ratio, which never overshoots; a noisy one the score, which is unbiased.
            near = jnp.log((value + 3 * sd) / (mean + 3 * sd)) * (1 + 3 * sd / mean)
            root = jnp.where(far, jax.lax.rsqrt(0.02 + 1 / (value + 0.5)), mean / sd)
            row = jnp.log(mean), root, jnp.where(far, jnp.log((value + 0.5) / mean), near)
        else:
            row = mean, 1 / sd, value - mean
        rows.append([jnp.ravel(jnp.where(mask, part, 0.0)) for part in row])
    return [jnp.concatenate(parts) for parts in zip(*rows, strict=True)]


def _affine(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
    """The matrix that takes (x, 1) to (function(x), 1), near ``point``."""
    slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    rows = jnp.column_stack([slopes, value - jnp.sum(slopes * point, axis=1)])
    return jnp.vstack([rows, jnp.eye(1, len(point) + 1, len(point))])


def _eliminate(moves: jax.Array, cost: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Pull ``cost`` back through a step and integrate out its ``count`` normals: their panel, and the cost left."""
    joint = _product(moves.T, _product(cost, moves)) + jnp.diag(jnp.arange(moves.shape[1]) < count)
    rows = []
    for i in range(count):
        rows.append(joint[i] * jax.lax.rsqrt(joint[i, i]))
        joint -= rows[-1][:, None] * rows[-1]
    return jnp.stack(rows) if rows else joint[:0], joint[count:, count:]


def _steer(panel: jax.Array, columns: list[Any], white: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve for the noise (count, particle), last element first; and the log of its prior over its proposal."""
    count, known = len(panel), list(columns)
    for i in reversed(range(count)):
        known.insert(0, (white[i] - _dot(panel[i, i + 1 :], known)) / panel[i, i])
    noise = jnp.stack(known[:count]) if count else white
    log_volume = jnp.log(jnp.diagonal(panel)).sum()
    return noise, sum(white[i] ** 2 - noise[i] ** 2 for i in range(count)) / 2 - log_volume


def _columns(state: PyTree) -> list[Any]:
    """The coordinates of all particles, as one vector each."""
    leaves = jax.tree.leaves(_on_histories(randomness.log, state))
    return [*(column for leaf in leaves for column in leaf.reshape(len(leaf), -1).T), 1.0]


def _on_histories(function: Callable[[jax.Array], jax.Array], state: PyTree) -> PyTree:
    def one(part: Any) -> Any:
        return History(function(part.values)) if isinstance(part, History) else part

    return jax.tree.map(one, state, is_leaf=is_history)


def _dot(row: Any, columns: list[Any]) -> Any:
    return sum(row[i] * column for i, column in enumerate(columns))


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product of tiny matrices, written out so that it fuses: a batched ``@`` costs more than its work."""
    return sum(left[:, i, None] * right[i] for i in range(len(right)))  # type: ignore[return-value]

"""The particle engines in float32, and the checks that refuse it where its rounding would change the answer.

The log density of a count y is a small difference of terms near y log y, so its error grows with the count.
``inference/float32_error.py`` measures that.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpyro.distributions import Distribution

from rtjax.core.settings import setting
from rtjax.errors import InputError
from rtjax.inference import parallel
from rtjax.inference.outcomes import Draw
from rtjax.statespace import sites
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import Problem, Series, StateSpaceModel

Precision = Literal["float64", "float32"]

LARGEST_COUNT = 10_000
LARGEST_STATE = 2**24  # beyond it float32 has no room for every whole number
LARGEST_ERROR = 0.03  # of one step's log density

_PROBED = 64  # draws, at which that error is measured
_NUDGE = 2e-6  # some twenty roundings, and far too little for a log density to bend
_FIX = 'Set engine.precision=float64, or for rtjax.kernels call jax.config.update("jax_enable_x64", True) first.'

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Rounding(NamedTuple):
    state: Float[Either, ""]
    """The largest number in the first state, or the model's ``population``."""
    counts: dict[str, Float[Either, " step"]]
    """By discrete site: the largest that was observed."""
    errors: dict[str, Float[Either, " step"]]
    """Likewise: the root mean square error of the log density, at a fit's draws."""


def precision_setting() -> Any:
    return setting("float64", help="Or float32, in which most GPUs are faster. It is refused for large counts.")


@contextmanager
def using(precision: Precision) -> Iterator[None]:
    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        yield


def exact_products(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """By default a GPU multiplies matrices of float32 to only three digits."""

    @wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return call


def require_small(problem: Problem) -> None:
    """Before a fit in float32, refuse what can be told from the problem alone, unless that is traced."""
    if _is_single() and not parallel.is_traced(problem):
        with jax.ensure_compile_time_eval():
            refuse(problem, jax.device_get(_sizes(problem.dynamics, problem.series)))


def measure(problem: Problem, draw: Draw) -> Rounding | None:
    """After a fit. None in float64."""
    return _measure(problem.dynamics, problem.series, draw.observed) if _is_single() else None


def is_harmless(found: Rounding | None) -> Bool[Either, ""]:
    if found is None:
        return np.True_
    counts = [(largest <= LARGEST_COUNT).all() for largest in found.counts.values()]
    errors = [(error <= LARGEST_ERROR).all() for error in found.errors.values()]
    return jnp.array([found.state <= LARGEST_STATE, *counts, *errors]).all()


def refuse(problem: Problem, found: Rounding | None) -> None:
    """Raise ``InputError`` unless it ``is_harmless``."""
    if found is None:
        return

    def named(name: str, step: int) -> str:
        return f"{found.counts[name][step]:,.0f} of {name} on {problem.calendar.label(problem.days[step])}"

    for name, counts in found.counts.items():
        if not counts.max() <= LARGEST_COUNT:
            where = named(name, counts.argmax())
            raise InputError(f"The count {where} is too large for float32, whose limit is {LARGEST_COUNT:,}. {_FIX}")
    if found.state > LARGEST_STATE:
        raise InputError(
            f"The model's population or first state holds {found.state:,.0f}, which is too large for float32: it "
            f"counts single people only up to {LARGEST_STATE:,}. {_FIX}"
        )
    for name, errors in found.errors.items():
        if not errors.max() <= LARGEST_ERROR:
            raise InputError(
                f"In float32 the log density of the count {named(name, errors.argmax())} is wrong by about "
                f"{errors.max():.2g}, as its distribution has too large a total or concentration. {_FIX}"
            )


def _is_single() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float32)


def _sizes(model: StateSpaceModel, series: Series) -> Rounding:
    params = sites.call(model.prior, draw=sites.placeholder).value
    state = sites.call(model.initial, params, draw=sites.placeholder).value
    discrete: list[str] = []

    def look(state: Any, now: Series) -> None:
        moved = sites.call(model.transition, params, state, now.inputs, draw=sites.placeholder).value
        seen = sites.observe(model, params, moved, now.inputs, now.observed).sites
        discrete.extend(name for name in now.mask if seen[name].distribution.support.is_discrete)

    jax.eval_shape(look, state, jax.tree.map(lambda leaf: leaf[0], series))
    numbers = [leaf for leaf in jax.tree.leaves((state, getattr(model, "population", None))) if _is_number(leaf)]
    every = jnp.abs(jnp.concatenate([jnp.zeros(1), *(jnp.asarray(leaf, float).ravel() for leaf in numbers)]))
    counts = {name: jnp.where(series.mask[name].T, series.observed[name].T, 0.0).T for name in discrete}
    largest = {name: values.reshape(len(values), -1).max(axis=1) for name, values in counts.items()}
    return Rounding(jnp.where(jnp.isfinite(every), every, 0.0).max(), largest, {})


def _is_number(leaf: object) -> bool:
    """A model may keep a table or a function under the name ``population``."""
    return isinstance(leaf, int | float | np.ndarray | np.number | jax.Array) and jnp.issubdtype(
        jnp.result_type(leaf), jnp.number
    )


@parallel.kernel
def _measure(model: StateSpaceModel, series: Series, observed: dict[str, Distribution]) -> Rounding:
    """A log density at three evenly spaced, close values of its parameters lies on a line, but for its rounding."""
    sizes = _sizes(model, series)

    def of_step(distribution: Distribution, value: jax.Array, mask: jax.Array) -> jax.Array:
        def nudged(factor: jax.Array) -> jax.Array:
            return jnp.where(mask, jax.tree.map(lambda leaf: leaf * factor, distribution).log_prob(value), 0.0)

        logs = jax.vmap(nudged)(1 - _NUDGE * jnp.arange(3))

        bend = logs[0] - 2 * logs[1] + logs[2]
        return jnp.sum(bend**2 / 6, where=jnp.isfinite(bend))

    def probed(leaf: jax.Array) -> jax.Array:
        draws = jax.lax.collapse(leaf, 0, 2)
        return draws[:: -(-len(draws) // _PROBED)]

    def of_site(name: str) -> jax.Array:
        by_draw = jax.vmap(jax.vmap(of_step), (0, None, None))
        return jnp.sqrt(by_draw(jax.tree.map(probed, observed[name]), series.observed[name], series.mask[name]).mean(0))

    return sizes._replace(errors={name: of_site(name) for name in sizes.counts})

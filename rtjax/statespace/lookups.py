"""Arrays that a model looks up by ``day.index``, found in its traced step.

JAX answers a lookup beyond an array's end with the last value, and says nothing. This follows the index through the
program for every step at once, to see which lookups are too far, and whether their values are then used.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from rtjax.statespace.protocol import PyTree

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


class Lookup(NamedTuple):
    """The arrays have an entry for each index that was tried."""

    length: int
    constant: bool
    """Whether the array is the user's own data, and no parameter or state."""
    last: np.ndarray
    """The furthest place that is read."""
    used: np.ndarray


class _Value(NamedTuple):
    compute: Callable[[], Any] | None = None
    """Gives the value, if the index and constants settle it."""
    by_index: bool = False
    """If so, ``compute`` gives a first axis more."""
    sources: dict[int, np.ndarray] = {}
    """For each lookup that it comes from: at which indices."""


def find(step: Callable[..., PyTree], indices: np.ndarray, *others: PyTree) -> list[Lookup]:
    """The lookups in ``step(index, *others)``."""
    traced, walk = jax.make_jaxpr(step)(indices[0], *others), _Walk(len(indices))
    inputs = [_Value(lambda: indices, True)] + [_Value()] * (len(traced.jaxpr.invars) - 1)
    reached = _sources(walk.program(traced, inputs))
    return [lookup._replace(used=reached[place]) for place, lookup in enumerate(walk.found) if place in reached]


class _Walk:
    def __init__(self, count: int) -> None:
        self.always, self.found = np.ones(count, bool), list[Lookup]()

    def program(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        constants = [_constant(value) for value in getattr(program, "consts", ())]
        program = getattr(program, "jaxpr", program)
        known = dict(zip(program.constvars, constants, strict=False)) | dict(zip(program.invars, inputs, strict=True))

        def read(var: Any) -> _Value:
            return _constant(var.val) if isinstance(var, Literal) else known.get(var, _Value())

        for equation in program.eqns:
            known.update(
                zip(equation.outvars, self.equation(equation, [read(v) for v in equation.invars]), strict=True)
            )
        return [read(var) for var in program.outvars]

    def equation(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name, indexed, count = equation.primitive.name, any(value.by_index for value in inputs), len(equation.outvars)
        inner = [p for p in jax.tree.leaves(equation.params) if isinstance(p, Jaxpr | ClosedJaxpr)]
        if name in _CALLS and len(inner) == 1:
            return self.program(inner[0], inputs)
        if inner:
            return [_Value(sources=self._within(equation, inner, inputs))] * count
        sources = _sources(self._guarded(name, equation, inputs))
        if name in ("dynamic_slice", "gather") and any(value.by_index for value in inputs[1:]):
            sources = sources | self._lookup(equation, inputs)
        if name == "concatenate" and indexed:  # the parts of one index, of which others may be unknown
            shapes: list[Any] = [var.aval for var in equation.invars]
            inputs = [
                v if v.compute else _constant(np.zeros(s.shape, s.dtype)) for v, s in zip(inputs, shapes, strict=True)
            ]  # type: ignore[attr-defined]
        if count > 1 or not all(value.compute for value in inputs):
            return [_Value(sources=sources)] * count

        @cache
        def compute() -> Any:
            def apply(*values: Any) -> Any:
                return equation.primitive.bind(*values, **equation.params)

            axes = [0 if value.by_index else None for value in inputs]
            return (jax.vmap(apply, axes) if indexed else apply)(*(value.compute() for value in inputs))  # type: ignore[misc]

        return [_Value(None if equation.primitive.multiple_results else compute, indexed, sources)]

    def _within(self, equation: JaxprEqn, inner: list[Any], inputs: list[_Value]) -> dict[int, np.ndarray]:
        """A loop or a choice of branches. Its operands are the last of the equation's."""
        results = list(inputs)
        for branch, program in enumerate(inner if any(value.by_index for value in inputs) else ()):
            wanted = getattr(program, "jaxpr", program).invars
            given = list(zip(inputs, equation.invars, strict=True))[len(inputs) - len(wanted) :]
            own = [v if a.aval.shape == b.aval.shape else _Value() for (v, a), b in zip(given, wanted, strict=False)]  # type: ignore[attr-defined]
            taken = (
                self._flags(inputs[0]) == branch if equation.primitive.name == "cond" and inputs[0].by_index else True
            )
            results += [_only(value, taken) for value in self.program(program, own)] if len(own) == len(wanted) else []
        return _sources(results)

    def _guarded(self, name: str, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """A value is not used where ``jnp.where`` takes the other, or where a test of the index multiplies it by 0."""
        if name == "select_n" and inputs[0].by_index and inputs[0].compute and _sources(inputs[1:]):
            choice = np.asarray(inputs[0].compute()).reshape(len(self.always), -1)
            return [inputs[0], *(_only(v, (choice == case).any(axis=1)) for case, v in enumerate(inputs[1:]))]
        for guard, other in (inputs, inputs[::-1]) if name == "mul" else ():
            if guard.by_index and guard.compute and other.sources and not guard.sources:
                return [_only(other, self._flags(guard) != 0)]
        return inputs

    def _flags(self, value: _Value) -> np.ndarray:
        assert value.compute is not None
        return np.abs(np.asarray(value.compute(), float)).reshape(len(self.always), -1).max(axis=1)

    def _lookup(self, equation: JaxprEqn, inputs: list[_Value]) -> dict[int, np.ndarray]:
        shape, sizes = equation.invars[0].aval.shape, equation.params["slice_sizes"]  # type: ignore[attr-defined]
        starts = {axis: v.compute() for axis, v in enumerate(inputs[1:]) if v.by_index and v.compute}
        if equation.primitive.name == "gather":
            if not starts or equation.params["mode"] == jax.lax.GatherScatterMode.CLIP:
                return {}
            axes = equation.params["dimension_numbers"].start_index_map
            starts = {axis: np.asarray(starts[0])[..., place] for place, axis in enumerate(axes)}
        new = {}
        for axis, start in starts.items():
            last = np.asarray(start).reshape(len(self.always), -1).max(axis=1) + sizes[axis] - 1
            if np.ptp(last):
                new[len(self.found)] = self.always
                self.found.append(Lookup(shape[axis], bool(inputs[0].compute), last, self.always))
        return new


def _constant(value: Any) -> _Value:
    return _Value(lambda: jnp.asarray(value))


def _only(value: _Value, where: Any) -> _Value:
    return value._replace(sources={place: at & where for place, at in value.sources.items()})


def _sources(values: Sequence[_Value]) -> dict[int, np.ndarray]:
    merged: dict[int, np.ndarray] = {}
    for value in values:
        merged |= {place: at | merged.get(place, False) for place, at in value.sources.items()}
    return merged

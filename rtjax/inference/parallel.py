"""Spread independent work over the cores and devices that there are."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any, TypeVar

import jax

from rtjax.core import devices
from rtjax.statespace.protocol import PyTree

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_tracing = threading.RLock()


def in_turn(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For a function that threads may trace. NumPyro has one stack of handlers, so they must take turns."""

    @wraps(function)
    def call(*args: Any) -> _Result:
        with _tracing:
            return function(*args)

    return call


def kernel(function: Callable[..., Any]) -> Any:
    """``jax.jit``, for functions that threads call.

    On a CPU it uses the widest vectors that there are. JAX allows that only outside any other ``jit``.
    """
    traced = in_turn(function)

    @cache
    def compiled(nested: bool) -> Any:
        return jax.jit(traced, compiler_options=None if nested else _wide_vectors())

    return wraps(function)(lambda *args: compiled(is_traced(args))(*args))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf comes from a surrounding ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@cache
def _wide_vectors() -> dict[str, Any]:
    """The option, if this release of XLA knows it. By default it leaves half of an AVX-512 register empty."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def workers(tasks: int) -> int:
    """How many of so many tasks run at the same time."""
    found = devices.available()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(tasks, max(cores, len(found)) if found[0].platform == "cpu" else len(found)), 1)


def spread(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """The results in order. Item i runs on a thread, in float64, with device i (cyclically) as its default."""
    found = devices.available()

    def run(index: int) -> _Result:
        # Both settings belong to a thread. Naming a device that is the default anyway would only compile again.
        with jax.enable_x64(True), jax.default_device(found[index % len(found)] if len(found) > 1 else chosen):
            return function(items[index])

    chosen = jax.default_device.value
    pool = ThreadPoolExecutor(workers(len(items)))
    try:
        yield from pool.map(run, range(len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def on_cores(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """``spread`` for many short tasks. With several devices they run in turn, since each device would compile again."""
    if len(devices.available()) > 1 or workers(len(items)) == 1:
        return list(map(function, items))
    return list(spread(function, items))


def particle_sharding(particles: int) -> jax.sharding.Sharding | None:
    """Divides the particle axis among all devices; None if there is only one, or they cannot have equal shares."""
    found = devices.available()
    if len(found) < 2 or particles % len(found):
        return None
    return jax.sharding.NamedSharding(jax.sharding.Mesh(found, ("particle",)), jax.sharding.PartitionSpec("particle"))

"""Spread independent work over the cores and devices that there are."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from rtjax.core import devices
from rtjax.statespace.protocol import PyTree

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Show = Callable[[int], None] | None
"""It is told how many rows are done."""
_tracing = threading.RLock()

_WIDE_VECTORS = (("xla_cpu_prefer_vector_width", 512),)
_QUICK_TO_COMPILE = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))


def in_turn(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For a function that threads may trace. NumPyro has one stack of handlers, so they must take turns."""

    @wraps(function)
    def call(*args: Any) -> _Result:
        with _tracing:
            return function(*args)

    return call


def kernel(function: Callable[..., Any]) -> Any:
    """``jax.jit``, for functions that threads call.

    On a CPU it uses the widest vectors that there are: by default XLA leaves half of an AVX-512 register empty. JAX
    allows such options only outside any other ``jit``.
    """
    return _compiled(function, _WIDE_VECTORS)


def chore(function: Callable[..., Any]) -> Any:
    """Likewise, for light work, where it is the time to compile that counts."""
    return _compiled(function, _QUICK_TO_COMPILE)


def stepping(function: Callable[..., Any]) -> Any:
    """Likewise, for long loops of small operations: quick to compile, but optimised in full."""
    return _compiled(function, _QUICK_TO_COMPILE[:1])


def _compiled(function: Callable[..., Any], options: tuple[tuple[str, Any], ...]) -> Any:
    traced = in_turn(function)

    @cache
    def compiled(nested: bool) -> Any:
        return jax.jit(traced, compiler_options=None if nested else known(options))

    return wraps(function)(lambda *args: compiled(is_traced(args))(*args))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf comes from a surrounding ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of XLA's options that this release of it has."""
    return dict(options if _are_known(*options) else filter(_are_known, options))


@cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def workers(tasks: int) -> int:
    """How many of so many tasks run at the same time."""
    found = devices.available()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(tasks, max(cores, len(found)) if found[0].platform == "cpu" else len(found)), 1)


def spread(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """The results in order. Item i runs on a thread, with device i (cyclically) as its default."""
    found = devices.available()

    def run(index: int) -> _Result:
        # These settings belong to a thread. Naming a device that is the default anyway would only compile again.
        device = found[index % len(found)] if len(found) > 1 else chosen
        with jax.enable_x64(wide), jax.default_matmul_precision(products), jax.default_device(device):
            return function(items[index])

    chosen, wide, products = jax.default_device.value, jax.enable_x64.value, jax.default_matmul_precision.value
    pool = ThreadPoolExecutor(workers(len(items)))
    try:
        yield from pool.map(run, range(len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def each(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Over the first axis, as a pure function: at once on an accelerator, and on a CPU in turn, which is quicker."""
    return jax.lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


def on_cpu() -> bool:
    return bool(devices.available()[0].platform == "cpu")


def by_row(function: Callable[[PyTree, PyTree], PyTree], *, light: bool = False) -> Callable[..., PyTree]:
    """From ``function(given, row)``, one of ``(given, rows, most, show=None)`` for under a trace and on the host.

    At ``most`` so many rows go into a call. On the host the calls are spread over the cores or devices. Their compiled
    code is the same however the rows are divided, and so are the results. ``light`` work is compiled as a ``chore``.
    """
    one = jax.jit(in_turn(function))

    @(chore if light else kernel)
    def some(given: PyTree, rows: PyTree, count: jax.Array) -> PyTree:
        if not on_cpu():
            return jax.vmap(one, (None, 0))(given, rows)

        def add(index: jax.Array, done: PyTree) -> PyTree:
            new = one(given, jax.tree.map(lambda leaf: leaf[index], rows))
            return jax.tree.map(lambda past, leaf: past.at[index].set(leaf), done, new)

        shapes = jax.eval_shape(one, given, jax.tree.map(lambda leaf: leaf[0], rows))
        blank = jax.tree.map(lambda leaf: jnp.zeros((_rows_in(rows), *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, count, add, blank)

    def over(given: PyTree, rows: PyTree, most: int, show: Show = None) -> PyTree:
        if is_traced((given, rows)):
            return jax.lax.map(partial(one, given), rows, batch_size=None if on_cpu() else most)
        (given, rows), total = jax.device_get((given, rows)), _rows_in(rows)
        share = min(most, -(-total // workers(total)))

        def call(first: int) -> PyTree:
            count, taken = min(share, total - first), np.arange(first, first + (most if on_cpu() else share)) % total
            found = some(given, jax.tree.map(lambda leaf: leaf[taken], rows), np.int32(count))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

        parts = []
        for part in spread(call, range(0, total, share)):
            parts.append(part)
            if show:
                show(min(len(parts) * share, total))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    return over


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """``function`` of the rows as (batch, ``size``, ...), with its results by row again. Repeats fill the last one."""
    count = _rows_in(rows)
    filled = np.arange(-(-count // size) * size).reshape(-1, size) % count
    found = function(jax.tree.map(lambda leaf: leaf[filled], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(filled.size, *leaf.shape[2:])[:count], found)


def _rows_in(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


@custom_vmap
def largest(value: jax.Array) -> jax.Array:
    """The value itself; under ``vmap``, the largest of the batch.

    A loop whose bound differs within a batch copies its whole state at every turn, and ``cond`` runs both branches.
    """
    return value


@largest.def_vmap
def _of_batch(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return largest(value.max(axis=0) if batched[0] else value), False


def when(wanted: jax.Array, change: Callable[[_Item], _Item], state: _Item) -> _Item:
    """``change(state)`` if it is ``wanted``. Under ``vmap`` it costs nothing unless one of the batch wants it."""

    def changed() -> _Item:
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old).astype(old.dtype), change(state), state)

    return jax.lax.cond(largest(wanted), changed, lambda: state)


def particle_sharding(particles: int) -> jax.sharding.Sharding | None:
    """Divides the particle axis among all devices; None if there is only one, or they cannot have equal shares."""
    found = devices.available()
    if len(found) < 2 or particles % len(found):
        return None
    return jax.sharding.NamedSharding(jax.sharding.Mesh(found, ("particle",)), jax.sharding.PartitionSpec("particle"))

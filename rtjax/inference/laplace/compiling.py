"""``jit`` for kernels that loop over days and do little work on each."""

import threading
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import TypeVar

import jax

from rtjax.inference.kept_programs import kept
from rtjax.inference.parallel import in_turn, is_traced, known

R = TypeVar("R")

_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),  # the older code generator compiles such loops in half the time
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # that library's calls cost more than such small sums
    # JAX 0.10 would drop the barriers before it fuses loops. And a loop that reads a row of a large table would be
    # taken for a large loop, and handed to several threads on each day.
    ("xla_disable_hlo_passes", "cse_barrier_expander,cpu-parallel-task-assigner"),
)


def kernel(function: Callable[..., R], donated: tuple[int, ...] = ()) -> Callable[..., R]:
    """Compiled when the host calls it, which may not use the ``donated`` arguments again. Within ``jit``, as it is."""
    compiled = cache(lambda: jax.jit(in_turn(kept(function)), donate_argnums=donated, compiler_options=known(_OPTIONS)))
    starting = threading.Lock()

    @wraps(function)
    def call(*args: object) -> R:
        if is_traced(args):
            return function(*args)
        with starting:  # or two threads would both compile it. A call returns before the work is done.
            return compiled()(*args)

    return call


def updating(*donated: int) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """``kernel``, for a function that returns a changed copy of these arguments."""
    return partial(kernel, donated=donated)

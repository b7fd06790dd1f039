"""``jit`` for kernels that loop over days and do little work on each."""

from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

import jax

from rtjax.inference.kept_programs import kept
from rtjax.inference.parallel import in_turn

R = TypeVar("R")

_LOOP_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, bool] | None:
    """XLA's older CPU code generator compiles such loops in half the time, and they run faster. Some XLAs lack it."""
    try:
        jax.jit(lambda: 0, compiler_options=_LOOP_EMITTERS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _LOOP_EMITTERS


def kernel(function: Callable[..., R]) -> Callable[..., R]:
    """``jax.jit`` for calls from the host. Within another transformation, call the result's ``__wrapped__``."""
    compiled = cache(lambda: jax.jit(in_turn(kept(function)), compiler_options=_options()))

    @wraps(function)
    def call(*args: object) -> R:
        return compiled()(*args)

    return call

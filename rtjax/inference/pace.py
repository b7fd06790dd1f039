"""How an engine's stages are run, so that its pure fit and its ``run`` are one function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtjax.contracts.components import Run
from rtjax.inference.stretches import Loop, State
from rtjax.statespace.protocol import PyTree


class Pace(NamedTuple):
    """Without a ``run``, each stage is traced whole. With one, the host calls it piece by piece."""

    run: Run | None = None

    def loop(self, loop: Loop[State], given: PyTree, state: State) -> State:
        return loop.whole(given, state) if self.run is None else loop.in_stretches(given, state, self.run)

    def parts(self, task: str, part: Callable[[PyTree, Any], PyTree], given: PyTree, count: int) -> PyTree:
        """``part(given, index)`` for each index below ``count``, joined along the first axis of each leaf."""
        if self.run is None:
            stacked = jax.lax.map(lambda index: part(given, index), jnp.arange(count))
            return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stacked)
        parts = []
        for index in np.arange(count):
            self.run.progress(task, int(index), count)
            parts.append(jax.device_get(part(given, index)))
        self.run.progress(task, count, count)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

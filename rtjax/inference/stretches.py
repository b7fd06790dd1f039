"""A long loop of an engine. A pure fit runs it whole; ``rtjax.fit`` runs it one stretch a call.

Between two stretches the host shows progress, hears Ctrl-C, and keeps a checkpoint from which a later run goes on to
the same result.
"""

import hashlib
import io
import os
import time
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from rtjax.contracts.components import Run
from rtjax.errors import InputError
from rtjax.inference.parallel import in_turn
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree

State = TypeVar("State")

_MOST_TIME = 0.02  # the share of a run that goes to saving it


class Loop(NamedTuple, Generic[State]):
    """A state is a pytree of plain arrays, whose shapes never change. Keep keys in what is given."""

    task: str
    """Its name on a progress bar."""
    advance: Callable[[PyTree, State], State]
    """One stretch, from what is given and the state. It is compiled already, as by ``parallel.kernel``."""
    progress: Callable[[State], tuple[Either, Either]]
    """The units done and the units in all; the loop ends when they are equal. It only reads fields of the state."""

    def whole(self, given: PyTree, state: State) -> State:
        """As a pure function."""
        return jax.lax.while_loop(self._goes_on, lambda state: self.advance(given, state), state)

    def in_stretches(self, given: PyTree, state: State, run: Run) -> State:
        """On the host."""
        checkpoint = Checkpoint(run.checkpoints, self, given, state)
        state = checkpoint.load()
        while True:
            done, total = map(int, self.progress(state))
            run.progress(self.task, min(done, total), total)
            if done >= total:
                return state
            state = self.advance(given, state)
            checkpoint.save(state)

    def _goes_on(self, state: State) -> jax.Array:
        done, total = self.progress(state)
        return done < total


class Checkpoint(Generic[State]):
    """The file is named after the loop's inputs, and holds a hash of its code, so no other run's is ever used."""

    def __init__(self, folder: Path | None, loop: Loop[State], given: PyTree, first: State) -> None:
        self.first, self.due = first, 0.0
        self.path = folder and folder / f"{_digest(loop.task, jax.tree.leaves((given, first)))}.npz"

        @cache
        def code() -> str:
            """The traced program shows a change in a user's model, its constants included, as well as one of ours."""
            return _digest(jax.jit(in_turn(lambda *args: loop.advance(*args))).lower(given, first).as_text(), [])

        self.code = code

    def load(self) -> State:
        """The first state, unless there is a whole file of this run."""
        leaves, tree = jax.tree.flatten(self.first)
        if self.path is None:
            return self.first
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as arrays:
                if arrays["code"] != self.code():
                    return self.first
                return jax.device_put(jax.tree.unflatten(tree, [arrays[f"arr_{i}"] for i in range(len(leaves))]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return self.first

    def save(self, state: State) -> None:
        """Replace the file in one step, unless that was done too recently to be worth the time."""
        if self.path is None or time.monotonic() < self.due:
            return
        code, leaves = self.code(), jax.block_until_ready(jax.tree.leaves(state))
        partial, started = self.path.with_suffix(f".{os.getpid()}.part"), time.monotonic()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, *leaves, code=code)
            partial.replace(self.path)
        except OSError as error:
            raise InputError(
                f"A checkpoint cannot be written in {self.path.parent}: {error.strerror}. Make room there, or choose "
                "another folder."
            ) from None
        self.due = started + (time.monotonic() - started) / _MOST_TIME


def _digest(text: str, leaves: list[Either]) -> str:
    digest = hashlib.sha256(text.encode())
    for leaf in leaves:
        is_key = hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()[:20]

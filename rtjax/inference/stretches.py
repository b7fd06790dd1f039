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
from rtjax.inference.parallel import in_turn, spread
from rtjax.statespace.arrays import Either
from rtjax.statespace.protocol import PyTree

State = TypeVar("State")

_MOST_TIME = 0.02  # the share of a run that goes to saving it
_WORTH_SAVING = 30.0  # seconds, before which a few independent calls are sooner made again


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
        checkpoint = Checkpoint(run.checkpoints, self.task, (given, state), _code_of(self.advance, given, state))
        if (saved := checkpoint.load(lambda: state)) is not None:
            state = jax.device_put(saved)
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


def independent(
    task: str, function: Callable[..., State], given: PyTree, seeds: np.ndarray, run: Run, *, in_threads: bool = True
) -> State:
    """The compiled ``function(given, seed)`` for each seed, stacked. A call is a stretch, and they run on all cores."""
    code, started = _code_of(function, given, seeds[0]), time.monotonic()

    def one(seed: np.ndarray) -> State:
        checkpoint = Checkpoint(run.checkpoints, task, (given, seed), code)
        result = checkpoint.load(lambda: jax.eval_shape(function, given, seed))
        if result is None:
            result = jax.device_get(function(given, seed))
            if time.monotonic() - started >= _WORTH_SAVING:
                checkpoint.save(result)
        return result

    results: list[State] = []
    run.progress(task, 0, len(seeds))
    for result in spread(one, list(seeds)) if in_threads else map(one, seeds):
        results.append(result)
        run.progress(task, len(results), len(seeds))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _code_of(function: Callable[..., PyTree], *args: PyTree) -> Callable[[], str]:
    """The traced program shows a change in a user's model, its constants included, as well as one of ours."""
    return cache(lambda: _digest(jax.jit(in_turn(lambda *own: function(*own))).lower(*args).as_text(), []))


class Checkpoint:
    """The file is named after a task and its inputs, and holds a hash of its code, so no other run's is ever used."""

    def __init__(self, folder: Path | None, task: str, inputs: PyTree, code: Callable[[], str]) -> None:
        self.path = folder and folder / f"{_digest(task, jax.tree.leaves(inputs))}.npz"
        self.code, self.due = code, 0.0

    def load(self, like: Callable[[], State]) -> State | None:
        """NumPy arrays in the tree that ``like`` gives, if there is a whole file of this run."""
        if self.path is None:
            return None
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as arrays:
                if arrays["code"] != self.code():
                    return None
                leaves, tree = jax.tree.flatten(like())
                return jax.tree.unflatten(tree, [arrays[f"arr_{i}"] for i in range(len(leaves))])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, state: PyTree) -> None:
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

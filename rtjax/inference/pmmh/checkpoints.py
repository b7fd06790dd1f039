"""All that a run has done, in one file from which it goes on to the same result."""

import hashlib
import io
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import rtjax
from rtjax.errors import InputError
from rtjax.inference.pmmh import guide
from rtjax.inference.pmmh.chains import Moves, Position, Proposals
from rtjax.inference.pmmh.mixture import Mixture
from rtjax.inference.pmmh.references import References

_MOST_TIME = 0.02  # the share of a run that goes to saving it


class State(NamedTuple):
    particles: int
    references: References | None
    variance: float
    proposals: Proposals
    positions: Position
    segments: int = 0
    moves: Moves | None = None
    """Of the warm-up, and then of the sampling alone."""


_NESTED: dict[Any, dict[str, Any]] = {
    State: {"references": References, "proposals": Proposals, "positions": Position, "moves": Moves},
    References: {"paths": guide.Path},
    Proposals: {"mixture": Mixture},
    Moves: {"position": Position},
}


class Checkpoint:
    """The file is named after everything that the result depends on, so another run's is never read or replaced."""

    def __init__(self, folder: Path | None, settings: Any, arrays: Any) -> None:
        digest = hashlib.sha256(json.dumps([rtjax.__version__, jax.__version__, settings]).encode())
        for leaf in jax.tree.leaves(arrays):
            digest.update(np.asarray(leaf).tobytes())
        self.path = None if folder is None else folder / f"pmmh-{digest.hexdigest()[:20]}.npz"
        self.due = 0.0

    def load(self) -> State | None:
        """None if there is no file, or if it is damaged."""
        if self.path is None:
            return None
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as arrays:
                return _rebuild(State, "", dict(arrays))
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            return None

    def save(self, state: State) -> None:
        """Replace the file in one step, unless that was done too recently to be worth the time."""
        if self.path is None or (started := time.monotonic()) < self.due:
            return
        flat = jax.tree.flatten_with_path(state)[0]
        partial = self.path.with_suffix(f".{os.getpid()}.part")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **{jax.tree_util.keystr(path): leaf for path, leaf in flat})
            partial.replace(self.path)
        except OSError as error:
            raise InputError(
                f"A checkpoint cannot be written in {self.path.parent}: {error.strerror}. Make room there, or choose "
                "another folder."
            ) from None
        self.due = started + (time.monotonic() - started) / _MOST_TIME


def _rebuild(cls: Any, prefix: str, arrays: dict[str, np.ndarray]) -> Any:
    if not any(name.startswith(f"{prefix}.") for name in arrays):
        return None
    fields = []
    for field in cls._fields:
        name, nested = f"{prefix}.{field}", _NESTED.get(cls, {}).get(field)
        fields.append(
            _rebuild(nested, name, arrays) if nested else arrays[name] if arrays[name].ndim else arrays[name].item()
        )
    return cls(*fields)

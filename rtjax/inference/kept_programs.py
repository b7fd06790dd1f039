"""Traced programs, kept on disk so that a later run need not trace the model again.

JAX's own cache holds machine code, but finds it by the traced program, and tracing takes longer than a fit. Here a
program is found by all that it was traced from: rtjax's source, the libraries' versions, JAX's settings, and the
arguments' structure and shapes.
"""

import hashlib
import json
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import jax
import numpyro
from jax import export
from jax.tree_util import PyTreeDef

import rtjax
from rtjax.core.compile_cache import PROGRAMS
from rtjax.inference.tree_text import LIBRARIES, Indescribable, describe, rebuild

R = TypeVar("R")


def kept(function: Callable[..., R]) -> Callable[..., R]:
    """For a function of pytrees that is about to be given to ``jax.jit``, and will not be differentiated.

    A kept program cannot run under ``vmap``. A function that returns only a structure can, as its program is not run.
    """

    @wraps(function)
    def call(*args: object) -> R:
        leaves, tree = jax.tree.flatten(args)
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves)]
        if (path := _place(function, tree, shapes)) is None:
            return function(*args)
        program, results = _read(path) or _traced(function, tree, shapes, path)
        return jax.tree.unflatten(results, program.call(*leaves) if results.num_leaves else [])

    return call


def _place(function: Callable[..., object], tree: PyTreeDef, shapes: Sequence[jax.ShapeDtypeStruct]) -> Path | None:
    """``None`` without a cache, off the CPU, and for arguments that hold a user's own code."""
    wanted = os.environ.get(PROGRAMS) and jax.config.values["jax_enable_compilation_cache"]
    if not wanted or jax.default_backend() != "cpu":
        return None
    try:
        arguments = describe(tree), [(shape.shape, str(shape.dtype), shape.weak_type) for shape in shapes]
    except Indescribable:
        return None
    settings = {name: repr(value) for name, value in jax.config.values.items() if "cache" not in name}
    validating = numpyro.distributions.Distribution._validate_args
    key = json.dumps([_code(), function.__module__, function.__qualname__, arguments, settings, validating])
    return Path(os.environ[PROGRAMS]) / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}-cache"


@cache
def _code() -> str:
    digest = hashlib.sha256(repr([sys.version, *map(metadata.version, LIBRARIES)]).encode())
    for path in sorted(Path(rtjax.__file__).parent.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
        if rtjax._IMPORTED < path.stat().st_mtime <= time.time():  # what runs may be an earlier text: share nothing
            digest.update(os.urandom(16))
    return digest.hexdigest()


def _read(path: Path) -> tuple[export.Exported, PyTreeDef] | None:
    """A file is a checksum, the structure of the results and the program, with a line break after the first two."""
    with suppress(OSError, ValueError):
        checksum, content = path.read_bytes().split(b"\n", 1)
        if checksum == hashlib.sha256(content).hexdigest().encode():
            results, program = content.split(b"\n", 1)
            return export.deserialize(bytearray(program)), rebuild(json.loads(results))
    return None


def _traced(
    function: Callable[..., object], tree: PyTreeDef, shapes: Sequence[jax.ShapeDtypeStruct], path: Path
) -> tuple[export.Exported, PyTreeDef]:
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        structures.append(structure)
        return results

    program, results = export.export(jax.jit(flat))(*shapes), structures[0]
    scratch = path.with_name(f"{os.urandom(8).hex()}-cache")
    with suppress(OSError, Indescribable):  # it is then merely traced again next time
        content = json.dumps(describe(results)).encode() + b"\n" + program.serialize()
        scratch.write_bytes(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
        scratch.replace(path)
    return program, results

"""Refuse a particle count that cannot fit, before anything is allocated."""

import math
import os
from pathlib import Path
from typing import Any

import jax

from rtjax.core import devices
from rtjax.errors import InputError
from rtjax.statespace.drawing import rehearse
from rtjax.statespace.protocol import PyTree, Series, StateSpaceModel

_STATE_COPIES = 3  # before a step, after it, and after resampling
_WORKSPACE = 64  # bytes for weights, running sums and indices
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def bytes_per_particle(model: StateSpaceModel, series: Series, *, record: bool) -> int:
    """About what one particle needs, with or without its genealogy."""
    params = rehearse(model.prior)[0].value
    state = rehearse(model.initial, params)[0].value
    moved, draw = rehearse(model.transition, params, state, jax.tree.map(lambda leaf: leaf[0], series.inputs))
    past = len(jax.tree.leaves(series.mask)[0]) * (size_of(moved.sites) + 4) if record else 0
    noise = 8 * (draw.used + draw.uniforms_used)
    return _STATE_COPIES * size_of(moved.value) + size_of(moved.sites) + noise + _WORKSPACE + past


def size_of(tree: PyTree) -> int:
    """The bytes in a tree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def available_bytes() -> float:
    """The memory of the accelerators in use, or of this machine or container. Infinite if that is not known."""
    found = devices.available()
    if found[0].platform != "cpu":
        return sum((device.memory_stats() or {}).get("bytes_limit", math.inf) for device in found)
    limits: list[Any] = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _GROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits))


def most_particles(each: float) -> int:
    """How many particles of ``each`` bytes fit, with room left for the rest of the program."""
    return int(min(0.8 * available_bytes() / each, 2**31 - 1))


def require_room(particles: int, each: float) -> None:
    """Raise ``InputError`` unless ``particles`` fit. ``each`` counts all the filters that run at the same time."""
    if particles > most_particles(each):
        raise InputError(
            f"{particles:,} particles would need about {particles * each / 1e9:,.1f} GB of memory, and there are "
            f"{available_bytes() / 1e9:,.1f} GB. Set engine.particles to at most {most_particles(each):,}."
        )

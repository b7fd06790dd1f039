"""Compiled code that a process holds. Linux allows it only so many memory maps, and XLA crashes when they run out.

A fit of a new shape takes some thousands of them, so twenty shapes in one batch or notebook would be too many.
"""

import gc
import sys
from contextlib import suppress
from pathlib import Path

_LIMIT, _MAPS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_SPARE = 20_000


def make_room() -> None:
    """Unload all of it if few maps are left. What is needed again comes from the compile cache, if there is one."""
    with suppress(OSError):  # other systems have no such limit
        if "jax" in sys.modules and _MAPS.read_bytes().count(b"\n") > max(int(_LIMIT.read_text()) - _SPARE, _SPARE):
            sys.modules["jax"].clear_caches()
            gc.collect()

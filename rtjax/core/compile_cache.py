"""The folder in which compiled code is kept between runs. It spares every run but the first most of its time."""

import os
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from platformdirs import user_cache_path

from rtjax.errors import InputError

PROGRAMS = "RTJAX_PROGRAMS"
"""The environment variable that names the folder of traced programs. Workers inherit it."""
MOST_BYTES = 500_000_000

_FOLDER, _LEAST_SECONDS = "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_JAX_CACHE, _READER = "jax._src.compilation_cache", "get_executable_and_time"


def use_compile_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that a later Python session need not compile a model again.

    The command line does this by itself. It changes JAX's settings for the whole process, and for workers that it
    starts afterwards. Call it before the first fit.

    Args:
        folder: Where to keep it. The default is the folder that JAX has been given already, such as by
            `JAX_COMPILATION_CACHE_DIR`, and else `rtjax/jax` in your cache folder. Only that last one is held to
            500 MB, since another may hold the code of other programs.

    Returns:
        The folder, or `None` if the default one cannot be written.

    Raises:
        InputError: The folder that you named cannot be written.
    """
    jax, own = sys.modules.get("jax"), user_cache_path("rtjax") / "jax"
    given = (jax and jax.config.jax_compilation_cache_dir) or os.environ.get(_FOLDER)
    chosen = str(given or own) if folder is None else str(Path(folder).expanduser().absolute())
    programs = Path(chosen) / "rtjax-programs"
    if "://" not in chosen and _writable(programs):  # JAX can also keep its cache in a bucket
        os.environ[PROGRAMS] = str(programs)
        _prune([own, programs] if Path(chosen) == own else [programs])
    elif folder is not None:
        raise InputError(f"Cannot write to {chosen}. Give use_compile_cache another folder, or none.")
    elif not given:
        return None
    os.environ[_FOLDER] = chosen
    replace_damaged_entries()
    # By default JAX keeps only what took a second to compile, and the many smaller kernels add up.
    least = os.environ.setdefault(_LEAST_SECONDS, "0")
    if jax is not None:
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update(_FOLDER.lower(), chosen)
        jax.config.update(_LEAST_SECONDS.lower(), float(least))
        compilation_cache.reset_cache()  # JAX looks at its settings only once
    return Path(chosen)


def replace_damaged_entries() -> None:
    """Have JAX remove an entry that it cannot read, so that it writes a new one. It never overwrites one by itself.

    JAX has no setting for that, so its reader is wrapped: now, or when JAX is imported, which is not done here.
    """
    if _JAX_CACHE in sys.modules:
        _wrap_reader(sys.modules[_JAX_CACHE])
    elif _OnImport not in sys.meta_path:
        sys.meta_path.insert(0, _OnImport)


class _OnImport:
    """A finder of modules, which only adds a step to the import of JAX's cache."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != _JAX_CACHE or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        loader: Any = spec.loader
        execute = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            execute(module)
            _wrap_reader(module)

        loader.exec_module = exec_module
        return spec


def _wrap_reader(module: ModuleType) -> None:
    read = getattr(module, _READER, None)
    if read is None or read.__module__ == __name__:
        return

    def read_or_remove(cache_key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return read(cache_key, *args, **kwargs)
        except Exception:
            folder = sys.modules["jax"].config.jax_compilation_cache_dir
            if folder and "://" not in folder:
                with suppress(OSError):  # what cannot be removed is left to JAX's own warning
                    Path(folder, f"{cache_key}-cache").unlink(missing_ok=True)
                    return None, None
            raise

    setattr(module, _READER, read_or_remove)


def _writable(programs: Path) -> bool:
    try:
        programs.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        programs.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return False
    return os.access(programs, os.W_OK)


def _prune(folders: list[Path]) -> None:
    """Remove what was used longest ago. JAX's own limit fails on a folder that was filled without it."""
    with suppress(OSError):  # another run may be doing the same
        files = [(path.stat(), path) for folder in folders for path in folder.glob("*-cache")]
        total = 0
        for found, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
            if (total := total + found.st_size) > MOST_BYTES:
                path.unlink(missing_ok=True)

"""JAX's persistent cache of compiled code, which spares every run but the first most of its time."""

import os

from platformdirs import user_cache_path


def use_compile_cache() -> None:
    """Point JAX at the user's cache folder, unless they chose their own. Workers inherit it with the environment."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = user_cache_path("rtjax") / "jax"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    # By default JAX keeps only what took a second to compile, and the many smaller kernels add up.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

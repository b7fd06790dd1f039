"""Where scripts of release 0.1 found ``rtjax.use_compile_cache``."""

from rtjax.core.compile_cache import use_compile_cache as use_compile_cache

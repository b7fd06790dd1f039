"""The ``rtjax`` command. Each command parses, calls the library and prints; the library is imported only then."""

import _thread
import gc
import sys
import threading
from typing import Any


def main() -> None:
    """Run the command line."""
    # Importing and tracing make millions of objects that live on. Looking them over less often saves a tenth of a fit.
    gc.set_threshold(50_000, 20, 10)
    sys.unraisablehook = _interrupt_again
    try:
        from rtjax.cli.app import app
        from rtjax.core.compile_cache import use_compile_cache

        use_compile_cache()
        app(prog_name="rtjax")
    except KeyboardInterrupt:  # during the imports above; later, each command's guard answers it
        raise SystemExit(130) from None
    finally:
        gc.freeze()  # nor need they be looked over on the way out


def _interrupt_again(unraisable: Any) -> None:
    """A Ctrl-C that lands in a finaliser, or in JAX's hook on the garbage collector, would be printed and lost."""
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        timer = threading.Timer(0.05, _thread.interrupt_main)
        timer.daemon = True
        timer.start()
    else:
        sys.__unraisablehook__(unraisable)

"""The ``rtjax`` command. Each command parses, calls the library and prints; the library is imported only then."""

import gc


def main() -> None:
    """Run the command line."""
    # Importing and tracing make millions of objects that live on. Looking them over less often saves a tenth of a fit.
    gc.set_threshold(50_000, 20, 10)
    try:
        from rtjax.cli.app import app
        from rtjax.cli.cache import use_compile_cache

        use_compile_cache()
        app(prog_name="rtjax")
    except KeyboardInterrupt:  # during the imports above; later, each command's guard answers it
        raise SystemExit(130) from None
    finally:
        gc.freeze()  # nor need they be looked over on the way out

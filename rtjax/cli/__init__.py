"""The ``rtjax`` command. Each command parses, calls the library and prints; the library is imported only then."""


def main() -> None:
    """Run the command line."""
    try:
        from rtjax.cli.app import app
        from rtjax.cli.cache import use_compile_cache

        use_compile_cache()
        app(prog_name="rtjax")
    except KeyboardInterrupt:  # during the imports above; later, each command's guard answers it
        raise SystemExit(130) from None

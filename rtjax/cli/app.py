"""The commands, and what the user sees when one fails."""

import functools
import os
from collections.abc import Callable
from importlib import import_module
from typing import Annotated

import typer

import rtjax
from rtjax.cli.printing import complain, say
from rtjax.errors import InputError, RtjaxError

COMMANDS = (
    "demo",
    "fit",
    "forecast",
    "batch",
    "backtest",
    "compare",
    "update",
    "delay",
    "severity",
    "simulate",
    "data",
    "models",
    "diseases",
    "warnings",
)
INTERRUPTED = 130

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        say(f"rtjax {rtjax.__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """How fast a disease is spreading (Rt), how sure that is, and what comes next. Start with: rtjax demo

    Exit status: 0 done; 2 bad input or usage; 1 inference failed, or some of a batch did.
    """


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turns each failure into a message and an exit status. ``RTJAX_DEBUG=1`` lets the traceback through."""

    @functools.wraps(command)
    def run(*args: object, **kwargs: object) -> None:
        try:
            command(*args, **kwargs)
        except (typer.Exit, typer.Abort, typer.BadParameter, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("RTJAX_DEBUG") == "1":
                raise
            message, status = _explained(error)
            complain(message)
            raise typer.Exit(status) from None

    return run


def _explained(error: BaseException) -> tuple[str, int]:
    if isinstance(error, RtjaxError):
        return f"Error: {error}", error.exit_status
    # Ctrl-C inside an import or a compiled call can come out wrapped in another error.
    if any(isinstance(cause, KeyboardInterrupt) for cause in (error, error.__cause__, error.__context__)):
        return (
            "Interrupted. What was saved is whole. To resume a batch, backtest or long fit, repeat the command.",
            INTERRUPTED,
        )
    if isinstance(error, OSError) and error.filename:
        return f"Error: {error.filename}: {error.strerror}.", InputError.exit_status
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Error: out of memory. Use fewer days (--start), draws or particles.", RtjaxError.exit_status
    return (
        f"Error: rtjax failed unexpectedly ({type(error).__name__}: {error!s:.500}). "
        "To report it, run again with RTJAX_DEBUG=1 set, which shows where.",
        RtjaxError.exit_status,
    )


for _name in COMMANDS:
    app.command(_name)(guarded(import_module(f"rtjax.cli.{_name}").command))

"""What commands print. Text is never read as markup, so users' names stay as they are."""

import shutil
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from rtjax.results.terminal import printable

if TYPE_CHECKING:
    import pandas as pd

    from rtjax.workflow.result import Fit


def say(text: str = "") -> None:
    """Print on standard output."""
    typer.echo(printable(text))


def complain(text: str) -> None:
    """Print on standard error, in red in a terminal."""
    typer.secho(printable(text), fg="red", err=True)


def entry(label: str, text: str, width: int) -> None:
    say(f"  {label:<{width}}" + wrapped(text, width + 2).lstrip())


def wrapped(text: str, indent: int) -> str:
    width = max(70, min(shutil.get_terminal_size().columns, 120))
    return textwrap.fill(
        text, width, initial_indent=" " * indent, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def show_table(table: "pd.DataFrame") -> None:
    """Print a table in aligned columns, with numbers rounded for reading."""
    from rtjax.results.text import number

    columns = []
    for name, values in table.items():
        cells = [str(name), *map(number, values)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if values.dtype.kind in "iuf" else cell.ljust(width) for cell in cells])
    for row in zip(*columns, strict=True):
        say("  ".join(row).rstrip())


def deliver(fit: "Fit", out: Path, **saving: Any) -> None:
    """Print a fit and save it. An unreliable one is saved too, and then ends the command with status 1."""
    from rtjax.results.storage import CHECKPOINTS

    try:
        say(repr(fit))
    finally:  # a closed pipe must not cost the fit
        folder = fit.save(out, **saving)
    shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)
    say(f"Saved to {folder}. Open {folder / 'report.html'} in a browser.")
    if not fit.reliable:
        complain("The fit is unreliable, for the reasons above. It was saved so that you can inspect it.")
        raise typer.Exit(1)

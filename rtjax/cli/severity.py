"""``rtjax severity``."""

import io
from pathlib import Path
from typing import Annotated

import typer

from rtjax.cli.options import DataFile, Where, option, pairs, selection
from rtjax.cli.own_files import require_different, write_all
from rtjax.cli.printing import complain, say
from rtjax.errors import InputError

_DELAY = "Days from a case's date to its death, such as gamma:8,5.2. It is not counted from infection."
_UNCERTAINTY = "The sds of the delay's mean and of its sd, in days."


def command(
    file: DataFile,
    delay: Annotated[str, option("--delay", "D", _DELAY)],
    delay_uncertainty: Annotated[str | None, option("--delay-uncertainty", "SD,SD", _UNCERTAINTY)] = None,
    window: Annotated[int, option("--window", "DAYS", "Their deaths give the recent ratio. The default is 28.")] = 28,
    start: Annotated[str | None, option("--start", "DATE", "The first date to use.")] = None,
    end: Annotated[str | None, option("--end", "DATE", "The last date to use.")] = None,
    where: Where = None,
    column: Annotated[list[str] | None, option("--column", "ROLE=NAME", "The column of cases or deaths.")] = None,
    cumulative: Annotated[
        bool | None, typer.Option("--cumulative/--no-cumulative", help="Whether the counts are running totals.")
    ] = None,
    add_up: Annotated[bool, typer.Option("--sum", help="Add up the rows that share a date.")] = False,
    assignments: Annotated[list[str] | None, option("--set", "data.KEY=VALUE", "How to read FILE.")] = None,
    out: Annotated[Path | None, option("--out", "FILE.csv", "Write the estimate as it stood on each date.")] = None,
    plot: Annotated[Path | None, option("--plot", "FILE.png", "Draw it beside the crude ratio.")] = None,
) -> None:
    """Estimate the share of cases that die, allowing for the delay to death.

    \b
    For example:
      rtjax severity cases.csv --delay gamma:8,5.2 --out severity.csv
    """
    from rtjax.fatality.fitting import severity
    from rtjax.planning.plans import by_table
    from rtjax.results.text import csv_bytes

    tables = by_table(pairs("--set", "data.KEY=VALUE", assignments))
    if tables["model"] or tables["engine"] or tables["priors"]:
        raise InputError("Severity has no model or engine. --set takes only read options, such as data.date_order=dmy.")
    require_different(out, plot)
    flags = {"start": start, "end": end, "cumulative": cumulative, "sum": add_up or None}
    reading = tables["data"] | {name: value for name, value in flags.items() if value is not None}
    named = {"where": selection(where), "columns": pairs("--column", "ROLE=NAME", column)}
    reading |= {name: value for name, value in named.items() if value}
    found = severity(file, delay, delay_uncertainty=delay_uncertainty, window=window, **reading)
    say(repr(found))
    if not found.reliable:
        complain("The cases and the delay cannot explain these deaths. No file was written.")
        raise typer.Exit(1)
    files = [(out, csv_bytes(found.table()), "--out")] if out else []
    if plot:
        found.plot().savefig(image := io.BytesIO(), format="png")
        files.append((plot, image.getvalue(), "--plot"))
    write_all(files)

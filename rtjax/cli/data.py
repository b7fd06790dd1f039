"""``rtjax data``."""

from pathlib import Path
from typing import Annotated

import typer

from rtjax.cli.options import option, selection
from rtjax.cli.printing import say
from rtjax.errors import InputError

_FROM = "A folder that holds the published files. The default is RTJAX_DATA if that is set, and else a download."


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the data sets.")] = None,
    folder: Annotated[Path | None, option("--from", "DIR", _FROM)] = None,
    where: Annotated[list[str] | None, option("--where", "COLUMN=VALUE", "Keep only these rows.")] = None,
    out: Annotated[Path | None, option("--out", "FILE", "The CSV to write. The default is standard output.")] = None,
) -> None:
    """Write a public data set in the standard columns."""
    from rtjax import datasets
    from rtjax.results.folders import write_file
    from rtjax.results.text import csv_bytes

    if name is None:
        if folder or where or out:
            raise InputError(f"Name a data set: {', '.join(datasets.available()['name'])}.")
        for row in datasets.available().itertuples():
            say(f"{row.name}\n  {row.description}\n  Credit: {row.credit}. Licence: {row.licence}.")
        return
    table = datasets.load(name, folder, where=selection(where))
    content = csv_bytes(table)
    credit = f"Credit: {table.attrs['credit']}. Licence: {table.attrs['licence']}."
    if out is None:
        typer.echo(content, nl=False)
        typer.echo(credit, err=True)
        return
    path = out.expanduser()
    if path.is_file() and (size := path.stat().st_size) and (size != len(content) or path.read_bytes() != content):
        raise InputError(f"{out} is there already, with other content. Remove it, or choose another name with --out.")
    write_file(path, content)
    say(f"Wrote {len(table):,} rows of {', '.join(table.columns)} to {out}.\n{credit}")

"""``rtjax update``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.options import option, pairs
from rtjax.cli.printing import deliver
from rtjax.errors import InputError


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A saved fit of sird, or by the engine ekf or mixture.")
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new rows, or the whole file as it now stands.")],
    out: Annotated[Path | None, option("--out", "DIR", "The folder to write. By default the fit is replaced.")] = None,
    horizon: Annotated[int | None, option("--horizon", "DAYS", "Days to forecast. By default as before.")] = None,
    end: Annotated[str | None, option("--end", "DATE", "The last date to use.")] = None,
    assignments: Annotated[
        list[str] | None, option("--set", "data.KEY=VALUE", "How to read FILE, if not as the fit's own data.")
    ] = None,
) -> None:
    """Give a saved filter further rows, without refitting.

    \b
    For example:
      rtjax update out tomorrow.csv
    """
    from rtjax.planning.plans import by_table
    from rtjax.results.storage import check_out
    from rtjax.workflow.progress import progress_bars
    from rtjax.workflow.result import load

    tables = by_table(pairs("--set", "data.KEY=VALUE", assignments))
    if tables["model"] or tables["engine"]:
        raise InputError("An update keeps the model's and the engine's settings. To change them, use rtjax fit.")
    if "horizon" in tables["data"]:
        raise InputError("horizon is not an option of the data. Give it as --horizon.")
    saved, out = load(folder), out or folder
    check_out(out)
    reading: dict[str, Any] = tables["data"] | ({} if end is None else {"end": end})
    with progress_bars(True):
        updated = saved.update(file, horizon=horizon, **reading)
    deliver(updated, out)

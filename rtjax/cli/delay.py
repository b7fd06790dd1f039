"""``rtjax delay``."""

import io
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from rtjax.cli.options import DataFile, Where, option, pairs, selection
from rtjax.cli.own_files import require_different, write_all
from rtjax.cli.printing import complain, say
from rtjax.errors import InputError

_END = "The date up to which the file is complete. The default is the latest in the column --to."
_MEANING = (
    "--delay is the time from infection to a case's date. Onset to report is not that: it lacks the incubation period. "
    "For cases dated by report, add your disease's with --set incubation=D, such as incubation=lognormal:5.5,2.4. "
    "For cases dated by onset, give only the incubation period as --delay. "
    "If the two dates are the onsets of an infector and their case, this is a serial interval: "
    "use --generation-time {value}."
)


def command(
    file: DataFile,
    from_: Annotated[str, option("--from", "COLUMN", "The column of the earlier date, such as onset.")],
    to: Annotated[str, option("--to", "COLUMN", "The column of the later date, such as report.")],
    start: Annotated[str | None, option("--start", "DATE", "Leave out pairs that begin before this date.")] = None,
    end: Annotated[str | None, option("--end", "DATE", _END)] = None,
    family: Annotated[str | None, option("--family", "NAME", "gamma, lognormal or weibull. Default: the best.")] = None,
    where: Where = None,
    column: Annotated[list[str] | None, option("--column", "cases=NAME", "A column of counts, or none.")] = None,
    assignments: Annotated[list[str] | None, option("--set", "data.KEY=VALUE", "How to read FILE.")] = None,
    out: Annotated[Path | None, option("--out", "FILE.csv", "Write the probability of each day.")] = None,
    plot: Annotated[Path | None, option("--plot", "FILE.png", "Draw the fit against the data.")] = None,
) -> None:
    """Fit a delay or a serial interval to pairs of dates.

    \b
    For example:
      rtjax delay cases.csv --from onset --to report --out delay.csv
    """
    from rtjax.delays.fitting import delay
    from rtjax.planning.plans import by_table
    from rtjax.results.text import csv_bytes

    tables = by_table(pairs("--set", "data.KEY=VALUE", assignments))
    if tables["model"] or tables["engine"]:
        raise InputError("A delay has no model or engine. --set takes only read options, such as data.date_order=dmy.")
    require_different(out, plot)
    flags: dict[str, object] = {"start": start, "end": end, "where": selection(where)}
    flags["columns"] = pairs("--column", "cases=NAME", column)
    fitted = delay(file, from_, to, family=family, **tables["data"] | {k: v for k, v in flags.items() if v})
    say(f"{fitted!r}\n")
    if not fitted.reliable:
        complain("The data do not settle this delay, so do not use it. No file was written.")
        raise typer.Exit(1)
    say(f"To use it:  --delay {fitted.distribution}\n")
    say(textwrap.fill(_MEANING.format(value=fitted.distribution), 110, break_on_hyphens=False))

    files = [(out, csv_bytes(fitted.table()), "--out")] if out else []
    if plot:
        fitted.plot().savefig(image := io.BytesIO(), format="png")
        files.append((plot, image.getvalue(), "--plot"))
    write_all(files)

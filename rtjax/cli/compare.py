"""``rtjax compare``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.options import option
from rtjax.cli.printing import say, show_table
from rtjax.errors import InputError

_PRIOR = "A prior weight for each folder, in order, like 1,1,2. The default is equal weights."
_AVERAGE = "Write Rt and the forecast, averaged over the models, in the columns of estimates.csv."
_PAE = "Instead of the evidence: the percentage absolute error of the second fit's medians against the first's."


def command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR DIR...", help="Output folders of fits of one file.")],
    prior: Annotated[str | None, option("--prior", "WEIGHTS", _PRIOR)] = None,
    out: Annotated[Path | None, option("--out", "FILE.csv", "Write the table of evidences.")] = None,
    average: Annotated[Path | None, option("--average", "FILE.csv", _AVERAGE)] = None,
    pae: Annotated[bool, typer.Option("--pae", help=_PAE)] = False,
) -> None:
    """Compare models by Bayes factor, and average them by their probabilities."""
    from rtjax.evaluation.comparison import compare
    from rtjax.results.text import date_label

    if pae:
        if len(folders) != 2 or prior or average:
            raise InputError("--pae takes exactly two folders, and neither --prior nor --average.")
        return _agreement(folders, out)
    result = compare(folders, prior=_weights(prior))
    estimates = result.estimates()
    if out and average and out.expanduser().resolve() == average.expanduser().resolve():
        raise InputError("--out and --average name the same file. Give each its own.")
    files = _write({out: result.table, average: estimates})

    table = result.table.copy()
    for column in ("log_evidence", "se", "log_bayes_factor"):  # the differences lie in the decimals
        table[column] = table[column].map("{:.2f}".format)
    show_table(table)
    shown = estimates[(estimates["variable"] != "growth_rate") & (estimates["group"] == "all")]
    shown = shown[shown["kind"] == shown["variable"].map(lambda name: "estimate" if name == "rt" else "forecast")]
    if len(shown):
        say("\nAveraged over the models:")
        last = shown.groupby("variable", sort=False).tail(1)
        columns = ["variable", "date", "kind", "median", "lower_90", "upper_90"]
        show_table(last.assign(date=last["date"].map(date_label))[columns])
    for notice in result.notices:
        say(f"Warning: {notice.message}")
    for path in files:
        say(f"Wrote {path}.")


def _agreement(folders: list[Path], out: Path | None) -> None:
    from rtjax.evaluation.agreement import pae
    from rtjax.workflow.result import load

    fits = [load(folder) for folder in folders]
    table = pae(*fits)
    _write({out: table})
    show_table(table)
    for folder, fit in zip(folders, fits, strict=True):
        if not fit.reliable:
            say(f"Warning: {folder} is an unreliable fit. Its report says why.")


def _write(tables: dict[Path | None, Any]) -> list[Path]:
    """Write each table that has a path; none of them if one would replace something else."""
    from rtjax.results.folders import write_file
    from rtjax.results.text import csv_bytes

    files = {path: csv_bytes(table) for path, table in tables.items() if path}
    for path, content in files.items():
        _spare_other_files(path.expanduser(), content)
    for path, content in files.items():
        write_file(path, content)
    return list(files)


def _weights(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--prior cannot be {text!r}. Give a number for each folder, like 1,1,2.") from None


def _spare_other_files(path: Path, content: bytes) -> None:
    """An earlier table of the same kind may be replaced; data, or a fit's own estimates, may not."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            same_kind = file.readline(4096) == content.splitlines(keepends=True)[0]
        if not same_kind or (path.name == "estimates.csv" and path.with_name("run.json").exists()):
            raise InputError(f"{path} is there already, and compare did not write it. Choose another name.")

"""``rtjax compare``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.hub_flags import HubModel, HubSettings, HubTasks, announce, hub_of
from rtjax.cli.options import option
from rtjax.cli.printing import say, show_table
from rtjax.errors import InputError

_PRIOR = "A prior weight for each folder, in order, like 1,1,2. The default is equal weights."
_AVERAGE = "Write Rt and the forecast, averaged over the models, in the columns of estimates.csv."
_SAVE = "Save the average as a fit's folder, with its draws, figure and report."
_SENSITIVITY = "Say whether the best model stays so under priors twice as wide or as narrow."
_PLOT = "Draw the log Bayes factors as they build up over time. Unless the engine is particle, that takes refits."
_STACK = "Weigh the models by their forecasts from these past dates, and not by their evidence: FIRST:LAST:STEP."
_PAE = "Instead of the evidence: the percentage absolute error of the second fit's medians against the first's."


def command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR DIR...", help="Output folders of fits of one file.")],
    prior: Annotated[str | None, option("--prior", "WEIGHTS", _PRIOR)] = None,
    out: Annotated[Path | None, option("--out", "FILE.csv", "Write the table of evidences.")] = None,
    average: Annotated[Path | None, option("--average", "FILE.csv", _AVERAGE)] = None,
    pae: Annotated[bool, typer.Option("--pae", help=_PAE)] = False,
    save: Annotated[Path | None, option("--save", "DIR", _SAVE)] = None,
    sensitivity: Annotated[bool, typer.Option("--sensitivity", help=_SENSITIVITY)] = False,
    plot: Annotated[Path | None, option("--plot", "FILE.png", _PLOT)] = None,
    stack: Annotated[str | None, option("--stack", "ORIGINS", _STACK)] = None,
    hub: HubTasks = None,
    hub_model: HubModel = None,
    hub_set: HubSettings = None,
) -> None:
    """Compare models by Bayes factor, and average them by their probabilities or by their past forecasts."""
    from rtjax.evaluation.comparison import Comparison, compare
    from rtjax.evaluation.stacked_forecasts import stacking
    from rtjax.hubs.submission import FOLDER
    from rtjax.results.figures import png
    from rtjax.results.folders import write_file
    from rtjax.results.storage import check_out

    if pae:
        if len(folders) != 2 or any((prior, average, save, sensitivity, plot, stack, hub)):
            raise InputError("--pae takes exactly two folders, and no other flag than --out.")
        return _agreement(folders, out)
    if stack and (prior or sensitivity or plot):
        raise InputError("--prior, --sensitivity and --plot are about the evidence, which --stack does not use.")
    if hub and not save:
        raise InputError("--hub needs --save DIR, the folder for the average and its submission.")
    if plot and plot.suffix.lower() != ".png":
        raise InputError("--plot writes a PNG file. Give a name that ends in .png.")
    if out and average and out.expanduser().resolve() == average.expanduser().resolve():
        raise InputError("--out and --average name the same file. Give each its own.")
    if save:
        if save.expanduser().resolve() in {folder.expanduser().resolve() for folder in folders}:
            raise InputError(f"--save would replace {save}, one of the fits. Give the average a folder of its own.")
        check_out(save)
    wanted = hub_of(hub, hub_model, hub_set, save or Path())
    result = stacking(folders, origins=stack) if stack else compare(folders, prior=_weights(prior))
    mixture = result.average()
    files = _write({out: result.table, average: mixture.estimates()})
    files += [mixture.save(save)] if save else []
    _show(result.table, mixture.estimates())
    for notice in result.notices:
        say(f"Warning: {notice.message}")
    if isinstance(result, Comparison) and sensitivity:
        say(f"\n{result.sensitivity()!r}")
    if isinstance(result, Comparison) and plot:
        write_file(plot, png(result.plot()))
        files.append(plot)
    for path in files:
        say(f"Wrote {path}.")
    if wanted and save:
        (submission := mixture.submission(wanted)).save(save.expanduser() / FOLDER)
        if announce(submission, save):
            raise typer.Exit(1)


def _show(table: Any, estimates: Any) -> None:
    from rtjax.results.text import date_label

    logs = table.filter(["log_evidence", "se", "log_bayes_factor"])  # the differences lie in the decimals
    show_table(table.assign(**logs.map("{:.2f}".format)))
    shown = estimates[(estimates["variable"] != "growth_rate") & (estimates["group"] == "all")]
    shown = shown[shown["kind"] == shown["variable"].map(lambda name: "estimate" if name == "rt" else "forecast")]
    if len(shown):
        say("\nAveraged over the models:")
        last = shown.groupby("variable", sort=False).tail(1)
        columns = ["variable", "date", "kind", "median", "lower_90", "upper_90"]
        show_table(last.assign(date=last["date"].map(date_label))[columns])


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

"""``rtjax batch``."""

import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.hub_flags import HubModel, HubSettings, HubTasks, announce, hub_of
from rtjax.cli.options import DataFile, Forecasts, OutFolder, Pool, Scheduler, Workers, option, with_fit_options
from rtjax.cli.printing import complain, say, show_table, wrapped

_MOST_SHOWN, _MOST_REASONS = 60, 10
_TABLE = "A table with a row for each series and a column for each setting, such as population."


@partial(with_fit_options, several_run_files=True)
def command(
    file: DataFile,
    by: Annotated[str | None, option("--by", "COLUMN", "The column that names each row's series.")] = None,
    wide: Annotated[
        bool, typer.Option("--wide", help="Instead of --by: each column but the date is a series.")
    ] = False,
    out: OutFolder = Path("rtjax-batch"),
    settings_table: Annotated[Path | None, option("--settings-table", "FILE", _TABLE)] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    report: Annotated[bool, typer.Option("--report", help="Draw a figure and a report for each fit.")] = False,
    draws: Annotated[bool, typer.Option("--draws/--no-draws", help="Whether to keep each fit's draws.nc.")] = True,
    forecasts: Forecasts = False,
    pool: Pool = False,
    hub: HubTasks = None,
    hub_model: HubModel = None,
    hub_set: HubSettings = None,
    *,
    options: dict[str, Any],
) -> None:
    """Fit every series of a file. Repeat the command to resume it.

    Give --config several times to fit each series under each run file, and get their Bayes factors.
    """
    from rtjax.batches import batch
    from rtjax.batches.outcome import POOLED
    from rtjax.results.text import percent

    result = batch(
        file,
        by=by,
        pool=pool,
        wide=wide,
        out=out,
        settings_table=settings_table,
        workers=workers,
        scheduler=scheduler,
        report=report,
        draws=draws,
        forecasts=forecasts,
        hub=hub_of(hub, hub_model, hub_set, out),
        **options,
    )
    status = result.status
    names = ["series"] if result.comparison is None else ["series", "run"]
    if len(status) <= _MOST_SHOWN:
        written = {
            name: status[name].map("{:.2f}".format, na_action="ignore") for name in ("rt", "lower_90", "upper_90")
        }
        written["P(Rt > 1)"] = status["probability_above_1"].map(percent, na_action="ignore")
        about_rt = {"date": status["date"]} | written if status["rt"].notna().any() else {}
        show_table(status[[*names, "status"]].assign(**about_rt))
        say()
    steps = [step if len(result.steps) == 1 else f"{step} in {n} fits" for step, n in result.steps.most_common()]
    for note in result.assumed:
        say(wrapped(f"Note: {note}", 0))
    say(f"Time step of the data: {'; '.join(steps)}.")
    say(f"{result!r} Open {result.folder / 'index.html'} in a browser.")
    say(f"The estimates and forecasts are in {result.folder / 'estimates.csv'}.")
    for total in sorted((result.folder / POOLED).glob("*/run.json")) if pool else ():
        say(f"For their total: rtjax forecast {shlex.quote(str(total.parent))}")
    doubtful = announce(result.submission, result.folder)
    troubled = status[status["status"] != "ok"]
    for _, row in troubled.head(_MOST_REASONS).iterrows():
        complain(f"{', '.join(row[names])}: {row['status']}. {row['reason']}")
    if len(troubled):
        complain(f"{len(troubled)} of {len(status)} fits failed or are unreliable: see {result.folder / 'status.csv'}.")
    if len(troubled) or doubtful:
        raise typer.Exit(1)

"""``rtjax backtest``."""

import shutil
from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.hub_flags import HubModel, HubSettings, HubTasks, announce, hub_of
from rtjax.cli.options import DataFile, OutFolder, Pool, Scheduler, Workers, option, with_fit_options
from rtjax.cli.printing import complain, say

_ORIGINS = "The last day of data of each fit: dates with commas between them, or FIRST:LAST:STEP in days."
_AS_OF = "The data as they stood: a folder of files such as 2024-03-31.csv, or one table with a column as_of."
_OTHERS = "Another team's forecast file, its folder or a whole hub's, to score alongside. May be repeated."
_TABLE = "A table with a row for each series and a column for each setting, such as population."


@with_fit_options
def command(
    file: DataFile,
    origins: Annotated[str, option("--origins", "DATES", _ORIGINS)],
    by: Annotated[str | None, option("--by", "COLUMN", "The column that names each row's series.")] = None,
    as_of: Annotated[Path | None, option("--as-of", "PATH", _AS_OF)] = None,
    others: Annotated[list[Path] | None, option("--others", "PATH", _OTHERS)] = None,
    variable: Annotated[str | None, option("--variable", "ROLE", "The count to score, such as deaths.")] = None,
    settings_table: Annotated[Path | None, option("--settings-table", "FILE", _TABLE)] = None,
    out: OutFolder = Path("rtjax-backtest"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    pool: Pool = False,
    hub: HubTasks = None,
    hub_model: HubModel = None,
    hub_set: HubSettings = None,
    *,
    options: dict[str, Any],
) -> None:
    """Refit a model at past dates, and score its forecasts against FILE. Repeat the command to resume it."""
    from rtjax.evaluation.backtest_results import FILES
    from rtjax.evaluation.backtesting import backtest
    from rtjax.hubs.submission import about_earlier
    from rtjax.results.folders import check_writable
    from rtjax.results.storage import CHECKPOINTS

    check_writable(out, FILES, kind="backtest")
    result = backtest(
        file,
        origins=origins,
        by=by,
        pool=pool,
        as_of=as_of,
        others=others,
        variable=variable,
        settings_table=settings_table,
        workers=workers,
        scheduler=scheduler,
        hub=hub_of(hub, hub_model, hub_set, out),
        checkpoints=out / CHECKPOINTS,
        **options,
    )
    folder = result.save(out)
    failed = int((result.fits["status"] == "failed").sum())
    refused = hub is not None and result.submission is None
    if not (failed or refused):  # otherwise the command is likely to be repeated
        shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)
    if result.reused:
        say(f"{result.reused} of {len(result.fits)} fits were finished earlier.")
    say(f"{result!r}\n\nTime step of the data: {result.settings['time_step']}.\nSaved to {folder}.")
    doubtful = announce(result.submission, folder)
    if refused:
        complain(result.notices[-1].message + about_earlier(folder))
        raise typer.Exit(2)
    if failed:
        complain(f"{failed} of {len(result.fits)} fits failed: see {folder / 'fits.csv'}.")
    if failed or doubtful:
        raise typer.Exit(1)

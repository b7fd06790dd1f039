"""``rtjax fit``."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

from rtjax.cli.hub_flags import HubModel, HubSettings, HubTasks, announce, hub_of
from rtjax.cli.options import DataFile, Forecasts, OutFolder, with_fit_options
from rtjax.cli.printing import deliver
from rtjax.errors import InputError


@with_fit_options
def command(
    file: DataFile,
    out: OutFolder = Path("rtjax-out"),
    forecasts: Forecasts = False,
    hub: HubTasks = None,
    hub_model: HubModel = None,
    hub_set: HubSettings = None,
    *,
    options: dict[str, Any],
) -> None:
    """Estimate Rt from a file, and forecast.

    \b
    For example:
      rtjax fit cases.csv --disease measles --title "Measles in our county" --out out
      rtjax fit cases.csv --generation-time gamma:4.7,2.9 --delay gamma:7,3.5 --out out
    """
    from rtjax.planning.plans import make_plan
    from rtjax.results.storage import CHECKPOINTS, check_out
    from rtjax.workflow.fitting import fit_plan

    check_out(out)
    if (rules := hub_of(hub, hub_model, hub_set, out)) is not None:
        from rtjax.batches.submitting import horizon_for

        options["horizon"] = horizon_for(rules, options.get("horizon"), options.get("config"))
    plan = make_plan(**options)
    if forecasts := forecasts or plan.weekly:
        check_out(out, forecasts=True)
    fit = fit_plan(plan, file, progress=True, checkpoints=out.expanduser() / CHECKPOINTS)
    if forecasts:
        try:
            fit.forecasts()
        except InputError as error:
            deliver(fit, out)
            raise InputError(f"The fit was saved, but without forecasts.csv. {error}") from None
    try:
        submission = None if rules is None else fit.submission(rules)
    except InputError as error:
        from rtjax.hubs.submission import about_earlier

        with suppress(typer.Exit):  # that the fit is unreliable has been said, and this must be too
            deliver(fit, out, forecasts=forecasts)
        raise InputError(f"The fit was saved, but nothing for the hub. {error}{about_earlier(out)}") from None
    try:
        deliver(fit, out, forecasts=forecasts)
    finally:
        if submission is not None:
            from rtjax.hubs.submission import FOLDER

            submission.save(out / FOLDER)
        doubtful = announce(submission, out)
    if doubtful:
        raise typer.Exit(1)

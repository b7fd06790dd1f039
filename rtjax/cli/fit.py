"""``rtjax fit``."""

from pathlib import Path
from typing import Any

from rtjax.cli.options import DataFile, Forecasts, OutFolder, with_fit_options
from rtjax.cli.printing import deliver
from rtjax.errors import InputError


@with_fit_options
def command(
    file: DataFile, out: OutFolder = Path("rtjax-out"), forecasts: Forecasts = False, *, options: dict[str, Any]
) -> None:
    """Estimate Rt from a file, and forecast.

    \b
    For example:
      rtjax fit cases.csv --generation-time gamma:4.7,2.9 --delay gamma:7,3.5 --out out
    """
    from rtjax.planning.plans import make_plan
    from rtjax.results.storage import CHECKPOINTS, check_out
    from rtjax.workflow.fitting import fit_plan

    check_out(out)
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
    deliver(fit, out, forecasts=forecasts)

"""``rtjax forecast``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtjax.cli.options import option, pairs
from rtjax.cli.printing import complain, say
from rtjax.errors import InputError

if TYPE_CHECKING:
    from rtjax.workflow.result import Fit

OUTCOMES, SCENARIOS = "outcomes.csv", "scenarios.png"

Repeated = list[str] | None


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A saved fit. Another forecast needs the model renewal.")
    ],
    horizon: Annotated[int | None, option("--horizon", "DAYS", "Days to forecast. By default as before.")] = None,
    forecaster: Annotated[
        str | None, option("--forecaster", "NAME", "auto, trend, hold, process, combined or learned.")
    ] = None,
    change: Annotated[
        Repeated, option("--change", "DATE=FACTOR", "The factor on transmission from that date. May be repeated.")
    ] = None,
    covariate: Annotated[
        Repeated, option("--covariate", "NAME[@DATE]=VALUE", "A covariate's value ahead. May be repeated.")
    ] = None,
    above: Annotated[
        Repeated, option("--above", "[VARIABLE=]LEVEL", "Give the chance of passing this level. May be repeated.")
    ] = None,
    beside: Annotated[
        list[Path] | None, option("--beside", "FOLDER", "Another scenario for the figure. May be repeated.")
    ] = None,
    out: Annotated[Path | None, option("--out", "DIR", "Save the new fit there. Otherwise it is only printed.")] = None,
) -> None:
    """Forecast again from a saved fit: what if, how big and when, and is it over.

    \b
    For example:
      rtjax forecast out --horizon 60 --change 2025-03-03=0.7 --above 100 --out cut
    """
    from rtjax.results import folders, storage
    from rtjax.results.text import csv_bytes
    from rtjax.workflow.result import load, record_of

    if beside and out is None:
        raise InputError("--beside adds to the figure, which is only drawn with --out. Give that too.")
    fit, changes = load(folder), pairs("--change", "DATE=FACTOR", change) or None
    if horizon is not None or forecaster is not None or change or covariate:
        fit = fit.forecast(horizon, forecaster=forecaster, changes=changes, covariates=_covariates(covariate, fit))
    table = fit.outcomes(above=_levels(above, fit)) if record_of(fit).settings["horizon"] or above else None
    files = {} if table is None else {OUTCOMES: csv_bytes(table)}
    if out is not None and files and ("changes" in fit.posterior.forecast or beside):
        files[SCENARIOS] = _figure(fit, [load(other) for other in beside or ()])
    try:
        say(repr(fit))
        if fit.reliable:
            say("\n" + _answers(fit, table))
    finally:  # a closed pipe must not cost the files
        if out is not None:
            forecasts = (
                fit.forecasts()
                if record_of(fit).settings["weekly"] or (folder.expanduser() / storage.FORECASTS).exists()
                else None
            )
            output = storage.render(record_of(fit), report=True, forecasts=forecasts)
            out = folders.publish(out, output.files | files, output.manifest)
    if out is not None:
        say(f"Saved to {out}. Open {out / 'report.html'} in a browser.")
    if not fit.reliable:
        complain("The fit is unreliable, for the reasons above.")
        raise typer.Exit(1)


def _covariates(items: Repeated, fit: "Fit") -> dict[str, Any] | None:
    found: dict[str, dict[str, str]] = {}
    for key, value in pairs("--covariate", "NAME=VALUE or NAME@DATE=VALUE", items).items():
        name, at, date = key.rpartition("@")
        first = fit.observations.calendar.text(int(fit.posterior.state.get("last_day", [0])[0]) + 1)
        found.setdefault(name if at else key, {})[date if at else first] = value
    return found or None


def _levels(items: Repeated, fit: "Fit") -> dict[str, float]:
    from rtjax.results.outcomes import variables
    from rtjax.workflow.result import record_of

    found: dict[str, float] = {}
    for item in items or ():
        name, _, level = item.rpartition("=")
        if (name := name.strip() or variables(record_of(fit))[0]) in found:
            raise InputError(f"--above gives two levels for {name}. Give one for each variable.")
        try:
            found[name] = float(level)
        except ValueError:
            raise InputError(f"--above takes a number, such as 100 or deaths=5, and not {item!r}.") from None
    return found


def _figure(fit: "Fit", others: list["Fit"]) -> bytes:
    from rtjax.results.figures import png
    from rtjax.results.scenario_figure import scenario_figure
    from rtjax.workflow.scenarios import labelled

    usual = [fit.forecast(changes={}, covariates={})] if "changes" in fit.posterior.forecast else []
    return png(scenario_figure(labelled([*usual, fit, *others])))


def _answers(fit: "Fit", table: Any) -> str:
    from rtjax.results import findings, summary
    from rtjax.results.text import date_label
    from rtjax.workflow.result import record_of

    record = record_of(fit)
    lines = [] if table is None else list(findings.of_outcomes(record, table))
    if "probability_over" in fit.posterior.forecast.get("outbreak", ()):
        date = fit.date_over()
        words = ("no date yet", "further cases are all but certain, or it takes over a year")
        words = words if date is None else (date_label(date), "if no case is seen until then")
        lines.append(findings.Line("95% sure that it is over", *words))
    return "\n".join(summary.aligned(lines))

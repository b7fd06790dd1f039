"""The options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.model_files import load_model, names_file
from rtjax.core.registry import BASELINES, ENGINES, MODELS
from rtjax.errors import InputError


def option(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


DataFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="The data: CSV, a workbook, Parquet, JSON, Stata or R data; - for standard input."
    ),
]
OutFolder = Annotated[Path, option("--out", "DIR", "The folder to write. Only rtjax's own files there are replaced.")]
Assignments = Annotated[
    list[str] | None,
    option("--set", "KEY=VALUE", "A setting of the model, or engine.KEY, data.KEY or priors.NAME. May be repeated."),
]
GenerationTime = Annotated[
    str | None,
    option(
        "--generation-time",
        "D",
        "Days from one infection to the next: gamma:MEAN,SD, lognormal:MEAN,SD, weibull:MEAN,SD, fixed:DAYS, "
        "or a CSV of day and probability.",
    ),
]
Delay = Annotated[str | None, option("--delay", "D", "Days from infection to report, in the same forms.")]
Where = Annotated[
    list[str] | None,
    option("--where", "COLUMN=VALUE", "Keep only these rows. Repeat it for more columns, or for more values."),
]
Forecasts = Annotated[
    bool, typer.Option("--forecasts", help="Also write forecasts.csv, in the hubverse format. --weekly implies it.")
]
Pool = Annotated[bool, typer.Option("--pool", help="Fit the series together, so that each borrows from the others.")]
Workers = Annotated[int | None, option("--workers", "N", "Start this many Dask workers on this machine.")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Use the Dask cluster at this address.")]

_MODEL = f"One of {', '.join(MODELS)}; or a baseline: {', '.join(BASELINES)}. The default is renewal. "
_MODEL += "FILE.py:CLASS runs that file, and takes your own model from it."
_ENGINE = f"One of {', '.join(ENGINES)}. Each model has a default."
_DISEASE = "Use this disease's published times for those that you leave out. For the list: rtjax diseases."


def _fit_options(
    *,
    model: Annotated[str | None, option("--model", "NAME", _MODEL)] = None,
    engine: Annotated[str | None, option("--engine", "NAME", _ENGINE)] = None,
    config: Annotated[list[Path] | None, option("--config", "RUN.toml", "A run file. Flags override it.")] = None,
    assignments: Assignments = None,
    disease: Annotated[str | None, option("--disease", "NAME", _DISEASE)] = None,
    generation_time: GenerationTime = None,
    delay: Delay = None,
    horizon: Annotated[int | None, option("--horizon", "DAYS", "Days to forecast. The default is 14.")] = None,
    seed: Annotated[int | None, option("--seed", "N", "The same seed gives the same result. The default is 0.")] = None,
    start: Annotated[str | None, option("--start", "DATE", "The first date to use, like 2024-03-31.")] = None,
    end: Annotated[str | None, option("--end", "DATE", "The last date to use.")] = None,
    column: Annotated[
        list[str] | None, option("--column", "ROLE=NAME", "The column for a role, like cases=confirm. May be repeated.")
    ] = None,
    where: Where = None,
    cumulative: Annotated[
        bool | None, typer.Option("--cumulative/--no-cumulative", help="Whether the counts are running totals.")
    ] = None,
    line_list: Annotated[bool, typer.Option("--line-list", help="Each row is a case: count them by date.")] = False,
    add_up: Annotated[bool, typer.Option("--sum", help="Add up the rows that share a date.")] = False,
    weekly: Annotated[
        bool | None,
        typer.Option("--weekly/--no-weekly", help="Export and score forecasts as totals of weeks, Sunday to Saturday."),
    ] = None,
    device: Annotated[str | None, option("--device", "cpu|gpu", "Where to compute. The default is JAX's.")] = None,
    title: Annotated[str | None, option("--title", "TEXT", "The heading of the figures and the report.")] = None,
) -> dict[str, Any]:
    """The arguments of ``rtjax.fit`` that these flags stand for."""
    values = {
        "model": model,
        "engine": engine,
        "config": config,
        "settings": pairs("--set", "KEY=VALUE", assignments),
        "generation_time": generation_time,
        "delay": delay,
        "horizon": horizon,
        "seed": seed,
        "start": start,
        "end": end,
        "columns": pairs("--column", "ROLE=NAME", column) or None,
        "where": selection(where) or None,
        "cumulative": cumulative,
        "line_list": line_list or None,
        "sum": add_up or None,
        "weekly": weekly,
        "device": device,
        "disease": disease,
        "title": title,
    }
    return {name: value for name, value in values.items() if value is not None}


def with_fit_options(command: Callable[..., None], *, several_run_files: bool = False) -> Callable[..., None]:
    """Give a command the flags of ``rtjax fit``. It receives them as ``options``: keywords for ``rtjax.fit``."""
    shared = inspect.signature(_fit_options).parameters
    own = [p for p in inspect.signature(command, eval_str=True).parameters.values() if p.name != "options"]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        options = _fit_options(**{name: values.pop(name) for name in shared})
        if "config" in options and not several_run_files:
            if len(options["config"]) > 1:
                raise InputError("Give --config once. To fit under several run files, use rtjax batch.")
            options["config"] = options["config"][0]
        if names_file(options.get("model", "")):
            options["model"], options["settings"] = load_model(options["model"], options["settings"])
        command(**values, options=options)

    parameters = [*own, *shared.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def selection(items: list[str] | None) -> dict[str, str | tuple[str, ...]]:
    """Of ``--where``. A column that is named several times may have any of those values."""
    found: dict[str, dict[str, None]] = {}
    for item in items or ():
        ((column, value),) = pairs("--where", "COLUMN=VALUE", [item]).items()
        found.setdefault(column, {})[value] = None
    return {column: tuple(values) if len(values) > 1 else next(iter(values)) for column, values in found.items()}


def pairs(flag: str, form: str, items: list[str] | None) -> dict[str, str]:
    """The values of a repeated flag such as ``--set KEY=VALUE``."""
    found: dict[str, str] = {}
    for item in items or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise InputError(f"{flag} takes {form}, not {item!r}.")
        if found.setdefault(key, value) != value:
            raise InputError(f"{flag} gives {key} twice, as {found[key]!r} and {value!r}. Give it once.")
    return found

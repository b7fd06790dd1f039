"""``rtjax simulate``."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.options import Assignments, Delay, GenerationTime, option, pairs
from rtjax.cli.printing import say
from rtjax.core.registry import MODELS
from rtjax.errors import InputError


def command(
    model: Annotated[str, option("--model", "NAME", f"One of {', '.join(MODELS)}.")] = "renewal",
    scenario: Annotated[str | None, option("--scenario", "NAME", "See rtjax models NAME.")] = None,
    assignments: Assignments = None,
    generation_time: GenerationTime = None,
    delay: Delay = None,
    days: Annotated[int | None, option("--days", "N", "The length. The default is the scenario's.")] = None,
    seed: Annotated[int, option("--seed", "N", "The same seed gives the same data.")] = 0,
    out: Annotated[Path | None, option("--out", "FILE", "The CSV to write. The default is standard output.")] = None,
) -> None:
    """Make up data for a model, with the truth beside them.

    A required setting that you leave out takes the example that `rtjax models NAME` shows. The command that fits the
    file is printed.
    """
    from rtjax.results.folders import write_file
    from rtjax.results.text import csv_bytes
    from rtjax.workflow.simulation import simulate, with_examples

    flags = {"generation_time": generation_time, "delay": delay}
    given = pairs("--set", "KEY=VALUE", assignments) | {name: text for name, text in flags.items() if text is not None}
    if out is not None:
        _spare_real_data(out.expanduser())
    table = simulate(model, scenario=scenario, days=days, seed=seed, settings=given)
    command = _fit_command(out or Path("FILE"), model, with_examples(model, given))
    if out is None:
        typer.echo(csv_bytes(table), nl=False)
        typer.echo(f"To fit these simulated data:\n  {command}", err=True)
    else:
        write_file(out, csv_bytes(table))
        say(f"Wrote {len(table)} rows of simulated data to {out}. To fit them:\n  {command}")


def _spare_real_data(out: Path) -> None:
    """An earlier simulation may be replaced. Any other file may be the only copy of real data."""
    if out.is_file() and out.stat().st_size:
        with out.open("rb") as file:
            if b",true_" not in file.readline(4096):
                raise InputError(f"{out} is there already, and is not simulated data. Choose another name with --out.")


def _fit_command(file: Path, model: str, settings: dict[str, Any]) -> str:
    words = ["rtjax", "fit", str(file), "--model", model]
    for name, value in _dotted(settings):
        has_flag = name in ("generation_time", "delay")
        words += [f"--{name.replace('_', '-')}", value] if has_flag else ["--set", f"{name}={value}"]
    return shlex.join(words)


def _dotted(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        yield from _dotted(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]

"""``rtjax simulate``."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from rtjax.cli.options import Assignments, Delay, GenerationTime, option, pairs
from rtjax.cli.own_files import write_own
from rtjax.cli.printing import say
from rtjax.core.registry import MODELS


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
    from rtjax.results.text import csv_bytes
    from rtjax.workflow.simulation import simulate, with_examples

    flags = {"generation_time": generation_time, "delay": delay}
    given = pairs("--set", "KEY=VALUE", assignments) | {name: text for name, text in flags.items() if text is not None}
    table = simulate(model, scenario=scenario, days=days, seed=seed, settings=given)
    command = _fit_command(out or Path("FILE"), model, with_examples(model, given))
    if out is None:
        typer.echo(csv_bytes(table), nl=False)
        typer.echo(f"To fit these simulated data:\n  {command}", err=True)
    else:
        write_own(out, csv_bytes(table))
        say(f"Wrote {len(table)} rows of simulated data to {out}. To fit them:\n  {command}")


def _fit_command(file: Path, model: str, settings: dict[str, object]) -> str:
    words = ["rtjax", "fit", str(file), "--model", model]
    for name, value in _dotted(settings):
        has_flag = name in ("generation_time", "delay")
        words += [f"--{name.replace('_', '-')}", value] if has_flag else ["--set", f"{name}={value}"]
    return shlex.join(words)


def _dotted(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        yield from _dotted(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]

"""The reference's pages, made from what the package exports: its docstrings, settings and flags."""

import html
import inspect
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import import_module
from itertools import groupby
from types import ModuleType

import typer

from rtjax.cli.app import app
from rtjax.core.notice_codes import explanations
from rtjax.core.settings import REQUIRED, Settings, describe
from rtjax.data.options import ReadOptions
from rtjax.datasets import available
from rtjax.epidemiology.diseases import DISEASES

MODULES = ("", ".models", ".baselines", ".inference", ".datasets", ".statespace", ".kernels")
RETURNED = (
    "rtjax.batches.outcome.Batch",
    "rtjax.evaluation.backtest_results.Backtest",
    "rtjax.evaluation.comparison.Comparison",
    "rtjax.evaluation.comparison.Sensitivity",
    "rtjax.evaluation.stacked_forecasts.Stacking",
    "rtjax.results.filtering.Filtering",
    "rtjax.panels.panel.PanelFit",
    "rtjax.hubs.submission.Submission",
    "rtjax.delays.result.Delay",
    "rtjax.fatality.result.Severity",
    "rtjax.results.likelihoods.MaximumLikelihood",
    "rtjax.results.likelihoods.Profile",
)
_ONLY = {"Hub": "[horizon]"}
"""Classes whose other members serve only rtjax itself."""


@cache
def reference_pages() -> dict[str, str]:
    """Markdown, by its path in the site."""
    pages = {f"rtjax{name}": _module(import_module(f"rtjax{name}")) for name in MODULES}
    pages["results"] = iter(["# Results", "What the functions return.", *map(_documented, RETURNED)])
    pages["read-options"] = iter(["# Read options", "Keywords of `rtjax.fit` and the others.", _settings(ReadOptions)])
    pages |= {"commands": _commands(), "warnings": _warnings(), "diseases": _diseases(), "data-sets": _data_sets()}
    return {f"reference/{name}.md": "\n\n".join(parts) + "\n" for name, parts in pages.items()}


def _module(module: ModuleType) -> Iterator[str]:
    yield f"# {module.__name__}\n\n{inspect.getdoc(module)}"
    things = {name: getattr(module, name) for name in module.__all__}
    for name, thing in sorted(things.items(), key=lambda item: (not inspect.isfunction(item[1]), item[0] != "fit")):
        if inspect.isclass(thing) and issubclass(thing, Settings):
            yield f"## {name}\n\n{inspect.getdoc(thing)}\n\n{_settings(thing)}"
        elif inspect.isclass(thing) or inspect.isfunction(thing):
            yield _documented(f"{thing.__module__}.{thing.__name__}")
        elif not inspect.ismodule(thing):
            yield _documented(f"{module.__name__}.{name}")


def _documented(path: str) -> str:
    name = path.rpartition(".")[2]
    options = f"members: {_ONLY[name]}" if name in _ONLY else "inherited_members: true"
    return f"::: {path}\n    options:\n      {options}"


def _settings(cls: type) -> str:
    rows = [
        (
            f"`{each.name}`",
            "required" if each.default is REQUIRED else f"`{each.default}`",
            _text(each.help) + (f" For example `{each.example}`." if each.example else ""),
        )
        for each in describe(cls)
    ]
    return _table(("Setting", "Default", "Meaning"), rows)


def _commands() -> Iterator[str]:
    yield "# Commands"
    for name, command in typer.main.get_command(app).commands.items():
        rows = [
            (
                ", ".join(f"`{flag}`" for flag in (*each.opts, *each.secondary_opts)),
                _text(each.metavar or ""),
                _text(getattr(each, "help", None) or ""),
            )
            for each in command.params
        ]
        summary = inspect.cleandoc(command.help).partition("\b")[0]
        yield f"## rtjax {name}\n\n{_text(summary)}\n\n{_table(('Argument', 'Value', 'Meaning'), rows)}"


def _warnings() -> Iterator[str]:
    yield "# Notes and warnings\n\nEach is printed with its code in brackets. `rtjax warnings CODE` shows its entry."
    for topic, entries in groupby(explanations(), lambda each: each.topic):
        rows = [(", ".join(f"`{code}`" for code in each.codes), each.meaning, each.advice) for each in entries]
        yield f"## {topic}\n\n{_table(('Code', 'Meaning', 'What to do'), rows)}"


def _diseases() -> Iterator[str]:
    yield "# Diseases\n\nThe times behind `--disease NAME`, as `FAMILY:MEAN,SD` in days."
    for disease in DISEASES:
        times = (
            f"- {time.kind.capitalize()}: {time.in_words()}." for time in (disease.transmission, disease.incubation)
        )
        yield "\n".join((f"## {disease.name}\n", *times, "", disease.remark))


def _data_sets() -> Iterator[str]:
    table = available()
    yield "# Data sets\n\nFor `rtjax data NAME`. Check the licence before you pass a file on."
    yield _table(tuple(map(str.capitalize, table)), [tuple(map(_text, row)) for row in table.to_numpy(str)])


def _table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ("---",) * len(header), *rows))


def _text(plain: str) -> str:
    return html.escape(plain, quote=False).replace("|", "&#124;").replace("*", "&#42;")

"""``rtjax models``."""

import inspect
import json
from typing import Annotated, Any

import typer

from rtjax.cli.printing import entry, say, wrapped
from rtjax.core import registry
from rtjax.errors import InputError, suggest

_SECTIONS = {"Models": registry.MODELS, "Baselines": registry.BASELINES, "Engines": registry.ENGINES}
_DATA = "data"


def command(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A model, a baseline or an engine; or data, for read options."),
    ] = None,
) -> None:
    """List the models and engines, or the settings of one."""
    if name is not None:
        _describe(name)
        return
    for title, table in _SECTIONS.items():
        say(title)
        for each in table:
            cls = _class(each)
            engines = f" Engines: {', '.join(cls.engines)}." if hasattr(cls, "engines") else ""
            entry(each, _first_paragraph(cls) + engines, 21)
        say()
    say("A model's first engine is its default. For settings: rtjax models NAME. For read options: rtjax models data.")


def _class(name: str) -> Any:
    if name == _DATA:
        from rtjax.data.options import ReadOptions

        return ReadOptions
    names = [*(each for table in _SECTIONS.values() for each in table), _DATA]
    if name not in names:
        raise InputError(f"There is no model or engine called {name!r}. {suggest(name, names)}")
    return registry.engine_class(name) if name in registry.ENGINES else registry.model_class(name)


def _describe(name: str) -> None:
    from rtjax.core.settings import REQUIRED, describe, to_plain

    cls = _class(name)
    say(wrapped(f"{name}: {_first_paragraph(cls)}", 0) + "\n")
    facts = {"Columns": _columns(name)} if name in registry.MODELS | registry.BASELINES else {}
    facts |= {label: _first_is_default(getattr(cls, label.lower(), ())) for label in ("Engines", "Scenarios")}
    for label, text in facts.items():
        if text:
            entry(label, text, 11)
    prefix = "engine." if name in registry.ENGINES else "data." if name == _DATA else ""
    say(("\n" if any(facts.values()) else "") + f"Settings, for --set {prefix}KEY=VALUE or a run file:")
    settings = describe(cls)
    for setting in settings:
        value = None if setting.default is REQUIRED else to_plain(setting.default)
        shown = "none" if value in (None, [], {}) else value if isinstance(value, str) else json.dumps(value)
        default = "Required." if setting.default is REQUIRED else f"Default: {shown}."
        example = f" For example: {setting.example}" if setting.example else ""
        entry(setting.name, f"{setting.help} {default}{example}", max(len(s.name) for s in settings) + 2)


def _columns(name: str) -> str:
    from rtjax.core.settings import build
    from rtjax.workflow.simulation import with_examples

    needs = build(registry.model_class(name), with_examples(name, {})).needs
    parts = [", ".join(dict.fromkeys(("date", *needs.required)))]
    parts += [f"at least one of {', '.join(needs.any_of)}"] if needs.any_of else []
    parts += [f"optionally {', '.join(needs.optional)}"] if needs.optional else []
    return "; ".join(parts)


def _first_is_default(names: tuple[str, ...]) -> str:
    return ", ".join((f"{names[0]} (default)", *names[1:])) if names else ""


def _first_paragraph(cls: type) -> str:
    return " ".join((inspect.getdoc(cls) or "").split("\n\n")[0].replace("``", "").split())

"""Everything that a user's script or shell can name, one item a line. At a release, save this script's output."""

import inspect
from importlib import import_module

import typer

MODULES = ("", ".models", ".baselines", ".inference", ".datasets", ".statespace", ".kernels")
RETURNED = ("rtjax.batches:Batch", "rtjax.evaluation.backtest_results:Backtest")


def surface():
    for module in MODULES:
        if importable(path := f"rtjax{module}"):
            for name in import_module(path).__all__:
                yield from _described(f"{path}.{name}", getattr(import_module(path), name))
    for path in RETURNED:
        module, name = path.split(":")
        yield from _members(name, getattr(import_module(module), name))
    for name, command in typer.main.get_command(import_module("rtjax.cli.app").app).commands.items():
        yield f"rtjax {name}"
        for option in command.params:
            yield from (f"rtjax {name} {flag}" for flag in (*option.opts, *option.secondary_opts) if flag[0] == "-")


def importable(path):
    try:
        return import_module(path)
    except ModuleNotFoundError:
        return None


def _described(name, thing):
    yield name
    if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        yield from _arguments(name, thing)
    if inspect.isclass(thing) and not issubclass(thing, Exception):
        yield from _members(name, thing)


def _members(name, cls):
    fields = getattr(cls, "__dataclass_fields__", {})
    is_settings = any(base.__name__ == "Settings" for base in cls.__mro__)  # whose arguments are all that is public
    for member in () if is_settings else sorted({*vars(cls), *fields}):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := vars(cls).get(member)):
                yield from _arguments(f"{name}.{member}", method)


def _arguments(name, function):
    """An argument is lost if it is renamed, moved, or no longer optional."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            yield f"{name}({'*' * (1 + (argument.kind is argument.VAR_KEYWORD))})"
        elif argument.name != "self":
            yield f"{name}({argument.name})"
            if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                yield f"{name}({argument.name} at {place})"
            if argument.default is not argument.empty and repr(argument.default) != "required":
                yield f"{name}({argument.name} optional)"


if __name__ == "__main__":
    print("\n".join(sorted(set(surface()))))

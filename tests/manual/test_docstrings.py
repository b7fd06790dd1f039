"""Every public function says what each of its parameters is."""

import inspect
import re
from importlib import import_module

from docs.site.reference import MODULES, RETURNED
from rtjax.core.settings import Settings, describe


def public():
    for module in (import_module(f"rtjax{name}") for name in MODULES):
        yield from (getattr(module, name) for name in module.__all__)
    for module, _, name in (path.rpartition(".") for path in RETURNED):
        yield getattr(import_module(module), name)


def undocumented(thing):
    if inspect.isfunction(thing):
        text = inspect.getdoc(thing) or ""
        names = [name for name in inspect.signature(thing).parameters if name != "self"]
        yield from (f"{thing.__qualname__}({name})" for name in names if not re.search(rf"\n +\**{name}: ", text))
        yield from [thing.__qualname__] * (not text)
    elif inspect.isclass(thing) and issubclass(thing, Settings):
        yield from (f"{thing.__name__}.{each.name}" for each in describe(thing) if not each.help)
    elif inspect.isclass(thing):
        for name, member in vars(thing).items():
            if inspect.isfunction(member) and not name.startswith("_") and member.__name__ == name:
                yield from undocumented(member)


def test_every_public_parameter_is_documented():
    assert [name for thing in public() for name in undocumented(thing)] == []


def test_a_missing_parameter_is_found():
    def function(told, untold):
        """Does nothing.

        Args:
            told: Is documented, and mentions untold: in passing.
        """

    assert [name.rpartition(".")[2] for name in undocumented(function)] == ["function(untold)"]

"""The structure of a pytree as JSON values and back, without pickle.

Only classes of rtjax and of the libraries below are described, by name. Reading one back imports nothing and calls no
constructor. A user's own class has no description, since its code could change while its name stays.
"""

import dataclasses
import inspect
import sys
from typing import Any, TypeAlias

from jax.tree_util import PyTreeDef, default_registry

Plain: TypeAlias = "None | bool | int | float | str | list[Plain]"

LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "numpy", "scipy")

_CONTAINERS = {cls.__name__: cls for cls in (tuple, list, dict, type(None))}


class Indescribable(ValueError):
    """The tree holds something that cannot be named safely, or a description names something that is not here."""


def describe(thing: object) -> Plain:
    """Of a ``PyTreeDef``, or of the static data within one."""
    if thing is None or type(thing) in (bool, int, float, str):
        return thing  # type: ignore[return-value]
    if isinstance(thing, PyTreeDef):
        return ["tree", describe(thing.node_data()), *map(describe, thing.children())]
    if isinstance(thing, type) or inspect.isfunction(thing):
        return ["name", *_name_of(thing)]
    if isinstance(thing, tuple) or type(thing) is list:
        return ["items", describe(type(thing)), *map(describe, thing)]
    if dataclasses.is_dataclass(thing):
        return ["fields", describe(type(thing)), *(describe(getattr(thing, f.name)) for f in dataclasses.fields(thing))]
    raise Indescribable(type(thing).__name__)


def rebuild(plain: Plain) -> Any:
    """What ``describe`` was given."""
    if not isinstance(plain, list):
        return plain
    kind, head, *rest = plain
    if kind == "name":
        found = _named(str(head), str(rest[0]))
        if _name_of(found) != plain[1:]:
            raise Indescribable(f"{rest[0]} has another order of fields")
        return found
    cls, parts = rebuild(head), list(map(rebuild, rest))
    if kind == "tree":
        return PyTreeDef.from_node_data_and_children(default_registry, cls, parts)
    if kind == "items":
        return parts if cls is list else tuple.__new__(cls, parts)
    made = object.__new__(cls)
    for field, part in zip(dataclasses.fields(cls), parts, strict=True):
        object.__setattr__(made, field.name, part)
    return made


def _name_of(thing: Any) -> list[Plain]:
    """With the order in which NumPyro flattens a distribution, which can change from process to process."""
    if _named(thing.__module__, thing.__qualname__) is not thing:
        raise Indescribable(thing.__qualname__)
    orders = [" ".join(getattr(thing, f"gather_pytree_{kind}_fields", str)()) for kind in ("data", "aux")]
    return [thing.__module__, thing.__qualname__, *orders]


def _named(module: str, name: str) -> Any:
    if module == "builtins" and name in _CONTAINERS:
        return _CONTAINERS[name]
    if module.partition(".")[0] not in ("rtjax", *LIBRARIES) or not hasattr(sys.modules.get(module), name):
        raise Indescribable(f"{module}.{name}")
    return getattr(sys.modules[module], name)
